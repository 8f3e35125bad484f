"""Networks of few inputs: each way through the new steps against gdp.bigm on the whole model."""

import io
import math
import os
import pickle
import signal
import time
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.step import Chain
from pyomo_nn.solvers.solve import solve_with
from pyomo_nn.solvers.steps import formulate_again
from pyomo_nn.solvers.steps.reduce import Reduction
from pyomo_nn.solvers.steps.small_program import SmallProgram
from tests.solvers.surrogates import KINDS, expected, network, surrogate
from tests.transformations.helpers import NAMES, optimum, transformed

IDEAL = "gdp.ideal_nonextended"
expected = cache(expected)


@pytest.fixture
def attempted(monkeypatch):
    """For each run of the plan, whether it went through the small program."""
    log, run = [], Chain.run

    def noting(chain, *arguments):
        run(chain, *arguments)
        log.append(any(isinstance(step, SmallProgram) for step in chain.steps))

    monkeypatch.setattr(Chain, "run", noting)
    return log


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_reduced_solves_find_the_optimum_of_the_whole_model(seed, attempted, monkeypatch):
    other = ["highs", "cplex", "gurobi"][seed % 3]
    ways = [("scip", []), (other, [] if seed % 2 else ["local search"]), ("scip", ["reduce"])]
    for number, (solver, without) in enumerate(ways):
        monkeypatch.setattr(formulate_again, "BY_NEURONS", 0 if number else math.inf)
        model = transformed(surrogate(seed, ugly=(seed + number) % 2), IDEAL)
        result, _ = solve_with(model, solver, Settings(without=frozenset(without)))
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected(seed), 2e-6))
        assert result.gap <= 1e-6
    assert attempted == [True] * 3


@pytest.mark.parametrize("name", NAMES)
def test_every_variable_gets_its_value_and_no_bound_changes(name, attempted):
    model = transformed(surrogate(KINDS.index("infeasible")), name)
    variables = list(model.component_data_objects(pyo.Var, descend_into=True))
    bounds = [variable.bounds for variable in variables]
    assert pyomo_nn.solve(model).status == "optimal" and attempted == [True]
    assert [variable.bounds for variable in variables] == bounds
    assert None not in [variable.value for variable in variables]
    assert max(model.a.residual(), model.b.residual()) < 1e-7
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) > -1e-6
    for i, on in model.a.relu.on.items():
        assert (2 * on.indicator_var.value - 1) * pyo.value(model.a.relu.f[i]) > -1e-7


def one_network(seed=0, inputs=2):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(inputs), bounds=(0, 1))
    rng = np.random.default_rng(seed)
    sizes = [(12, inputs), (12, 12), (1, 12)]
    layers = [(rng.normal(size=size), rng.normal(size=size[0]) / 4, "relu") for size in sizes]
    layers[0] = layers[0][0], -(layers[0][0] * rng.random(sizes[0])).sum(axis=1), "relu"
    m.net = pyomo_nn.Network.from_layers([*layers[:2], (*layers[2][:2], None)])
    m.nn = pyomo_nn.NetworkBlock(m.net, m.x, bounds="interval")
    m.goal = pyo.Objective(expr=m.nn.outputs[0] - sum(m.x.values()), sense=pyo.maximize)
    return m


def test_a_bound_on_a_hidden_neuron_that_binds_is_kept(attempted):
    model = transformed(one_network(), IDEAL)
    free = pyomo_nn.solve(model).objective
    for hidden in model.nn.relu1.y.values():
        if hidden.value > 0.3:
            hidden.setub(0.9 * hidden.value)
    result = pyomo_nn.solve(model)
    assert result.objective == pytest.approx(optimum(model)) and result.objective < free - 1e-3
    assert (result.status, attempted) == ("optimal", [True, True])


