"""The forward pass of trees equals the framework's, on either side of every threshold too."""

import lightgbm as lgb
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import xgboost as xgb
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit, softmax
from sklearn import ensemble as en
from sklearn import tree
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder, StandardScaler

import pyomo_nn
from pyomo_nn.network.trees.ensemble import Trees
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
X = np.column_stack(
    [
        rng.integers(0, 6, 300),
        rng.normal(1e6, 1e3, 300),
        rng.normal(0, 1, 300) * rng.integers(0, 2, 300),
    ]
)
y = 6 + 2 * np.isin(X[:, 0], [0, 3, 4]) + np.sin(X[:, 1] / 500) + X[:, 2] + (X[:, 2] == 0)
Y = np.column_stack([y, y**2])
FEW = {"n_estimators": 4, "max_depth": 4, "random_state": 0}
LGB = {**FEW, "verbose": -1, "min_child_samples": 5, "min_data_per_group": 5, "n_jobs": 1}
XGB = {**FEW, "n_jobs": 1}


def labels(classes):
    return y.argsort().argsort() * classes // len(y)


def probes(net, data=X):
    """The data, and some of it moved onto each cut and just past it."""
    rows = [data]
    for layer in map(net._layer, net.graph):
        if isinstance(layer, Trees) and net.graph.has_edge("input", "trees1"):
            for j in range(data.shape[1]):
                cuts = layer.cuts_of(j)
                cuts = cuts[abs(cuts) > 1e-30]  # LightGBM reads anything smaller as zero.
                for values in (cuts, np.nextafter(cuts, np.inf)):
                    rows.append(np.resize(data, (4 * len(cuts), data.shape[1])))
                    rows[-1][:, j] = np.tile(values, 4)
    return np.vstack(rows)


def agrees(model, predict, tolerance=1e-9, **options):
    net = pyomo_nn.load(model, **options)
    x = probes(net)
    np.testing.assert_allclose(net(x), predict(x).reshape(len(x), -1), tolerance, tolerance)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (tree.DecisionTreeRegressor(), Y),
        (tree.ExtraTreeRegressor(max_depth=5), y),
        (tree.DecisionTreeRegressor(), y * 0),
        (en.RandomForestRegressor(**FEW), Y),
        (en.ExtraTreesRegressor(**FEW), y),
        (en.GradientBoostingRegressor(**FEW, loss="huber"), y),
        (en.GradientBoostingRegressor(**FEW, init="zero"), y),
        (en.GradientBoostingRegressor(**FEW, init=Ridge()), y),
        (en.HistGradientBoostingRegressor(max_iter=4), y),
        (en.BaggingRegressor(n_estimators=3, max_features=2), y),
        (MultiOutputRegressor(en.GradientBoostingRegressor(**FEW)), Y),
        (MultiOutputRegressor(lgb.LGBMRegressor(**LGB)), Y),
        (make_pipeline(StandardScaler(), en.RandomForestRegressor(**FEW)), y),
        (lgb.LGBMRegressor(**LGB), y),
        (lgb.LGBMRegressor(**LGB), y * 0),
        (lgb.LGBMRegressor(**LGB, zero_as_missing=True), y),
        (lgb.LGBMRegressor(**LGB, linear_tree=True), y),
        (lgb.LGBMRegressor(**LGB, boosting_type="dart"), y),
        (lgb.LGBMRegressor(**LGB, boosting_type="rf", subsample=0.5, subsample_freq=1), y),
        (xgb.XGBRegressor(**XGB), Y),
        (xgb.XGBRegressor(**XGB, multi_strategy="multi_output_tree"), Y),
        (xgb.XGBRegressor(**XGB, tree_method="exact", gamma=5, base_score=-3), y),
        (xgb.XGBRegressor(**XGB, booster="dart", rate_drop=0.5), y),
        (xgb.XGBRegressor(**XGB, missing=0), y),
        (xgb.XGBRegressor(**XGB, booster="gblinear"), Y),
        (xgb.XGBRFRegressor(**XGB), y),
        (make_pipeline(StandardScaler(), xgb.XGBRegressor(**XGB)), y),
    ],
)
def test_regressors(model, target):
    single = "XGB" in str(model) or "init=Ridge" in str(model)
    agrees(model.fit(X, target), model.predict, 1e-5 if single else 1e-9)


def test_ensembles_on_the_same_features_become_one_layer():
    model = MultiOutputRegressor(en.RandomForestRegressor(**FEW)).fit(X, Y)
    assert list(pyomo_nn.load(model).graph) == ["input", "trees1", "affine1"]


@pytest.mark.parametrize(
    "model", [en.RandomForestRegressor(**FEW), en.HistGradientBoostingRegressor(max_iter=4)]
)
def test_training_data_with_missing_values(model):
    agrees(model.fit(np.where(y[:, None] > 8, np.nan, X), y), model.predict)


