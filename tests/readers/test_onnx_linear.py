"""scikit-learn's linear models, as skl2onnx exports them."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn import linear_model, svm
from sklearn.cross_decomposition import PLSRegression
from sklearn.multioutput import MultiOutputRegressor

import pyomo_nn
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 3)).astype(np.float32)
Y = X @ rng.normal(size=(3, 2)) + [5, -1]
y = Y[:, 0]
TWO, FOUR = np.where(y > 5, "good", "bad"), np.digitize(y, np.quantile(y, [0.25, 0.5, 0.75]))


def exported(model, target, **options):
    return to_onnx(model.fit(X, target), X[:1], options=options or None)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (linear_model.LinearRegression(), Y),
        (linear_model.Lasso(0.1, fit_intercept=False), y),
        (svm.LinearSVR(C=0.1), y),
        (svm.SVR(kernel="linear"), y),
        (PLSRegression(), Y),
        (MultiOutputRegressor(linear_model.HuberRegressor(max_iter=500, alpha=1)), Y),
    ],
)
def test_a_regressor_and_its_optimum(model, target):
    net = pyomo_nn.load(exported(model, target))
    np.testing.assert_allclose(net(X), model.predict(X).reshape(len(X), -1), atol=1e-5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 2))
    m.nn = pyomo_nn.NetworkBlock(net, m.x)
    m.objective = pyo.Objective(expr=m.nn.outputs[0])
    pyomo_nn.solve(m, threads=1)
    corners = model.predict(list(itertools.product([-1, 2], repeat=3))).reshape(8, -1)
    assert pyo.value(m.objective) == pytest.approx(corners[:, 0].min(), abs=1e-5)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (linear_model.LogisticRegression(), TWO),
        (linear_model.RidgeClassifier(), FOUR),
        (svm.LinearSVC(), FOUR),
        (svm.SVC(kernel="linear", decision_function_shape="ovo"), FOUR),
    ],
)
def test_a_classifier_gives_its_decision_function(model, target):
    net = pyomo_nn.load(exported(model, target), drop_final_activation=True)
    z = model.decision_function(X)
    np.testing.assert_allclose(net(X), z if z.ndim == 2 else np.c_[-z, z], atol=1e-5)


def test_an_svc_of_two_classes_has_the_scores_of_onnxruntime(models):
    model = svm.SVC(kernel="linear")
    file = exported(model, TWO, zipmap=False)
    scores = pyomo_nn.load(file, drop_final_activation=True)(X)
    np.testing.assert_allclose(scores, models.session(file).run(None, {"X": X})[1], atol=1e-4)
    np.testing.assert_allclose(scores[:, 0], model.decision_function(X), atol=1e-5)
