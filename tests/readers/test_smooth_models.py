"""Smooth activations and probabilities, against each framework's own prediction."""

import io
import math

import numpy as np
import onnx
import pytest
from onnx.helper import make_node
from sklearn import discriminant_analysis, ensemble, linear_model, multiclass, neural_network, svm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_nn
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 3)).astype(np.float32).astype(float)
SCORE = X @ [1, -1, 0.5] + 0.5 * RNG.normal(size=120)
CONSTANTS = {"w": RNG.normal(size=(3, 4)), "b": RNG.normal(size=4), "v": RNG.normal(size=(4, 2))}
CONSTANTS |= {"half": 0.5, "one": 1.0, "three": 3.0, "root": math.sqrt(2), "quick": 1.702}
CONSTANTS |= {"a": math.sqrt(2 / math.pi), "c": 0.044715}


def kinds(net):
    return {name.rstrip("0123456789") for name in net.graph} - {"input", "affine"}


def spelled(models, text, opset=19):
    """A dense layer to h, the nodes of `text` from h to g, and another dense layer."""
    lines = f"m MatMul x w; h Add m b; {text}; y MatMul g v".split(";")
    nodes = [make_node(op, inputs, [out]) for out, op, *inputs in map(str.split, lines)]
    return models.build(nodes, {"x": [1, 3]}, CONSTANTS, opset=opset)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("g Tanh h", "tanh"),
        ("g Sigmoid h", "sigmoid"),
        ("g Exp h", "exp"),
        ("s Sigmoid h; g Softplus s", "sigmoid softplus"),
        ("g Softmax h", "sigmoid softplus"),
        ("g LogSoftmax h", "softplus"),
        ("s Sigmoid h; g Mul s h", "silu"),
        ("k Mul h quick; s Sigmoid k; g Mul h s", "silu"),
        ("d Div h root; e Erf d; p Add e one; q Mul h p; g Mul q half", "gelu"),
        ("k Mul half h; d Div h root; e Erf d; p Add one e; g Mul k p", "gelu"),
        ("d Div h root; e Erf d; p Mul e half; q Add p half; g Mul q h", "gelu"),
        (
            "p Pow h three; q Mul c p; r Add h q; s Mul a r; t Tanh s; u Add t one; "
            "k Mul half u; g Mul h k",
            "gelu_tanh",
        ),
        (
            "p Mul h h; q Mul c p; r Add one q; n Mul h a; s Mul n r; t Tanh s; u Add t one; "
            "k Mul half h; g Mul k u",
            "gelu_tanh",
        ),
    ],
)
def test_onnx_activations_as_exporters_spell_them(models, text, expected):
    model = spelled(models, text)
    for drop in (False, True):
        net = pyomo_nn.load(model, drop_final_activation=drop)
        assert kinds(net) == set(expected.split())
        models.assert_agrees(net, model)


@pytest.mark.parametrize(
    ("text", "culprit"),
    [
        ("g Erf h", "Erf"),
        ("k Add h one; e Erf k; p Add e one; g Mul h p", "Erf"),
        ("e Erf h; p Mul e e; g Mul h p", "Erf"),
    ],
)
def test_what_only_resembles_an_activation_is_refused(models, text, culprit):
    with pytest.raises(ValueError, match=f"^{culprit} node"):
        pyomo_nn.load(spelled(models, text))


@pytest.mark.parametrize(
    "text",
    [
        "g Mul h h",
        "k Add h one; s Sigmoid k; g Mul h s",
        "p Pow h three; r Add h p; t Tanh r; u Add t one; g Mul h u",
    ],
)
def test_or_is_read_as_products(models, text):
    model = spelled(models, text)
    models.assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.parametrize(
    ("op", "attributes", "opset"),
    [
        ("Elu", {"alpha": 0.4}, 19),
        ("Celu", {"alpha": 2.0}, 19),
        ("Selu", {}, 19),
        ("Gelu", {}, 20),
        ("Gelu", {"approximate": "tanh"}, 20),
        ("Softmax", {"axis": 1}, 19),
        ("Softmax", {}, 11),
        ("LogSoftmax", {"axis": 2}, 11),
    ],
)
def test_onnx_attributes(models, op, attributes, opset):
    model = models.build([make_node(op, ["x"], ["y"], **attributes)], {"x": [1, 3, 2]}, opset=opset)
    models.assert_agrees(pyomo_nn.load(model), model, 1e-6)