@pytest.mark.parametrize("classes", [2, 3])
def test_classifiers(classes):
    for model in (
        tree.DecisionTreeClassifier(),
        en.RandomForestClassifier(**FEW),
        en.BaggingClassifier(),
    ):
        agrees(model.fit(X, labels(classes)), model.predict_proba)
    for model in (
        en.GradientBoostingClassifier(**FEW),
        en.HistGradientBoostingClassifier(max_iter=3),
    ):
        agrees(model.fit(X, labels(classes)), model.decision_function)
    light = lgb.LGBMClassifier(**LGB).fit(X, labels(classes))
    extreme = xgb.XGBClassifier(**XGB).fit(X, labels(classes))
    for model in (light, light.booster_):
        agrees(model, lambda x: light.predict(x, raw_score=True))
    for model in (extreme, extreme.get_booster()):
        agrees(model, lambda x: extreme.predict(x, output_margin=True), 1e-5)


@pytest.mark.parametrize(
    ("model", "inverse"),
    [
        (en.HistGradientBoostingRegressor(max_iter=3, loss="poisson"), np.log),
        (lgb.LGBMRegressor(**LGB, objective="tweedie"), np.log),
        (lgb.LGBMRegressor(**LGB, reg_sqrt=True), np.sqrt),
        (xgb.XGBRegressor(**XGB, objective="reg:gamma"), np.log),
    ],
)
def test_links(model, inverse):
    if inverse is np.log:
        agrees(model.fit(X, y), model.predict, 1e-5)
    else:
        with pytest.raises(ValueError, match="drop_final_activation"):
            pyomo_nn.load(model.fit(X, y))
    agrees(model, lambda x: inverse(model.predict(x)), 1e-5, drop_final_activation=True)


def test_early_stopping():
    check = [(X, y[::-1])]
    extreme = xgb.XGBRegressor(n_estimators=9, early_stopping_rounds=2, n_jobs=1)
    extreme.fit(X, y, eval_set=check, verbose=False)
    booster = extreme.get_booster()
    assert extreme.best_iteration + 1 < booster.num_boosted_rounds()
    agrees(extreme, extreme.predict, 1e-5)
    agrees(booster, lambda x: booster.predict(xgb.DMatrix(x)), 1e-5)
    options = {"verbose": -1, "early_stopping_round": 2, "num_threads": 1}
    light = lgb.train(
        options, lgb.Dataset(X, y), 9, [lgb.Dataset(*check[0])], keep_training_booster=True
    )
    assert light.best_iteration < light.current_iteration()
    agrees(light, light.predict)


def test_categories_as_codes():
    light = lgb.LGBMRegressor(**LGB).fit(X, y, categorical_feature=[0])
    assert "'=='" in str(light.booster_.dump_model())
    agrees(light, light.predict)
    extreme = xgb.XGBRegressor(**XGB, enable_categorical=True, feature_types=["c", "q", "q"])
    agrees(extreme.fit(X, y), extreme.predict, 1e-5)


@pytest.mark.parametrize("kinds", [["f", "e", "d", "c", "bb", "a"], [60, 50, 40, 30, 20, 10]])
@pytest.mark.parametrize(
    "model",
    [
        lgb.LGBMRegressor(**LGB),
        xgb.XGBRegressor(**XGB, enable_categorical=True),
        en.HistGradientBoostingRegressor(max_iter=4, categorical_features="from_dtype"),
        make_pipeline(
            make_column_transformer((OrdinalEncoder(), ["kind"]), remainder="passthrough"),
            en.HistGradientBoostingRegressor(max_iter=4, categorical_features=[0]),
        ),
    ],
)
def test_categories_of_a_data_frame(model, kinds):
    kind = pd.Categorical.from_codes(X[:, 0].astype(int), kinds)
    frame = pd.DataFrame({"load": X[:, 1], "kind": kind, "bias": X[:, 2]})
    net = pyomo_nn.load(model.fit(frame, y))
    assert net.input_names == ["load", "kind", "bias"]
    assert sorted(net.categories["kind"]) == sorted(kinds)
    np.testing.assert_allclose(net(pd.get_dummies(frame))[:, 0], model.predict(frame), 1e-5)


def test_category_names_that_xgboost_garbles():
    frame = pd.DataFrame({"kind": pd.Categorical(["éa", "b"])})
    with pytest.raises(ValueError, match="not ASCII"):
        pyomo_nn.load(xgb.XGBRegressor(**XGB, enable_categorical=True).fit(frame, [0, 1]))


def run(model, x):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return session.run(None, {session.get_inputs()[0].name: x.astype(np.float32)})[-1]


