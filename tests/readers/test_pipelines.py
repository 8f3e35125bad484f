"""The network is the model that was fitted, on its own training rows too."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import xgboost as xgb
from scipy.special import expit
from sklearn import ensemble as en
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline, make_union

import pyomo_nn
from tests.readers.pipelines import Case

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
GRID = rng.integers(0, 5, (200, 3)) * [0.1, 25, 1e-7] + [-0.2, 1e9, 0]
y = np.sin(GRID[:, 0] * 20) + (GRID[:, 1] % 50 == 0) + 2 * (GRID[:, 2] == 0) + 1e7 * GRID[:, 2]
LGB = {"n_estimators": 4, "verbose": -1, "n_jobs": 1, "min_data_per_group": 5}
XGB = {"n_estimators": 4, "n_jobs": 1}
categories_are_stored = pytest.mark.skipif(
    tuple(map(int, xgb.__version__.split(".")[:2])) < (3, 1), reason="needs XGBoost 3.1"
)


def matches(model, table):
    net = pyomo_nn.load(model)
    np.testing.assert_allclose(net(table), model.predict(table).reshape(len(table), -1), 1e-5, 1e-5)
    return net


@pytest.mark.parametrize("seed", [*range(40), 362, 1551, 1850, 1904, 2168, 2766])
def test_a_random_pipeline(seed):
    assert Case(seed).judge(None if 10 <= seed < 40 else "scip") == ("right", "")


@pytest.mark.parametrize(
    "steps",
    [
        [pre.StandardScaler()],
        [pre.MinMaxScaler((-1, 3), clip=True)],
        [pre.RobustScaler(), VarianceThreshold(), pre.PolynomialFeatures(1), pre.MaxAbsScaler()],
        [make_union(pre.StandardScaler(), pre.MaxAbsScaler())],
        [
            make_column_transformer(
                (pre.StandardScaler(), [2, 1]), (pre.MinMaxScaler(), [0])
            ).set_params(transformer_weights={"standardscaler": 0.3})
        ],
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBRegressor(**XGB),
        en.HistGradientBoostingRegressor(max_iter=4, max_bins=3),
        lgb.LGBMRegressor(**LGB, linear_tree=True),
    ],
)
def test_trees_behind_scalers(steps, model):
    matches(clone(make_pipeline(*steps, model)).fit(GRID, y), GRID)


def test_a_cut_behind_a_scaler_is_the_last_float_on_its_side():
    model = make_pipeline(pre.StandardScaler(), xgb.XGBRegressor(**XGB)).fit(GRID[:, :1], y)
    trees = pyomo_nn.load(model)._layer("trees1")
    cuts = trees.cuts_of(0)
    left, right = (model.predict(x[:, None]) for x in (cuts, np.nextafter(cuts, 1)))
    assert len(cuts) == 4 and (left != right).all() and trees.strict.all()


@pytest.mark.parametrize("missing", [np.nan, 0.1])
@pytest.mark.parametrize("scaler", ["passthrough", pre.MaxAbsScaler()])
def test_xgboost_takes_the_zeros_of_a_sparse_matrix_for_missing(scaler, missing):
    columns = make_column_transformer(
        (pre.OneHotEncoder(), [1]), remainder="passthrough", sparse_threshold=1
    )
    model = make_pipeline(columns, scaler, xgb.XGBRegressor(**XGB, missing=missing))
    matches(model.fit(GRID, y), GRID)


@categories_are_stored
@pytest.mark.parametrize("kind", ["int8", "int32", "int64", "str"])
def test_categories_after_early_stopping(kind):
    table = pd.DataFrame({"grade": pd.Series([3, 1, 2] * 9).astype(kind).astype("category")})
    target = np.array([9, 1, 5] * 9)
    model = xgb.XGBRegressor(enable_categorical=True, early_stopping_rounds=2, n_jobs=1)
    model.fit(table, target, eval_set=[(table, (target + 5) / 2)], verbose=False)
    assert list(matches(model, table).categories) == ["grade"]


@pytest.mark.parametrize("kind", ["quantile", "expectile"])
def test_several_quantiles(kind):
    options = {"objective": f"reg:{kind}error", f"{kind}_alpha": [0.45, 0.48, 0.5, 0.52, 0.55]}
    try:
        model = xgb.XGBRegressor(**XGB, **options).fit(GRID, y + rng.normal(size=200))
    except xgb.core.XGBoostError:
        pytest.skip("this XGBoost has no such objective")
    matches(model, GRID)
    margins = pyomo_nn.load(model, drop_final_activation=True)(GRID)
    np.testing.assert_allclose(margins, model.predict(GRID, output_margin=True), atol=1e-5)


@pytest.mark.parametrize("declared", ["auto", ["line", "site"]])
def test_ordered_categories_in_lightgbm(declared):
    grade, site, line, switch = rng.integers(0, [3, 4, 5, 2], (200, 4)).T
    table = pd.DataFrame({"switch": switch, "line": line + 1, "dose": GRID[:, 0]})
    table["grade"] = pd.Categorical.from_codes(grade, [5, 1, 3], ordered=True)
    table["site"] = pd.Categorical.from_codes(site, list("wxyz"))
    target = grade + (site == 2) + (line == 1) + switch
    model = lgb.LGBMRegressor(**LGB).fit(table, target, categorical_feature=declared)
    assert matches(model, table).categories == {"grade": [5, 1, 3], "site": list("wxyz")}


def test_ordered_categories_that_could_be_another_column():
    codes = rng.integers(0, 3, (2, 200))
    table = pd.DataFrame({"count": codes[0], "grade": pd.Categorical(codes[1] + 1, ordered=True)})
    with pytest.raises(ValueError, match="does not record which"):
        pyomo_nn.load(lgb.LGBMRegressor(**LGB).fit(table, y))


def test_the_column_names_that_lightgbm_changes():
    table = pd.DataFrame(GRID, columns=["feed (kg/h)", "1st pressure", "trace %"])
    alone = lgb.LGBMRegressor(**LGB)
    for model in (alone, en.VotingRegressor([("a", alone), ("b", Ridge())])):
        net = matches(model.fit(table, y), table)
        assert (net(table[table.columns[::-1]]) == net(table)).all()


def test_a_lightgbm_forest_gives_the_logit_of_its_probability():
    model = lgb.LGBMClassifier(**LGB, boosting_type="rf", subsample=0.5, subsample_freq=1)
    logits = pyomo_nn.load(model.fit(GRID, y > 3))(GRID)
    np.testing.assert_allclose(expit(logits), model.predict_proba(GRID)[:, 1:])


def test_probabilities_whichever_way_the_solver_fits_them():
    X = rng.normal(size=(60, 3))
    model = LogisticRegression(solver="newton-cholesky").fit(X, X.argmax(axis=1))
    np.testing.assert_allclose(pyomo_nn.load(model, probabilities=True)(X), model.predict_proba(X))


@pytest.mark.parametrize("last", [Ridge(), en.RandomForestRegressor(2)])
def test_dropped_columns_may_hold_anything(last):
    table = pd.DataFrame({"batch": list("abcd"), "dose": [1.0, 2, 3, 4], "gap": [1, np.nan] * 2})
    table["day"] = pd.date_range("2020-01-01", periods=4)
    model = make_pipeline(make_column_transformer((pre.StandardScaler(), ["dose"])), last)
    net = matches(model.fit(table, [2, 4, 5, 9]), table)
    expected = pytest.approx(model.predict(table)[1])
    for row in (table.iloc[1], table.iloc[1].tolist(), table.iloc[1][::-1].to_dict()):
        assert net(row)[0] == expected
    m = pyo.ConcreteModel()
    m.dose = pyo.Var(bounds=(1, 4))
    m.one = pyomo_nn.NetworkBlock(net, {**table.iloc[1], "dose": m.dose})
    m.all = pyomo_nn.NetworkBlock(net, table)
    assert m.one.inputs[1] is m.dose and m.all.inputs[3][1] == 4
    with pytest.raises(ValueError, match="not 'high'"):
        pyomo_nn.NetworkBlock(net, {**table.iloc[1], "dose": "high"})