def test_torch():
    torch = pytest.importorskip("torch")
    nn = torch.nn
    torch.manual_seed(0)
    steps = [nn.Tanh(), nn.Sigmoid(), nn.Softplus(), nn.Softplus(beta=3), nn.ELU(0.5), nn.CELU(2)]
    steps += [nn.SELU(), nn.SiLU(), nn.GELU(), nn.GELU("tanh"), nn.Softmax(1), nn.LogSoftmax(1)]

    class Each(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Linear(3, 4)

        def forward(self, x):
            h = self.first(x)
            return torch.cat([*(step(h) for step in steps), h.exp()], 1)

    module, x = Each(), torch.tensor(3 * X, dtype=torch.float32)
    file = io.BytesIO()
    torch.onnx.export(module, (x[:1],), file, dynamo=False, opset_version=17)
    for source in (module, onnx.load_from_string(file.getvalue())):
        np.testing.assert_allclose(pyomo_nn.load(source)(3 * X), module(x).detach(), 1e-5, 1e-5)
    with pytest.raises(ValueError, match=r"threshold=2 jumps there by 0\.13"):
        pyomo_nn.load(nn.Sequential(nn.Linear(2, 2), nn.Softplus(threshold=2)))


def test_keras(monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    keras = pytest.importorskip("keras")
    keras.utils.set_random_seed(0)
    x, layers, ops = keras.Input((3,)), keras.layers, keras.ops
    names = "tanh sigmoid softplus elu selu celu silu swish gelu exponential softmax log_softmax"
    h = layers.Dense(4, "sigmoid")(x)
    parts = [layers.Dense(3, name)(h) for name in [*names.split(), "log_sigmoid"]]
    parts += [layers.ELU(0.3)(x), layers.Softmax()(x), ops.gelu(x), ops.tanh(x), x * ops.sigmoid(x)]
    parts += [layers.Multiply()([layers.Activation("sigmoid")(x), x]), ops.exp(x), ops.softmax(x)]
    model = keras.Model(x, layers.Concatenate()(parts))
    np.testing.assert_allclose(pyomo_nn.load(model)(X), model.predict(X, verbose=0), 1e-5, 1e-5)

    model = keras.Sequential([keras.Input((3,)), layers.Dense(2, "sigmoid"), layers.Flatten()])
    assert kinds(pyomo_nn.load(model, drop_final_activation=True)) == set()


@pytest.mark.parametrize(
    "model",
    [
        neural_network.MLPRegressor(hidden_layer_sizes=(4, 3), activation="tanh", max_iter=5),
        neural_network.MLPRegressor(hidden_layer_sizes=4, activation="logistic", max_iter=5),
        linear_model.PoissonRegressor(),
        ensemble.HistGradientBoostingRegressor(loss="poisson", max_iter=3),
    ],
)
def test_regressors(model):
    model.fit(X, np.exp(SCORE / 2))
    np.testing.assert_allclose(pyomo_nn.load(model)(X)[:, 0], model.predict(X), 1e-9, 1e-12)


def booster(library, name, **options):
    return lambda: getattr(pytest.importorskip(library), name)(n_estimators=3, n_jobs=1, **options)


CLASSIFIERS = {
    "mlp": lambda: neural_network.MLPClassifier(4, activation="tanh", max_iter=5),
    "logistic": lambda: make_pipeline(StandardScaler(), linear_model.LogisticRegression()),
    "sgd": lambda: linear_model.SGDClassifier(loss="log_loss", alpha=0.1),
    "lda": discriminant_analysis.LinearDiscriminantAnalysis,
    "one against the rest": lambda: multiclass.OneVsRestClassifier(
        linear_model.LogisticRegression()
    ),
    "forest": lambda: ensemble.RandomForestClassifier(3, max_depth=3),
    "boosting": lambda: ensemble.GradientBoostingClassifier(n_estimators=3),
    "histogram": lambda: ensemble.HistGradientBoostingClassifier(max_iter=3),
    "lightgbm": booster("lightgbm", "LGBMClassifier", verbose=-1),
    "steep lightgbm": booster("lightgbm", "LGBMClassifier", verbose=-1, sigmoid=2.5),
    "xgboost": booster("xgboost", "XGBClassifier"),
}


def fitted(name, classes):
    labels = np.digitize(SCORE, np.quantile(SCORE, np.arange(1, classes) / classes))
    return CLASSIFIERS[name]().fit(X, labels)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_probabilities_are_those_of_predict_proba(name, classes):
    model = fitted(name, classes)
    net = pyomo_nn.load(model, probabilities=True)
    np.testing.assert_allclose(net(X), model.predict_proba(X), atol=1e-6)
    assert net.output_names == list(range(classes))
    assert not kinds(pyomo_nn.load(model)) & {"sigmoid", "softplus"}


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("name", ["mlp", "logistic", "forest", "boosting", "lightgbm", "xgboost"])
def test_probabilities_of_onnx_exports(name, classes):
    model = fitted(name, classes)
    if name in ("lightgbm", "xgboost"):
        tools = pytest.importorskip("onnxmltools")
        types = [("x", tools.convert.common.data_types.FloatTensorType([None, 3]))]
        exported = getattr(tools, f"convert_{name}")(model, initial_types=types)
    else:
        exported = to_onnx(model, X[:1].astype(np.float32))
    for asked in (False, True):
        net = pyomo_nn.load(exported, probabilities=asked)
        np.testing.assert_allclose(net(X), model.predict_proba(X), atol=1e-5)


def test_probabilities_that_do_not_exist_are_refused(models):
    for source in (
        svm.LinearSVC().fit(X, SCORE > 0),
        linear_model.PoissonRegressor().fit(X, abs(SCORE)),
        spelled(models, "g Sigmoid h"),
    ):
        with pytest.raises(ValueError, match="without probabilities=True"):
            pyomo_nn.load(source, probabilities=True)
    with pytest.raises(ValueError, match="that drop_final_activation=True drops"):
        pyomo_nn.load(fitted("lda", 2), probabilities=True, drop_final_activation=True)


def test_verify_refuses_smooth_networks_with_advice(models):
    def refusal(model, **options):
        with pytest.raises(ValueError, match=r"^verify takes only") as caught:
            pyomo_nn.verify(model, x=[0, 0, 1], label=2, radius=0.1, **options)
        return str(caught.value)

    last = models.build([make_node("Softmax", ["x"], ["y"])], {"x": [1, 3]})
    assert "--drop-final-activation" in refusal(last)
    assert "NetworkBlock" in refusal(spelled(models, "g Tanh h"), drop_final_activation=True)
    options = {"x": [0, 0, 1], "label": 2, "radius": 0.1, "drop_final_activation": True}
    assert pyomo_nn.verify(last, **options).status == "unsat"