def test_onnx_regressors():
    for model in (en.RandomForestRegressor(**FEW), en.GradientBoostingRegressor(**FEW)):
        exported = to_onnx(model.fit(X, y), X[:1].astype(np.float32))
        agrees(exported, lambda x, exported=exported: run(exported, x), 1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_onnx_classifiers(classes):
    boosted = expit if classes == 2 else lambda scores: softmax(scores, axis=1)
    for model, ending in (
        (en.RandomForestClassifier, abs),
        (en.GradientBoostingClassifier, boosted),
    ):
        exported = to_onnx(model(**FEW).fit(X, labels(classes)), X[:1].astype(np.float32))
        net = pyomo_nn.load(exported, drop_final_activation=True)
        expected = pd.DataFrame(run(exported, probes(net)))
        np.testing.assert_allclose(ending(net(probes(net))), expected, atol=1e-5)


def ml_model(operator, version, **attributes):
    node = helper.make_node(operator, ["x"], ["y"], domain="ai.onnx.ml", n_targets=1, **attributes)
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, 1]) for name in "xy")
    opsets = [helper.make_opsetid("", 1), helper.make_opsetid("ai.onnx.ml", version)]
    graph = helper.make_graph([node], "trees", [x], [y])
    return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def stump(mode="LEQ", **changes):
    attributes = {
        **{f"nodes_{name}": [0, 0, 0] for name in ("treeids", "featureids")},
        **{"nodes_nodeids": [0, 1, 2], "nodes_modes": [f"BRANCH_{mode}", "LEAF", "LEAF"]},
        **{"nodes_truenodeids": [1, 0, 0], "nodes_falsenodeids": [2, 0, 0]},
        **{"target_treeids": [0, 0], "target_nodeids": [1, 2], "target_ids": [0, 0]},
        **{"nodes_values": [0.1, 0, 0], "target_weights": [1.0, 4.0], "base_values": [10.0]},
    }
    return ml_model("TreeEnsembleRegressor", 1, **attributes | changes)


NEAR = np.array([[-1, 0.1 - 1e-8, 0.1, 0.1 + 1e-8, 1, 2, 2.5, 3]]).T


@pytest.mark.parametrize("mode", ["LEQ", "LT", "GTE", "GT", "EQ", "NEQ"])
def test_each_comparison_in_a_file_of_opset_1(mode):
    assert pyomo_nn.load(stump(mode))(NEAR).tolist() == run(stump(mode), NEAR).tolist()


def test_a_chain_of_equalities_with_one_true_child():
    model = stump(
        nodes_treeids=[0] * 4,
        nodes_featureids=[0] * 4,
        nodes_nodeids=[0, 1, 2, 3],
        nodes_modes=["BRANCH_EQ", "LEAF", "BRANCH_EQ", "LEAF"],
        nodes_values=[1.0, 0, 3, 0],
        nodes_truenodeids=[1, 0, 1, 0],
        nodes_falsenodeids=[2, 0, 3, 0],
        target_nodeids=[1, 3],
    )
    assert pyomo_nn.load(model)([[0], [1], [2], [3]]).ravel().tolist() == [14, 11, 14, 11]


@pytest.mark.parametrize("aggregate", range(4))
def test_tree_ensemble_of_opset_5(aggregate):
    def tensor(values, kind=np.float32):
        return numpy_helper.from_array(np.array(values, dtype=kind))

    model = ml_model(
        "TreeEnsemble",
        5,
        aggregate_function=aggregate,
        tree_roots=[0, 2],
        nodes_modes=tensor([1, 6, 3], np.uint8),
        nodes_featureids=[0, 0, 0],
        nodes_splits=tensor([0.1, 0, 1]),
        membership_values=tensor([2, 3, np.nan]),
        nodes_trueleafs=[1, 1, 1],
        nodes_truenodeids=[0, 1, 3],
        nodes_falseleafs=[0, 1, 1],
        nodes_falsenodeids=[1, 2, 4],
        leaf_targetids=[0] * 5,
        leaf_weights=tensor([1, 20, 3, 8, 2]),
    )
    assert pyomo_nn.load(model)(NEAR).tolist() == run(model, NEAR).tolist()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"nodes_truenodeids": [0, 0, 0]}, "do not form a tree"),
        ({"nodes_featureids": [3, 0, 0]}, "reads feature 3"),
        ({"mode": "NEAR"}, "unknown mode"),
        ({"post_transform": "PROBIT"}, "PROBIT of TreeEnsembleRegressor"),
    ],
)
def test_a_bad_tree_file(changes, reason):
    with pytest.raises(ValueError, match=reason):
        pyomo_nn.load(stump(**changes))


@pytest.mark.parametrize("model", [lgb.LGBMRegressor(), xgb.XGBClassifier()])
def test_a_booster_that_is_not_fitted(model):
    with pytest.raises(ValueError, match="not fitted"):
        pyomo_nn.load(model)
