"""`is_class` is the label that the framework's own `predict` gives."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from lightgbm import LGBMClassifier
from sklearn import cluster, ensemble, linear_model, svm
from sklearn.neighbors import NearestCentroid
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier

import pyomo_nn
from pyomo_nn import Network, NetworkBlock
from tests.readers.optima import TIDY, UGLY, data
from tests.transformations.helpers import optimum, transformed

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MODELS = {
    "logistic": (linear_model.LogisticRegression(), 3),
    "mlp": (MLPClassifier((5,), solver="lbfgs", max_iter=40, random_state=0), 2),
    "forest": (ensemble.RandomForestClassifier(2, max_depth=4, random_state=0), 3),
    "boosting": (ensemble.GradientBoostingClassifier(n_estimators=3, learning_rate=1), 2),
    "lightgbm": (
        LGBMClassifier(n_estimators=2, learning_rate=1, min_child_samples=4, verbose=-1),
        3,
    ),
    "xgboost": (XGBClassifier(n_estimators=2, max_depth=2, n_jobs=1), 2),
    "k-means": (cluster.KMeans(3, n_init=1, random_state=0), 3),
    "manhattan": (NearestCentroid("manhattan"), 3),
    "priors": (NearestCentroid(priors=[0.3, 0.7]), 2),
    "outliers": (ensemble.IsolationForest(n_estimators=2, max_samples=8, random_state=0), 2),
}
WHOLE = np.indices((5, 5)).reshape(2, -1).T.astype(float)


def classifying(net, bounds, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=dict(enumerate(bounds)), within=within)
    m.nn = NetworkBlock(net, inputs=m.x, classify=True)
    return m


def chosen(m):
    (label,) = (label for label, z in m.nn.is_class.items() if z.value > 0.5)
    return label


@pytest.mark.parametrize("name", MODELS)
def test_the_cheapest_point_of_each_label_is_that_of_a_grid(name):
    (estimator, count), box = MODELS[name], (TIDY, UGLY)[len(name) % 2]
    rows, y = data(box, 60)
    grades = np.digitize(y, np.quantile(y, np.arange(1, count) / count))
    target = grades if name == "xgboost" else np.array(["low", "mid", "top"])[grades]
    model = make_pipeline(StandardScaler(), estimator).fit(rows, target)
    shares = np.indices((81, 81)).reshape(2, -1).T / 80
    on_grid = model.predict(box[0] + box[1] * shares)
    net = pyomo_nn.load(model, drop_final_activation=name == "outliers")
    m = classifying(net, list(map(tuple, box.cumsum(axis=0).T.tolist())))
    m.cost = pyo.Objective(expr=sum((j + 1) * (m.x[j] - box[0, j]) / box[1, j] for j in m.x))
    m = pickle.loads(pickle.dumps(transformed(m, "gdp.ideal_nonextended")))
    assert len(set(on_grid)) > 1
    for label in np.unique(on_grid).tolist():
        m.nn.is_class[label].fix(1)
        cost = pyomo_nn.solve(m, "highs").objective
        assert model.predict([[x.value for x in m.x.values()]])[0] == label
        assert cost <= (shares @ [1, 2])[on_grid == label].min() + 1e-3
        m.nn.is_class[label].unfix()


def tied_models():
    """Each has ties at whole points."""
    forest = ensemble.RandomForestClassifier(2, random_state=0).fit(WHOLE, WHOLE.sum(axis=1) % 3)
    means = cluster.KMeans(2, n_init=1, random_state=0).fit([[1.0, 2], [3, 2]])
    boosting = ensemble.GradientBoostingClassifier(n_estimators=1, max_depth=2)
    boosting.fit([[0.0, 0], [2, 0], [2, 0], [4, 0]], [0, 0, 1, 1])
    machine = svm.SVC(kernel="linear").fit([[1.0, 0], [3, 0]], ["no", "yes"])
    return forest, means, boosting, machine


@pytest.mark.parametrize("model", tied_models(), ids=lambda model: type(model).__name__)
def test_ties_go_as_in_the_framework(model):
    net, predicted = pyomo_nn.load(model), model.predict(WHOLE)
    scores = np.c_[net(WHOLE), np.zeros((25, int(net.output_size == 1)))]
    tied = np.diff(np.sort(scores)[:, -2:]).ravel() < 1e-12
    assert tied.any()
    # Continuous inputs that are fixed, and integers that rows hold, under Pyomo's own tools.
    fixed = transformed(classifying(net, [(0, 4)] * 2), "gdp.tight_bigm")
    for point, label in list(zip(WHOLE[tied].tolist(), predicted[tied].tolist(), strict=True))[:3]:
        held = classifying(net, [(0, 4)] * 2, pyo.Integers)
        held.pin = pyo.Constraint(range(2), rule=lambda m, j, point=point: m.x[j] == point[j])
        for j in range(2):
            fixed.x[j].fix(point[j])
        for m in (fixed, transformed(held, "gdp.bigm")):
            m.del_component("avoid")
            m.avoid = pyo.Objective(expr=m.nn.is_class[label])
            assert optimum(m) == pytest.approx(1)


def test_a_table_and_a_network_without_names():
    net = Network.from_layers([([[1, 0], [0, 1], [0, 0]], [0, 0, 0.5], None)])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], range(2), bounds=(0, 1))
    m.nn = NetworkBlock(net, m.x, classify=True)
    m.wanted = pyo.Constraint(expr=m.nn.is_class["a", 1] + m.nn.is_class["b", 2] == 2)
    m.goal = pyo.Objective(expr=m.x["a", 1] - m.x["b", 0])
    assert optimum(transformed(m, "gdp.hull")) == pytest.approx(0, abs=1e-4)
    m.one = NetworkBlock(net, {"c": list(m.x["a", :])}, classify=True)
    assert m.one.is_class["c", 1] is m.one.is_class[1]


def test_one_probability_and_edits():
    m = classifying(Network.from_layers([([[1]], [-3], "sigmoid")]), [(0, 1)])
    m.goal = pyo.Objective(expr=m.x[0] - 10 * m.nn.is_class[1])
    m = transformed(m, "gdp.sharp")
    z = m.nn.is_class[1]
    assert pyomo_nn.solve(m).objective == pytest.approx(0, abs=1e-6) and chosen(m) == 0
    m.x[0].setub(5)
    assert pyomo_nn.solve(m).objective == pytest.approx(-7, abs=1e-3) and m.x[0].value > 3
    assert m.nn.is_class[1] is z and not pyomo_nn.refresh(m)


@pytest.mark.parametrize(
    ("model", "target", "reason"),
    [
        (linear_model.Ridge(), WHOLE[:, 0], "predicts no single label"),
        (svm.SVC(kernel="linear", decision_function_shape="ovo"), WHOLE[:, 0] // 2, "votes"),
        (MLPClassifier((2,), max_iter=2), WHOLE > 2, "no single score"),
    ],
)
def test_a_model_without_one_label_is_refused(model, target, reason):
    with pytest.raises(ValueError, match=reason):
        classifying(pyomo_nn.load(model.fit(WHOLE, target)), [(0, 4)] * 2)


def test_labels_are_checked_against_predict():
    model = linear_model.LogisticRegression().fit(WHOLE, WHOLE[:, 0] > 2)
    model.predict = lambda rows: model.decision_function(rows) < 0
    with pytest.raises(ValueError, match="does not predict the label of its largest score"):
        classifying(pyomo_nn.load(model), [(0, 4)] * 2)
    means = cluster.KMeans(2, n_init=1, random_state=0).fit(WHOLE.astype(np.float32))
    assert pyomo_nn.load(means).output_names == [0, 1]
    means.predict = lambda rows: np.zeros(len(rows), dtype=int)
    with pytest.raises(ValueError, match="cannot read the KMeans"):
        pyomo_nn.load(means)


def test_scores_need_bounds():
    with pytest.raises(ValueError, match=r"classify=True needs bounds.*x\[0\] has no upper"):
        classifying(Network.from_layers([([[1]], [-3], None)]), [(0, None)])