@pytest.mark.parametrize("kind", ["one-hot", "chain", "composed", "disjuncts"])
def test_a_block_of_an_earlier_release_is_read_by_its_parts(kind, attempted):
    model = transformed(surrogate(KINDS.index(kind), ugly=True), IDEAL)
    for block in model.block_data_objects(descend_into=(pyo.Block, Disjunct)):
        vars(block).pop("_embedding", None)
    result = pyomo_nn.solve(model, gap=1e-3)
    assert result.objective == pytest.approx(expected(KINDS.index(kind)), 1e-3)
    assert attempted == [True]


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("edit", ["row", "expression"])
def test_a_block_whose_rows_were_edited_is_solved_as_written(edit, is_stored, attempted):
    model = one_network()
    if edit == "row":
        row = model.nn.output_definition[0]
        row.set_value(row.expr.arg(0) == row.expr.arg(1) - 0.1 * model.x[0])
    else:
        for f in model.nn.relu2.f.values():
            f.expr = 0.9 * f.expr
    if not is_stored:
        del model.nn._embedding
    best = optimum(transformed(model, "gdp.bigm"))
    assert pyomo_nn.solve(transformed(model, IDEAL)).objective == pytest.approx(best)
    assert attempted == [False]


def test_a_block_of_a_later_release_is_refused():
    model = one_network()
    model.nn._embedding.version += 1
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(model))


def test_infeasible_cutoff_and_target(solver, attempted):
    model = transformed(one_network(), IDEAL)
    best = optimum(model)
    assert pyomo_nn.solve(model, solver, cutoff=best + 1e-3).status == "cutoff"
    assert pyomo_nn.solve(model, solver, cutoff=best - 1e-3).objective == pytest.approx(best)
    result = pyomo_nn.solve(model, solver, target=best - 1)
    assert result.status == "target" and best - 1 <= result.objective <= result.bound
    model.beyond = pyo.Constraint(expr=model.goal.expr >= best + 1e-3)
    assert pyomo_nn.solve(model, solver).status == "infeasible"
    assert attempted == [True] * 4


@pytest.mark.parametrize("seed", range(4))
def test_an_output_that_is_only_just_out_of_reach(seed, attempted):
    model = one_network(seed)
    model.goal.expr = model.nn.outputs[0]
    pyo.TransformationFactory(IDEAL).apply_to(model)
    model.beyond = pyo.Constraint(expr=model.nn.outputs[0] >= optimum(model) + 1e-4)
    model.goal.expr = model.x[0]
    assert (pyomo_nn.solve(model).status, attempted) == ("infeasible", [True])


def test_a_network_in_a_disjunct_beside_a_variable_without_bounds(attempted):
    bounded, free = (surrogate(KINDS.index("disjuncts")) for _ in range(2))
    free.y.bounds = None, None
    best = optimum(transformed(bounded, "gdp.bigm"))
    assert pyomo_nn.solve(transformed(free, IDEAL)).objective == pytest.approx(best, 2e-6)
    assert attempted == [True]


def test_nonlinear_rows_and_objectives(attempted):
    model = one_network()
    model.disc = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 <= 0.5)
    model.goal.expr -= (model.nn.outputs[0] - 1) ** 2
    whole = pyomo_nn.solve(transformed(model, "gdp.bigm")).objective
    assert pyomo_nn.solve(transformed(model, IDEAL)).objective == pytest.approx(whole, 1e-4)
    assert attempted[-1]


@pytest.mark.parametrize("solver", ["cplex", "gurobi"])
def test_the_size_limit_of_a_licence_applies_to_what_is_left(solver):
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    w = rng.normal(size=(700, 1))
    layers = [(w, -w[:, 0] * rng.random(700), "relu"), (rng.normal(size=(1, 700)), None, None)]
    net = pyomo_nn.Network.from_layers(layers)
    m.x = pyo.Var(bounds=(0, 1))
    m.nn = pyomo_nn.NetworkBlock(net, [m.x])
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    pyo.TransformationFactory(IDEAL).apply_to(m)
    kinks = np.append(-layers[0][1] / w[:, 0], [0, 1])
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(net(kinks[:, None]).min())


