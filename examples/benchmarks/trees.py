"""100 trees of depth 6 over 8 features, with a side constraint, beside OMLT on the same solver.

    python examples/benchmarks/trees.py [--solver highs] [--seeds 3] [--time-limit 300]

Both read the same ONNX model. The times include reading it, building and transforming.
"""

import argparse
import time
from functools import partial

import lightgbm
import numpy as np
import onnxmltools
import onnxruntime
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.gbt import GBTBigMFormulation, GradientBoostedTreeModel
from onnxmltools.convert.common.data_types import FloatTensorType
from rivals import GAP, solve_through_pyomo

import pyomo_nn

FEATURES, DEPTH, BUDGET = 8, 6, 3.0


def train(trees, seed):
    """Friedman's first function, with a term for the three features that it ignores."""
    random = np.random.default_rng(seed)
    x = random.random((2000, FEATURES))
    a, b, c, d, e, f, g, h = x.T
    y = (
        10 * np.sin(np.pi * a * b)
        + 20 * (c - 0.5) ** 2
        + 10 * d
        + 5 * e
        + 5 * f * np.cos(4 * g * h)
    )
    model = lightgbm.LGBMRegressor(
        n_estimators=trees, max_depth=DEPTH, num_leaves=2**DEPTH, verbose=-1, n_jobs=1
    ).fit(x, y + random.normal(size=len(y)))
    return onnxmltools.convert_lightgbm(
        model, initial_types=[("x", FloatTensorType([None, FEATURES]))]
    )


def finish(m, inputs, output):
    m.budget = pyo.Constraint(expr=sum(inputs.values()) <= BUDGET)
    m.objective = pyo.Objective(expr=output, sense=pyo.maximize)
    return m, inputs


def with_omlt(trees):
    m = pyo.ConcreteModel()
    m.trees, box = OmltBlock(), dict.fromkeys(range(FEATURES), (0.0, 1.0))
    m.trees.build_formulation(GBTBigMFormulation(GradientBoostedTreeModel(trees, None, box)))
    return finish(m, m.trees.inputs, m.trees.outputs[0])


def with_ours(trees, transformation):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(FEATURES), bounds=(0, 1))
    m.trees = pyomo_nn.NetworkBlock(pyomo_nn.load(trees), m.x)
    pyo.TransformationFactory(transformation).apply_to(m)
    return finish(m, m.x, m.trees.outputs[0])


def solve_ours(m, solver, time_limit):
    result = pyomo_nn.solve(m, solver, time_limit=time_limit, gap=GAP)
    return result.status == "optimal", result.objective, result.bound


def measure(build, solve, trees, options):
    """Seconds to build and to solve, whether it ended, its bound and value, and the prediction."""
    started = time.monotonic()
    m, inputs = build(trees)
    built = time.monotonic()
    finished, value, bound = solve(m, options.solver, options.time_limit)
    ended = time.monotonic()
    row = [f"{seconds:.1f}" for seconds in (built - started, ended - built, ended - started)]
    row += ["yes" if finished else "no", "–" if bound is None else f"{bound:.4f}"]
    if value is None:
        return [*row, "–", "–"]
    point = np.array([[variable.value for variable in inputs.values()]], dtype=np.float32)
    (predicted,) = onnxruntime.InferenceSession(trees.SerializeToString()).run(None, {"x": point})
    return [*row, f"{value:.4f}", f"{predicted.item():.4f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--solver", default="highs", choices=["highs", "scip", "gurobi", "cplex"])
    parser.add_argument("--transformation", default="gdp.ideal_nonextended")
    parser.add_argument("--trees", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--time-limit", type=float, default=300)
    options = parser.parse_args()
    ours = partial(with_ours, transformation=options.transformation)
    methods = {
        "OMLT": (with_omlt, solve_through_pyomo),
        "ours, through Pyomo": (ours, solve_through_pyomo),
        "ours, with solve": (ours, solve_ours),
    }
    print("| seed | formulation | build s | solve s | total s | solved | bound | value | predict |")
    print("| --- | --- | ---: | ---: | ---: | --- | ---: | ---: | ---: |")
    for seed in range(options.seeds):
        trees = train(options.trees, seed)
        for name, steps in methods.items():
            print(
                "|",
                " | ".join([str(seed), name, *measure(*steps, trees, options)]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
