"""Polynomials, kernels and unit vectors."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from onnx.helper import make_node
from sklearn import svm
from sklearn.gaussian_process import GaussianProcessRegressor as Process
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, Normalizer, PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

import pyomo_nn
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.layers import Product
from tests.readers.exports import to_onnx
from tests.readers.optima import TIDY, UGLY, assert_optimum, block_on, data

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MLP = MLPRegressor(hidden_layer_sizes=(4,), solver="lbfgs", max_iter=30, random_state=0)
PIPELINES = {
    "raw": [PolynomialFeatures(2), StandardScaler(), Ridge(1e-3)],
    "quartic": [StandardScaler(), PolynomialFeatures((2, 4)), Ridge()],
    "network": [PolynomialFeatures(2), StandardScaler(), MLP],
    "tree": [
        StandardScaler(),
        PolynomialFeatures(2),
        DecisionTreeRegressor(max_depth=3, random_state=0),
    ],
    "rbf": [StandardScaler(), svm.SVR()],
    "poly": [StandardScaler(), KernelRidge(kernel="poly")],
    "process": [StandardScaler(), Process(2 * RBF([0.3, 1]) + WhiteKernel(0.01), optimizer=None)],
    "l2": [MinMaxScaler((1, 2)), Normalizer(), Ridge(1e-3)],
    "l1": [MinMaxScaler((1, 2)), Normalizer("l1"), Ridge(1e-3)],
}
X, Y = data(TIDY)


@pytest.mark.parametrize("box", [TIDY, UGLY], ids=["tidy", "ugly"])
@pytest.mark.parametrize("name", PIPELINES)
def test_the_optimum_is_that_of_a_grid(name, box):
    model = make_pipeline(*PIPELINES[name]).fit(*data(box))
    assert_optimum(pyomo_nn.load(model), model.predict, box)


@pytest.mark.parametrize(("solver", "package"), [("cplex", "cplex"), ("gurobi", "gurobipy")])
def test_a_response_surface_on_other_solvers(solver, package):
    pytest.importorskip(package)
    model = make_pipeline(*PIPELINES["raw"]).fit(X, Y)
    assert_optimum(pyomo_nn.load(model), model.predict, TIDY, solver=solver)


def test_the_rows_alone_state_the_function():
    """In a disjunct that Pyomo took, or on another solver, no forward pass stands for them."""
    rows, y = data(UGLY)
    model = make_pipeline(PolynomialFeatures(3), StandardScaler(), Ridge()).fit(rows, y)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(2), bounds=dict(enumerate(map(tuple, UGLY.cumsum(axis=0).T))), initialize=rows[0]
    )
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), inputs=m.x)
    m = pickle.loads(pickle.dumps(m.clone()))
    assert m.nn.outputs[0].value == pytest.approx(model.predict(rows)[0])
    for row in m.component_data_objects(pyo.Constraint):
        assert row.slack() > -1e-7 and row.body.polynomial_degree() <= 2


def test_a_product_of_integers_may_lie_on_a_threshold():
    rows = np.indices((5, 5)).reshape(2, -1).T + 1.0
    trees = XGBRegressor(n_estimators=1, max_depth=2, learning_rate=1, reg_lambda=0, n_jobs=1)
    model = make_pipeline(PolynomialFeatures(2), trees).fit(rows, 1.0 * (rows.prod(axis=1) == 9))
    assert_optimum(pyomo_nn.load(model), model.predict, TIDY, steps=5, within=pyo.Integers)


def test_a_threshold_at_zero():
    """A product with a binary may be exactly zero. Any other keeps away from the threshold."""
    rows = np.indices((2, 5)).reshape(2, -1).T - [0, 2.0]
    trees = XGBRegressor(n_estimators=1, max_depth=1, learning_rate=1, reg_lambda=0, n_jobs=1)
    model = make_pipeline(PolynomialFeatures(2), trees).fit(rows, 1.0 * (rows.prod(axis=1) < 0))
    for within in (pyo.Binary, pyo.UnitInterval):
        m = pyo.ConcreteModel()
        m.on, m.x = pyo.Var(within=within), pyo.Var(bounds=(-2, 2))
        m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), inputs=[m.on, m.x])
        assert (m.nn.trees1.feature[4].interval[1].range.lb == 0) == (within is pyo.Binary)


def test_a_solver_cannot_pass_a_threshold_on_a_product():
    rows, _ = data(TIDY, 60)
    model = make_pipeline(PolynomialFeatures(2), DecisionTreeRegressor(max_depth=1))
    net = pyomo_nn.load(model.fit(rows, 1.0 * (rows.prod(axis=1) < 9)))
    feature = block_on(net, TIDY).nn.trees1.feature[4]
    scale, (low, high) = 32, (each.range for each in feature.interval.values())
    threshold = model[-1].tree_.threshold[0]
    assert 1 + scale * low.ub < threshold - 1e-4 < threshold + 1e-4 < 1 + scale * high.lb


@pytest.mark.parametrize(
    "model",
    [
        svm.NuSVR(kernel="poly", degree=2, coef0=0.5),
        svm.SVR(kernel="sigmoid", gamma=0.05),
        svm.SVR(epsilon=100),
        svm.SVC(),
        svm.SVC(kernel="poly", decision_function_shape="ovo"),
        svm.OneClassSVM(),
        KernelRidge(),
        KernelRidge(kernel="laplacian"),
        KernelRidge(kernel="poly", degree=12, gamma=0.01),
        Process(
            DotProduct() ** 2 + RBF() * DotProduct(), alpha=0.1, optimizer=None, normalize_y=True
        ),
        make_pipeline(Normalizer("max"), Ridge()),
    ],
    ids=str,
)
def test_predictions(model):
    target = np.digitize(
        Y, [3, 4] if model.get_params().get("decision_function_shape") == "ovo" else [3]
    )
    predict = getattr(model.fit(X, target), "decision_function", model.predict)
    np.testing.assert_allclose(pyomo_nn.load(model)(X), predict(X).reshape(30, -1), atol=1e-9)


def test_kernels_and_products_in_onnx(models):
    model = svm.SVR().fit(X, Y)
    net = pyomo_nn.load(to_onnx(model, X[:1].astype(np.float32)))
    np.testing.assert_allclose(net(X)[:, 0], model.predict(X), atol=1e-5)
    nodes = [
        make_node("Mul", ["x", "x"], ["square"]),
        make_node("Pow", ["square", "three"], ["sixth"]),
        make_node("Concat", ["x", "one"], ["padded"], axis=0),
        make_node("Mul", ["sixth", "padded"], ["y"]),
        make_node("Mul", ["x", "x"], ["z"]),
    ]
    graph = models.build(nodes, {"x": [1, 2]}, {"three": 3.0, "one": [[1.0, 2]]}, ("y", "z"))
    models.assert_agrees(pyomo_nn.load(graph), graph)


def test_a_response_surface_without_bounds_and_after_an_edit():
    model = make_pipeline(PolynomialFeatures(2), Ridge(1e-9)).fit(
        X, ((X - [2, 7]) ** 2).sum(axis=1)
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), inputs=m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0] + 1)
    assert pyomo_nn.solve(m).objective == pytest.approx(1, abs=1e-3)
    m = block_on(pyomo_nn.load(model), TIDY)
    m.goal = pyo.Objective(expr=m.nn.outputs[0] + 1)
    assert pyomo_nn.solve(m).objective == pytest.approx(5, abs=1e-3)
    m.x[1].setub(6)
    assert pyomo_nn.solve(m).objective == pytest.approx(2, abs=1e-3)


def test_wide_bounds_do_not_blur_the_optimum():
    model = make_pipeline(PolynomialFeatures(2), Ridge(1e-12))
    model.fit(X, ((X - [2, 1]) ** 2).sum(axis=1) + X.prod(axis=1) + 1)
    m = block_on(pyomo_nn.load(model), np.outer([-1e3, 2e3], np.ones(2)))
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    result = pyomo_nn.solve(m)
    assert (result.objective, result.bound) == pytest.approx((2, 2), abs=1e-3)


def test_bounds_without_ends():
    layer = Product(np.array([0, 0, 1, 2, 0]), np.array([0, 1, 1, 0, 3]), 4)
    box = np.array([[-np.inf, 0, 0, 1], [np.inf, np.inf, 0, 2]])
    lower, upper = layer.bounds(*box)
    assert lower.tolist() == [0, -np.inf, 0, 0, -np.inf]
    assert upper.tolist() == [np.inf, np.inf, np.inf, 0, np.inf]
    assert np.isfinite(layer.gains(*box, np.ones(5))).all()


@pytest.mark.parametrize("curve", [Curve("square"), Curve("power", -0.5), Curve("power", -1)])
def test_the_bands_of_the_numeric_form(curve):
    rng = np.random.default_rng(0)
    low, high = np.sort(rng.normal(size=(2, 500)) * 10 ** rng.uniform(-2, 5, 500), axis=0)
    t, (slope, offset, radius) = np.linspace(low, high, 101), curve.band(low, high)
    assert (abs(curve(t) - slope * t - offset) <= radius).all()


def test_refusals():
    with pytest.raises(ValueError, match="norm that the bounds allow to be zero"):
        block_on(pyomo_nn.load(make_pipeline(Normalizer(), Ridge()).fit(X, Y)), TIDY - [[1], [0]])
    with pytest.raises(ValueError, match="kernel Matern"):
        pyomo_nn.load(Process(Matern(), optimizer=None).fit(X, Y))
    with pytest.raises(ValueError, match="kernel 'precomputed'"):
        pyomo_nn.load(svm.SVR(kernel="precomputed").fit(X @ X.T, Y))
