"""The names that `load` finds or is given, and what a classifier's export ends in."""

import pickle

import numpy as np
import pandas as pd
import pytest
from onnx.helper import make_node
from sklearn import linear_model, svm
from sklearn.compose import make_column_transformer
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from pyomo_nn import NetworkBlock, load
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore")

X = np.random.default_rng(0).normal(size=(30, 2)).astype(np.float32)
TWO, THREE = ["no", "yes"] * 15, ["b", "c", "a"] * 10


def test_the_names_of_onnx_outputs_and_given_ones(models):
    nodes = [make_node("Relu", ["x"], ["each"]), make_node("ReduceSum", ["x"], ["total"])]
    net = load(models.build(nodes, {"x": [1, 2]}, outputs=["each", "total"]))
    block = NetworkBlock(pickle.loads(pickle.dumps(net)), [1, 2])
    assert [y.index() for y in block.output("each")] == [0, 1]
    assert block.output("total") is block.outputs[2]
    assert load(net, output_names=["u", "v"]).output_names == ["u", "v"]
    other = load(net, input_names=["a", "b"], output_names=["u", "v", "w"])
    assert other({"b": -1, "a": 3}).tolist() == [3, 0, 2]
    assert NetworkBlock(other, [1, 2]).output("v").index() == 1
    assert (net.input_names, net.output_names) == (None, ["each", "total"])


@pytest.mark.parametrize(
    ("model", "target", "names"),
    [
        (linear_model.LogisticRegression(), THREE, ["a", "b", "c"]),
        (linear_model.Perceptron(), THREE, ["a", "b", "c"]),
        (linear_model.RidgeClassifier(), TWO, ["yes"]),
        (svm.LinearSVC(), TWO, ["yes"]),
        (svm.SVC(kernel="linear", decision_function_shape="ovo"), THREE, ["output_probability"]),
    ],
)
def test_an_exported_classifier_has_a_score_for_each_class(model, target, names):
    net = load(to_onnx(model.fit(X, target), X[:1]), drop_final_activation=True)
    np.testing.assert_allclose(net(X), model.decision_function(X).reshape(30, -1), atol=1e-5)
    assert net.output_names == names


def test_the_larger_score_of_an_svc_has_the_name_of_its_class():
    model = svm.SVC(kernel="linear").fit(X, np.where(X[:, 0] > 0, "yes", "no"))
    net = load(to_onnx(model, X[:1]), drop_final_activation=True)
    assert [net.output_names[j] for j in net(X).argmax(axis=1)] == model.predict(X).tolist()


@pytest.mark.parametrize(("target", "names"), [(TWO, ["yes"]), (THREE, ["a", "b", "c"])])
def test_a_classifier_on_a_frame_with_raw_categories(target, names):
    runs = pd.DataFrame({"T": X[:, 0], "metal": pd.Categorical(["Pt", "Ni", "Ni"] * 10)})
    columns = make_column_transformer((OneHotEncoder(), ["metal"]), remainder="passthrough")
    fit = make_pipeline(columns, MLPClassifier((4,), max_iter=3, random_state=0)).fit(runs, target)
    net = load(fit)
    assert net.output_names == names
    scores = net(runs[["metal", "T"]])
    best = scores.argmax(axis=1) if len(names) > 1 else (scores[:, 0] > 0).astype(int)
    assert fit.classes_[best].tolist() == fit.predict(runs).tolist()
    np.testing.assert_allclose(net({"metal": "Pt", "T": X[0, 0]}), scores[0])
