"""Bins, encoders, targets on a log scale, isolation forests, and transformers of constants."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn import preprocessing as pre
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, IsolationForest
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline, make_union
from xgboost import XGBRegressor

import pyomo_nn
from tests.readers.optima import TIDY, UGLY, assert_optimum, block_on, data

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The current default behavior"
)

X, Y = data(TIDY)
BINNED = {
    "one-hot": [pre.KBinsDiscretizer(4), Ridge()],
    "crossed": [
        pre.StandardScaler(),
        make_union(pre.Binarizer(), pre.KBinsDiscretizer(3, encode="ordinal")),
        pre.PolynomialFeatures(2),
        Ridge(),
    ],
    "sparse": [pre.KBinsDiscretizer(4), XGBRegressor(n_estimators=2, max_depth=2, n_jobs=1)],
    "forest": [
        pre.KBinsDiscretizer(5, encode="ordinal", dtype=np.float32),
        ExtraTreesRegressor(2, max_depth=3, random_state=0),
    ],
}


@pytest.mark.parametrize("box", [TIDY, UGLY], ids=["tidy", "ugly"])
@pytest.mark.parametrize("name", BINNED)
def test_bins(name, box):
    model = make_pipeline(*BINNED[name]).fit(*data(box))
    assert_optimum(pyomo_nn.load(model), model.predict, box)


@pytest.mark.parametrize(
    "step", [pre.Binarizer(threshold=3), pre.KBinsDiscretizer(4, strategy="uniform")], ids=str
)
def test_an_edge_is_on_the_side_that_the_transformer_gives_it(step):
    rows = np.indices((5, 5)).reshape(2, -1).T + 1.0
    model = make_pipeline(step, Ridge()).fit(rows, rows @ [1, -2])
    net = pyomo_nn.load(model)
    for near in (rows, np.nextafter(rows, 0), np.nextafter(rows, 9)):
        np.testing.assert_allclose(net(near)[:, 0], model.predict(near))
    assert_optimum(net, model.predict, TIDY, steps=5, within=pyo.Integers)

    m = block_on(net, TIDY)
    m.on_the_edge = pyo.Constraint(expr=m.x[0] + m.x[1] == 6)
    m.alike = pyo.Constraint(expr=m.x[0] == m.x[1])
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    pyo.TransformationFactory("gdp.tight_bigm").apply_to(m)
    assert pyomo_nn.solve(m).objective == pytest.approx(model.predict([[3, 3]])[0])


def test_a_target_encoder():
    table = pd.DataFrame({"shop": list("abc") * 10, "price": X[:, 0]})
    columns = make_column_transformer((pre.TargetEncoder(), ["shop"]), remainder="passthrough")
    model = make_pipeline(columns, pre.PolynomialFeatures(), Ridge()).fit(table, Y)
    m = pyo.ConcreteModel()
    m.shop, m.price = pyo.Var(list("abc"), within=pyo.Binary), pyo.Var(bounds=(1, 5))
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), inputs={"shop": m.shop, "price": m.price})
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    grid = pd.DataFrame({"shop": list("abc") * 401, "price": np.linspace(1, 5, 401).repeat(3)})
    best = pyomo_nn.solve(m).objective
    assert best == pytest.approx(model.predict(grid).min(), abs=1e-3)
    answer = {"shop": [max("abc", key=lambda k: m.shop[k].value)], "price": [m.price.value]}
    assert best == pytest.approx(model.predict(pd.DataFrame(answer))[0])


@pytest.mark.parametrize(("log", "exp"), [(np.log, np.exp), (np.log1p, np.expm1)])
def test_a_target_on_a_log_scale(log, exp):
    scale = make_pipeline(pre.FunctionTransformer(log, exp), pre.StandardScaler())
    model = TransformedTargetRegressor(Ridge(), transformer=scale).fit(X, Y)
    assert_optimum(pyomo_nn.load(model), model.predict, TIDY)
    net = pyomo_nn.load(model, drop_final_activation=True)
    np.testing.assert_allclose(net(X)[:, 0], log(model.predict(X)))


@pytest.mark.parametrize("options", [{}, {"max_features": 1, "contamination": 0.2}])
def test_an_isolation_forest(options):
    forest = IsolationForest(n_estimators=3, max_samples=8, random_state=0, **options)
    model = make_pipeline(pre.StandardScaler(), forest).fit(data(UGLY)[0])
    assert_optimum(pyomo_nn.load(model), model.decision_function, UGLY)
    rows, linear = data(UGLY, seed=1)[0], pyomo_nn.load(model, drop_final_activation=True)
    clear = abs(model.decision_function(rows)) > 1e-12
    assert (np.sign(linear(rows)[:, 0]) == model.predict(rows))[clear].all()


def ratio(table):
    return (table["a"] / table["b"]).to_frame()


@pytest.mark.parametrize(
    "step",
    [
        pre.PowerTransformer("box-cox"),
        pre.SplineTransformer(sparse_output=True),
        pre.FunctionTransformer(np.log),
        pre.FunctionTransformer(ratio),
        KMeans(2, n_init=1, random_state=0),
    ],
    ids=lambda step: type(step).__name__,
)
def test_any_transformer_on_constants(step):
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "dose": X[::-1, 0]})
    columns = make_column_transformer((step, ["a", "b"]), remainder="passthrough")
    mlp = MLPRegressor(hidden_layer_sizes=(4,), solver="lbfgs", max_iter=20, random_state=0)
    model = make_pipeline(columns, mlp).fit(table, Y)
    net = pickle.loads(pickle.dumps(pyomo_nn.load(model)))
    m = pyo.ConcreteModel()
    m.dose = pyo.Var(bounds=(1, 5))
    m.nn = pyomo_nn.NetworkBlock(net, inputs=[2.5, 4, m.dose])
    assert m.nn._embedding.count_neurons() is not None
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    pyo.TransformationFactory("gdp.tight_bigm").apply_to(m)
    best = pyomo_nn.solve(m).objective
    doses = pd.DataFrame({"a": 2.5, "b": 4, "dose": [m.dose.value, *np.linspace(1, 5, 401)]})
    assert best == pytest.approx(model.predict(doses)[0])
    assert best <= model.predict(doses).min() + 1e-4
    with pytest.raises(ValueError, match=f"^{type(step).__name__} .*give numbers, not variables"):
        pyomo_nn.NetworkBlock(net, inputs=[m.dose, 4, m.dose])


def test_a_transformer_that_has_no_value():
    net = pyomo_nn.load(make_pipeline(pre.FunctionTransformer(np.log), Ridge()).fit(X, Y))
    with pytest.raises(ValueError, match=r"no value at \[-1.0, 2.0\]"):
        pyomo_nn.NetworkBlock(net, inputs=[-1, 2])
    centred = pre.FunctionTransformer(lambda rows: rows - rows.mean(axis=0))
    with pytest.raises(ValueError, match="depends on the other rows"):
        pyomo_nn.load(make_pipeline(centred, Ridge()).fit(X, Y))
