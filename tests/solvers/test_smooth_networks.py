"""Global optima of smooth networks, against a fine grid of the framework's own predictions."""

import pickle
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.neural_network import MLPClassifier, MLPRegressor

import pyomo_nn
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.extend import prepend
from pyomo_nn.network.layers import Affine
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import PLAIN
from pyomo_nn.solvers.solve import solve_with
from tests.network.test_smooth import KINDS, model, network
from tests.solvers.surrogates import surrogate
from tests.transformations.helpers import transformed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

GRID = np.stack(np.meshgrid(*[np.linspace(-2, 2, 301)] * 2), axis=-1).reshape(-1, 2)
X = np.random.default_rng(0).uniform(-2, 2, (300, 2))
WAVE = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]) + 0.1 * X[:, 0]
OPTIONS = {"activation": "tanh", "solver": "lbfgs", "max_iter": 150, "random_state": 0}


@pytest.fixture(scope="module")
def fit():
    return MLPRegressor(hidden_layer_sizes=(16, 16), **OPTIONS).fit(X, WAVE)


def solved(m, best, slack=5e-3):
    """The grid's `best` is feasible, so neither the optimum nor the bound is below it."""
    result = pyomo_nn.solve(m, time_limit=120)
    assert result.status == "optimal"
    assert best - 2e-6 * (1 + abs(best)) <= result.objective <= best + slack
    assert result.bound >= best - 1e-9
    return result.objective


def at(m):
    return np.array([[variable.value for variable in m.x.values()]])


@pytest.mark.parametrize(("origin", "width", "unit"), [(0, 1, 1), (3e6, 1e5, 1e6), (0, 1e-6, 1e-6)])
def test_a_tanh_network_in_any_units_under_a_budget(fit, origin, width, unit):
    raw = prepend(
        Affine(sparse.eye_array(2, format="csr") / width, np.full(2, -origin / width)),
        pyomo_nn.load(fit),
    )
    m = model(raw, bounds=(origin - 2 * width, origin + 2 * width))
    m.scaled = pyomo_nn.NetworkBlock(
        pyomo_nn.Network.from_layers([([[unit]], None, None)]), m.nn.outputs
    )
    m.objective.expr = m.scaled.outputs[0] / unit
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] <= 2 * origin - 1.8 * width)
    value = solved(m, fit.predict(GRID[GRID.sum(axis=1) <= -1.8]).max(), 0.02)
    assert fit.predict((at(m) - origin) / width)[0] == pytest.approx(value, abs=1e-6)


def test_a_nonlinear_objective_and_row_of_the_users(fit):
    m, y = model(pyomo_nn.load(fit)), fit.predict(GRID)
    m.objective.expr = m.nn.outputs[0] * m.x[0] - 0.3 * m.x[1] ** 2
    m.circle = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 2)
    values = y * GRID[:, 0] - 0.3 * GRID[:, 1] ** 2
    solved(m.clone(), values[(GRID**2).sum(axis=1) <= 2].max(), 0.02)


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.cayley"])
def test_inside_disjuncts(fit, name):
    m, y = pyo.ConcreteModel(), fit.predict(GRID)
    m.x, m.y = pyo.Var(range(2), bounds=(-2, 2)), pyo.Var(bounds=(-9, 9))
    m.mode = Disjunct([-1, 1])
    for sign, mode in m.mode.items():
        mode.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(fit), m.x)
        mode.gain = pyo.Constraint(expr=m.y == sign * mode.nn.outputs[0])
        mode.side = pyo.Constraint(expr=sign * m.x[0] <= 0)
    m.choice = Disjunction(expr=list(m.mode.values()))
    m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
    m = pickle.loads(pickle.dumps(transformed(m, name)))
    value = solved(m, (-np.sign(GRID[:, 0]) * y).max())
    assert abs(fit.predict(at(m))[0]) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("kind", [*KINDS, "softmax"])
def test_each_activation_beside_relus(kind):
    net = network([kind, "relu", kind, None], [2, 6, 5, 4, 1], 0.7 if kind == "exp" else 2.0)
    m = transformed(model(net), "gdp.ideal_nonextended")
    solved(m, net(GRID).max(), 0.01 * np.ptp(net(GRID)) + 1e-6)
    assert m.nn.residual() < 1e-6


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_neurons_that_reach_far_into_saturation(kind):
    net = network([kind, "tanh", None], [2, 4, 3, 1], 1.0)
    m = model(net, bounds=(-600, 600))
    solved(m, net(np.vstack([GRID, 20 * GRID, 300 * GRID])).max(), 0.05)
    assert m.nn.residual() < 1e-6


@pytest.mark.parametrize(
    "classifier",
    [
        MLPClassifier(6, **OPTIONS | {"alpha": 1}),
        GradientBoostingClassifier(n_estimators=2, max_depth=2),
    ],
    ids=["mlp", "trees"],
)
def test_the_likeliest_point_of_a_class(classifier):
    classifier.fit(X, np.digitize(WAVE, [-0.3, 0.3]))
    m = transformed(model(pyomo_nn.load(classifier, probabilities=True)), "gdp.tight_bigm")
    value = solved(m, classifier.predict_proba(GRID)[:, 0].max())
    assert classifier.predict_proba(at(m))[0, 0] == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("inputs", [6, 12])
def test_many_inputs(inputs):
    """With one neuron to an input, the optimum is a sum of optima over lines."""
    signs = np.resize([1.0, -1.0], inputs)
    layers = [(np.eye(inputs), np.linspace(-1, 0, inputs), "silu"), ([signs], None, None)]
    t = np.linspace(-2, 2, 4001)[:, None] + layers[0][1]
    solved(
        model(pyomo_nn.Network.from_layers(layers)), (signs * Curve("silu")(t)).max(axis=0).sum()
    )


def test_an_edited_row_is_taken_at_its_word():
    m = model(
        pyomo_nn.Network.from_layers([(np.ones((4, 1)), None, "tanh"), ([[1] * 4], None, None)])
    )
    m.nn.tanh1.activation[0] = m.nn.tanh1.y[0] == -(m.nn.tanh1.f[0] ** 2) / 8
    t = np.linspace(-2, 2, 4001)
    solved(m, (3 * np.tanh(t) - t**2 / 8).max())


@pytest.mark.parametrize(("seed", "kind"), [(37, "softplus"), (42, "tanh"), (11, "silu")])
def test_side_constraints_in_ugly_units_agree_with_scip_alone(seed, kind):
    tidy, ugly = (transformed(surrogate(seed, u, Curve(kind)), "gdp.sharp") for u in (False, True))
    alone = solve_with(tidy, "scip", Settings(time.monotonic() + 120, 1e-5, without=PLAIN))[0]
    result = pyomo_nn.solve(ugly, time_limit=120)
    assert result.status == alone.status == "optimal"
    assert result.objective == pytest.approx(alone.objective, rel=2e-5, abs=1e-5)
