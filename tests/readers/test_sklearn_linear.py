import numpy as np
import pytest
from sklearn import cross_decomposition as cross
from sklearn import decomposition, ensemble, multioutput, svm
from sklearn import feature_selection as selection
from sklearn import linear_model as lm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import pyomo_nn

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
X, UNSEEN = rng.normal([5, -2, 0], [1, 3, 0.1], (2, 60, 3))
Y = X @ rng.normal(size=(3, 3)) + rng.normal(20, 0.3, (60, 3))


def agrees(model, method, **options):
    expected = method(UNSEEN).reshape(len(UNSEEN), -1)
    np.testing.assert_allclose(pyomo_nn.load(model, **options)(UNSEEN), expected, 1e-9, 1e-9)


@pytest.mark.parametrize(
    "model",
    [
        *(lm.ARDRegression(), lm.BayesianRidge(), lm.ElasticNet(), lm.HuberRegressor(), lm.Lars()),
        *(lm.LassoCV(alphas=[0.1]), lm.OrthogonalMatchingPursuit(), lm.QuantileRegressor(alpha=0)),
        *(lm.RANSACRegressor(), lm.SGDRegressor(), lm.TweedieRegressor(power=0)),
        *(lm.LinearRegression(fit_intercept=False), svm.LinearSVR(), svm.SVR(kernel="linear")),
        selection.RFE(lm.Ridge(), n_features_to_select=2),
        ensemble.BaggingRegressor(lm.Ridge(), 3, max_features=2),
        ensemble.VotingRegressor(
            [("a", lm.Ridge()), ("b", "drop"), ("c", DummyRegressor())], weights=[1, 5, 2]
        ),
        ensemble.StackingRegressor([("a", lm.Ridge()), ("b", lm.Lasso())], passthrough=True),
        *(
            make_pipeline(step, lm.Ridge())
            for step in (
                decomposition.TruncatedSVD(2),
                decomposition.FastICA(2, random_state=0),
                decomposition.FactorAnalysis(2),
                PolynomialFeatures(1),
                selection.SelectKBest(selection.f_regression, k=2),
                make_union(StandardScaler(), decomposition.PCA(1)),
            )
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_one_target(model):
    agrees(model.fit(X, Y[:, 0]), model.predict)


@pytest.mark.parametrize(
    "model",
    [
        *(lm.LinearRegression(), lm.RidgeCV(), lm.MultiTaskLasso(0.1)),
        *(cross.PLSRegression(2), cross.PLSCanonical(2), cross.CCA(1)),
        multioutput.MultiOutputRegressor(lm.HuberRegressor()),
        multioutput.RegressorChain(lm.Ridge(), order=[2, 0, 1]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_several_targets(model):
    agrees(model.fit(X, Y), model.predict)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "model",
    [
        *(lm.LogisticRegression(), lm.RidgeClassifier(), lm.SGDClassifier(), lm.Perceptron()),
        *(svm.LinearSVC(), svm.SVC(kernel="linear", decision_function_shape="ovo")),
        *(LinearDiscriminantAnalysis(), OneVsRestClassifier(lm.LogisticRegression())),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_classifier_gives_its_decision_function(model, classes):
    agrees(model.fit(X, Y[:, 0].argsort().argsort() * classes // 60), model.decision_function)


@pytest.mark.parametrize(
    "model",
    [lm.PoissonRegressor(), lm.GammaRegressor(), lm.TweedieRegressor(power=1.5)],
    ids=lambda model: type(model).__name__,
)
def test_a_link_is_not_taken_for_affine(model):
    agrees(model.fit(X, Y[:, 0]), model.predict)
    agrees(model, lambda x: np.log(model.predict(x)), drop_final_activation=True)


class Doubled(lm.Ridge):
    def predict(self, x):
        return 2 * super().predict(x)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (KernelRidge(kernel="cosine"), "the kernel 'cosine' is not supported"),
        (svm.SVC(kernel="linear"), "counts votes"),
        (Doubled(), "Doubled is not one of scikit-learn's own classes"),
        (ensemble.AdaBoostRegressor(n_estimators=2), "weighted median"),
        (ensemble.GradientBoostingClassifier(n_estimators=1, init=lm.LogisticRegression()), "init"),
        (
            ensemble.StackingRegressor([("a", DecisionTreeRegressor())], DecisionTreeRegressor()),
            "outputs of other trees",
        ),
    ],
)
def test_a_refusal_is_one_true_line(model, reason):
    with pytest.raises(ValueError, match=reason) as caught:
        pyomo_nn.load(model.fit(X, Y[:, 0].argsort().argsort() // 20))
    assert "\n" not in str(caught.value)
