import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from pyomo_nn import Network, NetworkBlock, load
from tests.readers.exports import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(0)
RUNS = pd.DataFrame(
    {
        "T": rng.uniform(300, 400, 30),
        "cat": ["Pt", "Ni", "Pd"] * 10,
        "feed rate": rng.uniform(1, 10, 30),
    }
)
YIELD = rng.normal(size=30)


def mlp():
    return MLPRegressor(hidden_layer_sizes=(4,), max_iter=3, random_state=0)


def pipeline(numbers=("feed rate", "T"), categories=("cat",)):
    steps = [("c", OneHotEncoder(), list(categories)), ("n", StandardScaler(), list(numbers))]
    return make_pipeline(ColumnTransformer(steps), mlp())


@pytest.fixture(scope="module")
def fit():
    return pipeline().fit(RUNS, YIELD)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.T, m.F = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(1, 10))
    m.cat = pyo.Var(["Pt", "Ni", "Pd"], within=pyo.Binary)
    return m


def order(net, inputs, **options):
    return " ".join(map(str, NetworkBlock(net, inputs, bounds="interval", **options).inputs))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        lambda model: make_pipeline("passthrough", model),
        lambda model: TransformedTargetRegressor(make_pipeline("passthrough", model)),
        lambda model: GridSearchCV(model, {"mlpregressor__alpha": [0.1]}, cv=2),
    ],
)
def test_names_and_categories_are_kept(wrap):
    net = pickle.loads(pickle.dumps(load(wrap(pipeline()).fit(RUNS, YIELD))))
    assert net.input_names == ["T", "cat", "feed rate"]
    assert net.categories == {"cat": ["Ni", "Pd", "Pt"]}


def test_a_model_without_names_has_none():
    numbers = RUNS[["T", "feed rate"]].to_numpy()
    fit = mlp().fit(numbers, YIELD)
    for source in (fit, to_onnx(fit, numbers[:1]), Network.from_layers([([[1]], [0], None)])):
        assert load(source).input_names is None and load(source).categories == {}


@pytest.mark.parametrize(
    "inputs",
    [
        lambda m: [m.T, m.cat, m.F],
        lambda m: iter([m.T, [dict(m.cat.items())], m.F]),
        lambda m: [m.T, pd.Series(dict(m.cat.items())), m.F],
        lambda m: [m.T, m.cat[:], m.F],
        lambda m: [m.T, m.cat["Ni"], m.cat["Pd"], m.cat["Pt"], m.F],
        lambda m: [{"cat": m.cat, "T": m.T}, m.F],
        lambda m: {"feed rate": m.F, "cat": m.cat, "T": m.T},
        lambda m: {"T": m.T, "catalyst": m.cat, "F": m.F},
        lambda m: {"feed rate": m.F, "T": m.T, **dict(m.cat.items())},
        lambda m: pd.Series({"feed rate": m.F, "cat": dict(m.cat.items()), "T": m.T}),
        lambda m: pd.DataFrame({"x": {"feed rate": m.F, "T": m.T, **dict(m.cat.items())}}),
        lambda m: pd.DataFrame(
            [{"feed rate": m.F, "T": m.T} | {f"cat_{k}": z for k, z in m.cat.items()}]
        ),
    ],
)
def test_labelled_inputs_find_their_places(fit, m, inputs):
    assert order(load(fit), inputs(m)) == "T cat[Ni] cat[Pd] cat[Pt] F"


@pytest.mark.parametrize("exported", [False, True])
def test_the_optimum_is_what_the_model_predicts(fit, m, exported):
    sample = RUNS[:1].astype({"T": np.float32, "feed rate": np.float32, "cat": object})
    net = load(to_onnx(fit, sample) if exported else fit)
    m.nn = NetworkBlock(net, {"feed rate": m.F, "T": m.T, "cat": m.cat})
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    chosen = max(m.cat, key=lambda k: m.cat[k].value)
    best = pd.DataFrame({"T": [m.T.value], "cat": [chosen], "feed rate": [m.F.value]})
    assert m.goal() == pytest.approx(fit.predict(best)[0], abs=1e-5)
    assert m.goal() >= fit.predict(RUNS).max() - 1e-5


