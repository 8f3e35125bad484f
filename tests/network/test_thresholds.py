"""A value on or beside a threshold gets the cell that the framework gives it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn
from pyomo_nn import NetworkBlock, load
from tests.network.test_trees import KINDS
from tests.transformations.helpers import transformed

pytestmark = pytest.mark.filterwarnings("ignore")

SOLVERS = ["scip", "highs", "cplex", "gurobi"]
LEVELS = np.arange(-2.0, 3)


def stairs(kind, unit=1.0, offset=0.0):
    """It rises at each threshold. LightGBM has one at zero, and XGBoost one at each level."""
    runs = LEVELS.repeat(20)
    model = KINDS[kind]().fit(runs[:, None] * unit + offset, runs)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(offset - 2 * unit, offset + 2 * unit))
    return m, load(model), lambda x: model.predict(np.reshape(x, (-1, 1)))


@pytest.mark.parametrize("kind", ["forest", "lightgbm", "xgboost"])
@pytest.mark.parametrize("way", ["disjunction", "binaries", "bound", "in a disjunct"])
def test_values_on_and_beside_thresholds(way, kind, seed=0):
    rng = np.random.default_rng([seed, len(way), len(kind)])
    unit, offset = [(1, 0), (20, 340), (1e-3, 0), (1e6, -1e7)][rng.integers(4)]
    for sense, beside in zip([1, -1] * 3, [0, 0, 1e-6, 1e-6, -1e-6, -1e-6], strict=True):
        m, net, predict = stairs(kind, unit, offset)
        places = rng.choice([-1, 0, 1] if kind == "xgboost" else [-1.5, -0.5, 0, 0.5], 2, False)
        values = (offset + unit * (places + beside)).tolist()
        home = m
        if way == "binaries":
            m.pick = pyo.Var(range(2), within=pyo.Binary)
            m.one = pyo.Constraint(expr=m.pick[0] + m.pick[1] == 1)
            m.setting = pyo.Constraint(expr=m.x == pyo.dot_product(values, m.pick, index=range(2)))
        elif way == "bound":
            values = values[:1]
            m.limit = pyo.Constraint(expr=sense * m.x >= sense * values[0])
        else:
            m.setting = Disjunction(expr=[[m.x == value] for value in values])
        m.y = pyo.Var(bounds=(-9, 9))
        if way == "in a disjunct":
            m.on, m.off = Disjunct(), Disjunct()
            m.off.link = pyo.Constraint(expr=m.y == 9 * sense)
            m.either, home = Disjunction(expr=[m.on, m.off]), m.on
        home.nn = NetworkBlock(net, [m.x])
        home.link = pyo.Constraint(expr=m.y == home.nn.outputs[0])
        m.goal = pyo.Objective(expr=m.y, sense=sense)
        m = transformed(m, rng.choice(["gdp.ideal_nonextended", "gdp.tight_bigm", "gdp.bigm"]))
        result, best = pyomo_nn.solve(m, rng.choice(SOLVERS)), sense * min(sense * predict(values))
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))
        assert predict(m.x.value)[0] == pytest.approx(best, abs=1e-5)


def test_a_set_point_that_is_a_rounding_from_its_cell():
    test_values_on_and_beside_thresholds("binaries", "lightgbm", seed=11)


@pytest.mark.parametrize(
    ("kind", "value"), [("forest", 0.5), ("histogram", 0.5), ("lightgbm", 0), ("xgboost", 1)]
)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_any_solver_reaches_a_threshold_from_its_own_side(kind, value, sense):
    m, net, predict = stairs(kind)
    m.nn, m.pin = NetworkBlock(net, [m.x]), pyo.Constraint(expr=m.x == value)
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=sense)
    pyo.SolverFactory("highs").solve(m := transformed(m, "gdp.bigm"))
    assert pyo.value(m.goal) == pytest.approx(predict(value)[0], abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["histogram", "lightgbm", "xgboost"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_sum_that_is_pressed_against_a_threshold(kind, sense, solver):
    m, net, predict = stairs(kind, 0.3, 0.1)
    m.parts = pyo.Var(range(2), bounds=(-0.1, 0.2))
    total = 1.7 * m.parts[0] + 1.1 * m.parts[1]
    m.nn, m.mix = NetworkBlock(net, [total]), pyo.Constraint(expr=m.parts[0] == 0.7 * m.parts[1])
    m.goal = pyo.Objective(expr=m.nn.outputs[0] - 3 * total, sense=sense)
    m = transformed(m, "gdp.tight_bigm")
    assert pyomo_nn.solve(m, solver).status == "optimal"
    at = 1.7 * m.parts[0].value + 1.1 * m.parts[1].value
    assert m.nn.outputs[0].value == pytest.approx(predict(at)[0], abs=1e-5)
