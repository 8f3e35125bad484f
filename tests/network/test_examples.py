import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nn
from tests.transformations.helpers import optimum, transformed

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    example = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert example["result"].status == "optimal"
    return example


def test_the_process_plan_matches_stock_pyomo_and_the_simulator():
    example = run("process_surrogate.py")
    m = example["m"]
    for t in m.periods:
        simulated = example["reactor"](m.feed[t].value, m.temperature[t].value)
        assert m.plant[t].reactor.outputs[0].value == pytest.approx(simulated, rel=0.1)
        assert m.plant[t].reactor.residual() < 1e-4
    stock = example["build_model"](example["fit_surrogate"]())
    # Big-M cannot prove this optimum in a test's time, but it can show that none near it is better.
    for t in m.periods:
        for own, found, near in (stock.feed, m.feed, 0.3), (stock.temperature, m.temperature, 2):
            own[t].bounds = (
                max(own[t].lb, found[t].value - near),
                min(own[t].ub, found[t].value + near),
            )
    pyo.TransformationFactory("gdp.bigm").apply_to(stock)
    pyo.SolverFactory("highs").solve(stock)
    assert example["result"].objective == pytest.approx(pyo.value(stock.cost), rel=3e-4)


def test_the_designed_sequence_is_the_best_of_all():
    example = run("sequence_design.py")
    every = np.indices([4] * example["LENGTH"], dtype=np.int8).reshape(example["LENGTH"], -1)
    every = every[:, np.isin(every, [1, 2]).sum(axis=0) <= example["MAX_GC"]]
    scores = 0
    for motif, effect in example["EFFECTS"].items():
        for start in range(example["LENGTH"] - 3):
            matches = sum(every[start + k] == "ACGT".index(base) for k, base in enumerate(motif))
            scores += effect * np.array([0, 0, 0, 1 / 3, 1])[matches]
    assert example["result"].objective == pytest.approx(scores.max(), abs=1e-3)


def test_the_recipe_is_the_cheapest_on_a_grid():
    example = run("choose_a_recipe.py")
    pipeline, costs = example["pipeline"], example["CATALYST_COST"]
    (predicted,) = pipeline.predict(example["recipe"])
    assert example["m"].reactor.outputs[0].value == pytest.approx(predicted)
    axes = {"kelvin": np.linspace(320, 420, 2001), "catalyst": list(costs), "hours": range(1, 9)}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    cost = grid.catalyst.map(costs) + 0.4 * (grid.kelvin - 320) + 6 * grid.hours
    cheapest = cost[pipeline.predict(grid) >= example["LEAST_YIELD"]].min()
    assert example["result"].objective == pytest.approx(cheapest, abs=0.02)


def test_predictive_control_gives_the_optimum_of_a_fresh_model():
    example = runpy.run_path(str(EXAMPLES / "predictive_control.py"))
    net, levels = example["fit_network"](), np.ones(2)
    m = transformed(example["build_model"](net), "gdp.ideal_nonextended")
    for _ in range(2):
        levels = example["plant"](levels, 0.9)
        m.now.store_values(dict(enumerate(levels.tolist())))
        assert list(pyomo_nn.refresh(m)) == ["step[0].nn"]
        fresh = transformed(example["build_model"](net, levels=levels.tolist()), "gdp.bigm")
        assert pyomo_nn.solve(m).objective == pytest.approx(optimum(fresh), rel=1e-5)
