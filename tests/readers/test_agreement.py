"""`load` refuses a model whose own prediction is not what was read, and only such a one."""

import json
import pickle
import warnings

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import ensemble as en
from sklearn import linear_model as lm
from sklearn import preprocessing as pre
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

import pyomo_nn
from pyomo_nn.network.readers import features

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
Z = rng.normal(size=(200, 3))
X = Z * [1, 1e3, 1e-6] + [0, 1e9, 0]
y = np.sin(3 * Z[:, 0]) + Z[:, 1] * Z[:, 2]
LGB = {"n_estimators": 3, "verbose": -1, "n_jobs": 1}
XGB = {"n_estimators": 3, "max_depth": 3, "n_jobs": 1}


def refused(model, pattern=r"at \[.*\] the network gives \S+ and the model \S+;", **options):
    with pytest.raises(ValueError, match=pattern) as caught:
        pyomo_nn.load(model, **options)
    assert "\n" not in str(caught.value)


def change(monkeypatch, model, method, how):
    """As if a later version computed `how(its result, its first argument)`."""
    old = getattr(type(model), method)
    new = lambda self, *a, **k: how(old(self, *a, **k), *a[:1])  # noqa: E731
    monkeypatch.setattr(type(model), method, new)


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        (lm.PoissonRegressor(), "predict", {}),
        (lm.PoissonRegressor(), "predict", {"drop_final_activation": True}),
        (lm.LogisticRegression(), "decision_function", {}),
        (lm.LogisticRegression(), "predict_proba", {"probabilities": True}),
        (MLPClassifier(3, max_iter=2, random_state=0), "predict_proba", {}),
        (en.RandomForestClassifier(2), "predict_proba", {}),
        (lgb.LGBMClassifier(**LGB), "predict", {}),
        (xgb.XGBClassifier(**XGB), "predict_proba", {"probabilities": True}),
    ],
)
def test_each_ending_is_checked(monkeypatch, model, method, options):
    pipeline = make_pipeline(pre.StandardScaler(), model).fit(X, y > 0)
    pyomo_nn.load(pipeline, **options)
    change(monkeypatch, model, method, lambda result, _: result * 1.01)
    refused(pipeline, **options)


def test_one_category_among_many(monkeypatch):
    table = pd.DataFrame({"lot": [f"lot {k}" for k in range(200)]})
    model = make_pipeline(pre.OneHotEncoder(), lm.Ridge()).fit(table, y)
    change(monkeypatch, model, "predict", lambda result, x: result + (x.lot == "lot 77"))
    refused(model, r"at \['lot 77'\]")


def test_a_bend_in_the_range_of_the_data(monkeypatch):
    model = make_pipeline(pre.StandardScaler(), MLPRegressor(max_iter=2, random_state=0))
    inside = lambda x: abs(x[:, 1] - 1e9) < 1e3  # noqa: E731
    change(monkeypatch, model.fit(X, y), "predict", lambda result, x: result + 0.01 * inside(x))
    refused(model)


@pytest.mark.parametrize("side", [-np.inf, np.inf])
def test_any_threshold_that_is_off_by_one_float(monkeypatch, side):
    model = xgb.XGBRegressor(**XGB).fit(Z, y)
    saved = model.get_booster().save_raw("json")
    last = json.loads(saved)["learner"]["gradient_booster"]["model"]["trees"][-1]
    for node in np.flatnonzero(np.array(last["left_children"]) > 0):
        dump = json.loads(saved)
        cuts = dump["learner"]["gradient_booster"]["model"]["trees"][-1]["split_conditions"]
        cuts[node] = float(np.nextafter(np.float32(cuts[node]), np.float32(side)))
        monkeypatch.setattr(xgb.Booster, "save_raw", lambda *_, dump=dump: json.dumps(dump))
        refused(model)


def test_a_sparse_matrix_that_is_taken_for_dense(monkeypatch):
    model = make_pipeline(pre.OneHotEncoder(), xgb.XGBRegressor(**XGB)).fit(Z > 0, y)
    monkeypatch.setattr(features.Features, "sparse", property(lambda _: False, lambda *_: 0), False)
    refused(model)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"regression"', '"novel"', "unknown link of LightGBM's objective 'novel'"),
        ('"regression"', '"regression cbrt"', "field 'cbrt'"),
        ('"split_gain"', '"oblique"', "field 'oblique'"),
        ('"<="', '"<"', "split, which is not supported"),
    ],
)
def test_what_a_later_lightgbm_may_write(monkeypatch, old, new, reason):
    model = lgb.LGBMRegressor(**LGB).fit(X, y)
    dump = json.loads(json.dumps(model.booster_.dump_model()).replace(old, new))
    monkeypatch.setattr(lgb.Booster, "dump_model", lambda *_, **__: dump)
    refused(model, reason)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (b"reg:squarederror", b"reg:novel", "unknown link of XGBoost's objective 'reg:novel'"),
        (b"iteration_indptr", b"tree_scales", "field 'tree_scales'"),
        (b"sum_hessian", b"leaf_slopes", "field 'leaf_slopes'"),
    ],
)
def test_what_a_later_xgboost_may_write(monkeypatch, old, new, reason):
    model = xgb.XGBRegressor(**XGB).fit(X, y)
    change(monkeypatch, model.get_booster(), "save_raw", lambda text, _: text.replace(old, new))
    refused(model, reason)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("target", [y + 1e7, y * 1e-9])
def test_rounding_is_no_disagreement(kind, target):
    for model in (
        xgb.XGBRegressor(n_estimators=60, max_depth=2, learning_rate=0.05, n_jobs=1),
        xgb.XGBRegressor(booster="gblinear", n_estimators=3, n_jobs=1),
        make_pipeline(PCA(whiten=True), lm.Ridge()),
        en.GradientBoostingRegressor(n_estimators=2, init=lm.Ridge()),
    ):
        pyomo_nn.load(model.fit(X.astype(kind), target.astype(kind)))


def test_the_check_leaves_no_trace(capfd):
    forest = en.BaggingRegressor(n_estimators=2)
    model = make_pipeline(pre.StandardScaler(copy=False), forest)
    model.fit(pd.DataFrame(X, columns=list("abc")), y)
    forest.set_params(verbose=2, n_jobs=2)
    before = pickle.dumps(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pyomo_nn.load(model)
    assert (caught, pickle.dumps(model), *capfd.readouterr()) == ([], before, "", "")
