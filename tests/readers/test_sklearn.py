import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

import pyomo_nn
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(0)
X = rng.normal([5, -20, 0], [1, 10, 0.1], (40, 3))
Y = rng.normal([100, 0], [30, 1], (40, 2))
UNSEEN = rng.normal([5, -20, 0], [3, 30, 0.3], (40, 3))
SETTINGS = {"hidden_layer_sizes": (6, 5), "max_iter": 3, "random_state": 0}


def regressor(**options):
    return MLPRegressor(**SETTINGS, **options)


def indicators(column):
    return column[:, None] == np.unique(column)


@pytest.mark.parametrize(
    "model",
    [
        regressor(),
        regressor(activation="identity"),
        *(
            make_pipeline(step, regressor())
            for step in (
                pre.StandardScaler(),
                pre.StandardScaler(with_mean=False),
                pre.StandardScaler(with_std=False),
                pre.MinMaxScaler((-1, 2)),
                pre.MinMaxScaler(clip=True),
                pre.MaxAbsScaler(),
                pre.RobustScaler(),
                pre.RobustScaler(with_centering=False),
                PCA(2, whiten=True),
                SimpleImputer(),
                "passthrough",
            )
        ),
        TransformedTargetRegressor(regressor()),
        TransformedTargetRegressor(
            make_pipeline(pre.StandardScaler(), regressor()),
            transformer=make_pipeline(pre.RobustScaler(), pre.MinMaxScaler()),
        ),
        GridSearchCV(regressor(), {"alpha": [0.1, 1]}, cv=2),
    ],
)
def test_regressor(model):
    model.fit(X, Y)
    np.testing.assert_allclose(pyomo_nn.load(model)(UNSEEN), model.predict(UNSEEN), atol=1e-9)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_gives_logits(classes):
    labels = np.array(list("abc"))[np.arange(40) % classes]
    model = make_pipeline(pre.StandardScaler(), MLPClassifier(**SETTINGS)).fit(X, labels)
    expected = model.predict_proba(UNSEEN)

    logits = pyomo_nn.load(model)(UNSEEN)
    if classes == 2:
        np.testing.assert_allclose(expit(logits), expected[:, 1:])
    else:
        np.testing.assert_allclose(softmax(logits, axis=1), expected)

    exported = to_onnx(model, X[:1].astype(np.float32))
    np.testing.assert_allclose(pyomo_nn.load(exported)(UNSEEN), expected, atol=1e-5)
    logits = pyomo_nn.load(exported, drop_final_activation=True)(UNSEEN)
    actual = expit(logits) if classes == 2 else softmax(logits, axis=1)
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_a_multilabel_classifier():
    model = MLPClassifier(**SETTINGS).fit(X, X.mean(axis=0) < X)
    for source in (model, to_onnx(model, X[:1].astype(np.float32))):
        logits = pyomo_nn.load(source, drop_final_activation=True)(UNSEEN)
        np.testing.assert_allclose(expit(logits), model.predict_proba(UNSEEN), atol=1e-5)


@pytest.mark.parametrize(
    "encoder",
    [
        pre.OneHotEncoder(),
        pre.OneHotEncoder(drop="first", sparse_output=False),
        pre.OneHotEncoder(max_categories=2),
        pre.OrdinalEncoder(),
    ],
)
def test_each_category_gets_an_input(encoder):
    words = np.array([[("red", "green", "blue")[i % 3], "one", "xy"[i % 2]] for i in range(40)])
    model = make_pipeline(encoder, regressor()).fit(words, Y)
    network = pyomo_nn.load(model)
    assert network.graph.graph["one_hot"] == [[0, 1, 2], [3], [4, 5]]
    inputs = np.hstack([indicators(column) for column in words.T])
    np.testing.assert_allclose(network(inputs), model.predict(words), atol=1e-9)


def test_mixed_columns_keep_their_order_in_the_object_and_its_export():
    table = np.column_stack([X[:, 0], 10 * (np.arange(40) % 3), X[:, 1], X[:, 2]])
    columns = ColumnTransformer(
        [
            ("category", pre.OneHotEncoder(drop="first"), [1]),
            ("scaled", make_pipeline(SimpleImputer(), pre.StandardScaler()), [2, 1]),
            ("ignored", "drop", [3]),
        ],
        remainder="passthrough",
    )
    model = make_pipeline(columns, regressor()).fit(table, Y)
    inputs = np.hstack([table[:, :1], indicators(table[:, 1]), table[:, 2:]])
    for source in (model, to_onnx(model, table[:1].astype(np.float32))):
        network = pyomo_nn.load(source)
        assert network.graph.graph["one_hot"] == [[1, 2, 3]]
        np.testing.assert_allclose(network(inputs), model.predict(table), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (KNeighborsRegressor(), "KNeighborsRegressor is not among the scikit-learn models"),
        (make_pipeline(pre.PowerTransformer()), "PowerTransformer raises inputs to powers"),
        (SimpleImputer(missing_values=0), "only fill in NaN"),
        (make_pipeline(pre.StandardScaler(), pre.OneHotEncoder(), regressor()), "directly"),
        (
            TransformedTargetRegressor(regressor(), func=np.cbrt, inverse_func=lambda y: y**3),
            "Func",
        ),
    ],
)
def test_what_cannot_be_read(model, reason):
    with pytest.raises(ValueError, match="not fitted"):
        pyomo_nn.load(model)
    with pytest.raises(ValueError, match=reason):
        pyomo_nn.load(model.fit(X, Y))