def test_a_var_indexed_by_the_names(m):
    net = load(mlp().fit(RUNS[["T", "feed rate"]], YIELD))
    m.names = pyo.Set(initialize=["feed rate", "T"], ordered=False)
    m.x = pyo.Var(m.names, bounds=(0, 1))
    m.hourly = pyo.Var([0, 1], ["feed rate", "T"], bounds=(0, 1))
    m.other = pyo.Var(["b", "a"], bounds=(0, 1))
    assert order(net, m.x) == "x[T] x[feed rate]"
    assert order(net, m.hourly[1, :]) == "hourly[1,T] hourly[1,feed rate]"
    assert order(net, m.other) == "other[b] other[a]"


def test_the_forward_pass_matches_names_too():
    table = RUNS[["T", "feed rate"]]
    fit = mlp().fit(table, YIELD)
    net, swapped, expected = load(fit), table[["feed rate", "T"]], fit.predict(table)
    assert net(swapped)[:, 0] == pytest.approx(expected)
    assert net(swapped.to_dict("list"))[:, 0] == pytest.approx(expected)
    assert net(swapped.iloc[0]) == net(dict(swapped.iloc[0])) == pytest.approx(expected[:1])


def test_integer_categories_without_column_names(m):
    table = np.column_stack([RUNS["T"], RUNS["feed rate"], np.arange(30) % 3])
    net = load(pipeline([0, 1], [2]).fit(table, YIELD))
    assert net.input_names is None and net.categories == {2: [0, 1, 2]}
    m.x, m.flat = pyo.Var([1, 0], bounds=(0, 1)), pyo.Var(range(5), bounds=(0, 1))
    m.z, m.shifted = pyo.Var([2, 0, 1], bounds=(0, 1)), pyo.Var([1, 2, 3], bounds=(0, 1))
    assert order(net, [m.x, m.z]) == "x[1] x[0] z[0] z[1] z[2]"
    assert order(net, m.flat) == "flat[0] flat[1] flat[2] flat[3] flat[4]"
    with pytest.raises(ValueError, match=r"\[1, 2, 3\].*\[0.0, 1.0, 2.0\]"):
        order(net, [m.x, m.shifted])


def test_two_columns_with_the_same_categories(m):
    table = RUNS.assign(second=RUNS["cat"][::-1].to_numpy())[["cat", "second"]]
    net = load(make_pipeline(OneHotEncoder(), mlp()).fit(table, YIELD))
    m.z = pyo.Var(["Pd", "Pt", "Ni"], within=pyo.Binary)
    expected = "cat[Ni] cat[Pd] cat[Pt] z[Ni] z[Pd] z[Pt]"
    assert order(net, [m.cat, m.z]) == order(net, {"second": m.z, "cat": m.cat}) == expected


@pytest.mark.parametrize("one_hot", [lambda m: [[1, 2, 3]], lambda m: [m.cat]])
def test_one_hot_positions_are_the_networks(fit, m, one_hot):
    m.nn = NetworkBlock(load(fit), {"cat": m.cat, "T": m.T, "feed rate": m.F}, one_hot=one_hot(m))
    assert set(map(str, m.nn.one_hot[0].body.args)) == set(map(str, m.cat.values()))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda m: {"F": m.F, "cat": m.cat, "T": m.T}, r"\['F', 'cat', 'T'\].*'feed rate'\]"),
        (lambda m: [m.T, {"Pt": 1, "Ni": 0, "pd": 0}, m.F], r"'pd'\].*\['Ni', 'Pd', 'Pt'\]"),
        (lambda m: [m.cat, m.T, m.F], "'Pt' stands in another place"),
        (lambda m: {"T": m.cat, "cat": m.T, "feed rate": m.F}, "'T' stands in another place"),
        (lambda m: {"T": m.T, "cat": m.cat}, "takes 5 inputs, not 4; it has the columns"),
    ],
)
def test_a_partial_match_lists_both_sides(fit, m, inputs, message):
    with pytest.raises(ValueError, match=message):
        m.nn = NetworkBlock(load(fit), inputs(m))
    assert not hasattr(m, "nn")