@pytest.mark.parametrize("stop", ["time_limit", "interrupted"])
def test_reducing_stops_when_told(stop, monkeypatch):
    model, shrink = transformed(surrogate(KINDS.index("target")), IDEAL), Reduction._shrink

    def stop_then_shrink(reduction, solution):
        if stop == "interrupted":
            os.kill(os.getpid(), signal.SIGINT)
        else:
            object.__setattr__(reduction.settings, "deadline", time.monotonic())
        shrink(reduction, solution)

    monkeypatch.setattr(Reduction, "_shrink", stop_then_shrink)
    result = pyomo_nn.solve(model)
    best, sense = expected(KINDS.index("target")), int(model.goal.sense)
    assert (result.status, result.nodes) == (stop, 0)
    assert sense * result.bound <= sense * best <= sense * result.objective + 1e-6


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, solver, monkeypatch):
    from pyomo_nn import _progress

    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(_progress, "_PAUSE", 0)
    model = transformed(one_network(inputs=4), IDEAL)
    solve_with(model, solver, Settings())
    solve_with(model, solver, Settings(without=frozenset(["small program"])))
    words = ["reducing", "searching", "best", "bound", "gap"]
    assert [word for word in words if word in screen.getvalue()] == words * terminal


class TestNetworkCuts:
    @pytest.mark.parametrize("seed", range(3))
    def test_they_make_one_network_sharp(self, seed):
        model = transformed(one_network(seed), IDEAL)
        best = optimum(model)
        assert best - 1e-9 <= pyomo_nn.relaxation_bound(model, network_cuts=True) <= best + 1e-3
        assert pyomo_nn.relaxation_bound(model) > best + 0.01

    @pytest.mark.parametrize(
        "kind", ["shared", "one-hot", "disjuncts", "nested", "composed", "fixed"]
    )
    def test_as_rows_they_keep_the_optimum(self, kind):
        seed = KINDS.index(kind)
        plain, cut = (
            transformed(surrogate(seed), IDEAL, network_cuts=ask) for ask in (False, True)
        )
        assert sum(entry.cuts for entry in pyomo_nn.report(cut)) > 0
        assert optimum(cut) == pytest.approx(expected(seed))
        assert pyomo_nn.solve(cut).objective == pytest.approx(expected(seed), 1e-5)
        sense = int(cut.goal.sense)
        assert sense * optimum(cut, relaxed=True) > sense * optimum(plain, relaxed=True)

    def test_as_rows_they_outlive_freeing_an_input_and_changing_a_param(self):
        m, rng = pyo.ConcreteModel(), np.random.default_rng(1)
        m.x, m.shift = pyo.Var(range(2), bounds=(0, 1)), pyo.Param(initialize=0, mutable=True)
        net = network(rng, np.zeros(2), np.ones(2), 1)
        m.nn = pyomo_nn.NetworkBlock(net, [m.x[0], m.x[1] * (1 - 2 * m.shift) + m.shift])
        m.goal = pyo.Objective(expr=m.nn.outputs[0] + m.x[1])
        m.x[0].fix(0.5)
        cut, plain = transformed(m, IDEAL, network_cuts=True), transformed(m, "gdp.tight_bigm")
        assert sum(entry.cuts for entry in pyomo_nn.report(cut)) > 0
        for model in (cut, plain):
            model.x[0].unfix()
            model.shift.set_value(1)
        assert optimum(cut) == pytest.approx(optimum(plain))

    def test_compare_shows_the_difference(self):
        names = {"neurons": (IDEAL, {"cuts": "root"}), "whole": (IDEAL, {"network_cuts": True})}
        neurons, whole = pyomo_nn.compare(one_network(), names).to_records()
        assert whole["objective"] == pytest.approx(neurons["objective"], 1e-5)
        assert whole["objective"] - 1e-6 <= whole["lp_as_written"] < neurons["lp_bound"] - 0.01
