"""A table of inputs embeds the network once for each row."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from sklearn.compose import make_column_transformer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pyomo_nn
from pyomo_nn import Network, NetworkBlock
from pyomo_nn.network.naming import renamed
from pyomo_nn.transformations.reading import networks

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(3)
NET = Network.from_layers(
    [(rng.normal(size=(6, 2)), rng.normal(size=6), "relu"), (rng.normal(size=(2, 6)), None, None)]
)
NAMED = renamed(NET, ["dose", "age"], ["effect", "cost"])
AGES = {"ann": -1.0, "bob": 0.5, "cy": 2.0}
BEST = max(
    NET(np.c_[doses, list(AGES.values())])[:, 0].sum()
    for doses in itertools.product(range(-2, 4), repeat=3)
    if sum(doses) == 2
)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.dose = pyo.Var(list(AGES), within=pyo.Integers, bounds=(-2, 3))
    m.budget = pyo.Constraint(expr=sum(m.dose.values()) == 2)
    return m


def frame(m):
    return pd.DataFrame({"age": AGES, "dose": dict(m.dose.items())})


def maximize(m, block):
    m.objective = pyo.Objective(expr=sum(block.outputs[:, 0]), sense=pyo.maximize)
    return m


def solved(m):
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    assert pyomo_nn.solve(m, threads=1).status == "optimal"
    return pyo.value(m.objective)


def rows(inputs, net=NAMED, **options):
    block = NetworkBlock(net, inputs, bounds="interval", **options)
    assert list(block.outputs) == [
        (*(row if isinstance(row, tuple) else [row]), j)
        for row in block.inputs
        for j in range(net.output_size)
    ]
    return {row: " ".join(map(str, items)) for row, items in block.inputs.items()}


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("method", [None, "gdp.bigm", "gdp.hull"])
def test_the_optimum_is_that_of_enumeration(m, copy, method):
    m.nn = NetworkBlock(NAMED, frame(m))
    m = copy(maximize(m, m.nn))
    if method:
        pyo.TransformationFactory(method).apply_to(m)
        pyo.SolverFactory("highs").solve(m)
    assert (pyo.value(m.objective) if method else solved(m)) == pytest.approx(BEST, abs=1e-4)
    assert m.nn.residual() < 1e-5
    assert m.nn.output("cost", "bob") is m.nn.output("cost")["bob"] is m.nn.outputs["bob", 1]
    assert m.nn.outputs["bob", 1].value == pytest.approx(
        NET([m.dose["bob"].value, 0.5])[1], abs=1e-5
    )
    m.nn.outputs["cy", 1].set_value(m.nn.outputs["cy", 1].value + 1, skip_validation=True)
    assert m.nn.residual() == pytest.approx(1, abs=1e-4)


def test_solve_reads_each_row_as_a_network_and_follows_its_inputs(m, monkeypatch):
    found, embedded = [], networks._Reading.embedded
    monkeypatch.setattr(
        networks._Reading, "embedded", lambda *a: found.append(embedded(*a)) or found[-1]
    )
    m.nn = NetworkBlock(NAMED, frame(m))
    solved(maximize(m, m.nn).clone())
    assert len(found) == 3 and None not in found
    m.dose["bob"].setub(9)
    assert list(pyomo_nn.refresh(m)) == ["nn.rows[bob].nn"]
    assert m.nn.outputs["bob", 0] is m.nn.rows["bob"].nn.outputs[0]
    solved(m)
    assert m.nn.residual() < 1e-6


@pytest.mark.parametrize("returned", [False, True])
def test_in_the_rule_of_a_block(m, returned):
    def rule(block, k):
        table = NetworkBlock(NAMED, frame(m))
        return table if returned else block.add_component("nn", table)

    m.b = pyo.Block([0], rule=rule)
    assert solved(maximize(m, m.b[0] if returned else m.b[0].nn)) == pytest.approx(BEST, abs=1e-4)


@pytest.mark.parametrize("method", [None, "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("lead", [-1, 1])
def test_in_a_disjunct(m, method, lead):
    m.z = pyo.Var(bounds=(-100, 100))
    m.treat, m.wait = Disjunct(), Disjunct()
    m.treat.nn = NetworkBlock(NAMED, frame(m))
    m.treat.gain = pyo.Constraint(expr=m.z == sum(m.treat.nn.outputs[:, 0]))
    m.wait.gain = pyo.Constraint(expr=m.z == BEST + lead)
    m.choice = Disjunction(expr=[m.treat, m.wait])
    m.objective = pyo.Objective(expr=m.z, sense=pyo.maximize)
    if method:
        pyo.TransformationFactory(method).apply_to(m)
    assert solved(m) == pytest.approx(BEST + max(lead, 0), abs=1e-4)


def test_the_forms_of_a_table(m):
    expected = {name: f"dose[{name}] {age}" for name, age in AGES.items()}
    table = frame(m)
    assert rows(table) == rows(table.T) == rows(table.to_dict("index")) == expected
    assert rows({"age": AGES, "dose": m.dose}) == rows(table.stack()) == expected
    numbered = dict(enumerate(expected.values()))
    array = table[["dose", "age"]].to_numpy()
    assert rows(array) == rows(array.tolist()) == rows(table.to_dict("records")) == numbered
    assert rows(array.reshape(3, 1, 2)) == rows(iter(row) for row in array) == numbered
    assert rows({"dose": m.dose, "age": 7})["cy"] == "dose[cy] 7"
    assert rows([{"a": 1, "b": 2}, {"b": 4, "a": 3}], NET) == {0: "1 2", 1: "3 4"}


def test_an_indexed_var(m):
    m.x = pyo.Var([1, 2], ["age", "dose"], bounds=(0, 1))
    assert rows(m.x) == rows(m.x[:, :]) == {t: f"x[{t},dose] x[{t},age]" for t in (1, 2)}
    m.y = pyo.Var(["a"], [1, 2], range(2), bounds=(0, 1))
    assert rows(m.y) == {("a", t): f"y[a,{t},0] y[a,{t},1]" for t in (1, 2)}
    m.unordered = pyo.Set(initialize=[1, 2], ordered=False)
    m.good, m.bad = pyo.Var(m.unordered, range(2), bounds=(0, 1)), pyo.Var(range(3), m.unordered)
    assert rows(m.good)[2] == "good[2,0] good[2,1]"
    with pytest.raises(ValueError, match="have no order"):
        rows(m.bad)


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_tuples([("n", 1), ("n", 2), ("s", 1)]),
        pd.date_range("2024-01-01", periods=3),
        pd.Index([2.5, "a", 7]),
        pd.Index([30, 10, 20]),
    ],
)
def test_row_labels(m, index):
    m.nn = NetworkBlock(NAMED, frame(m).set_axis(index))
    m.objective = pyo.Objective(expr=-sum(m.nn.outputs[row, 0] for row in index))
    assert solved(m.clone()) == pytest.approx(-BEST, abs=1e-4)
    assert m.nn.output("effect", index[1]) is m.nn.rows[index[1]].nn.outputs[0]


def test_one_row_is_a_sample_and_a_table(m):
    m.nn = NetworkBlock(NAMED, frame(m).loc[["bob"]])
    for block in (m.nn, m.clone().nn, pickle.loads(pickle.dumps(m)).nn):
        assert list(block.outputs) == [0, 1] and len(block.inputs) == 2
        assert block.outputs["bob", 1] is block.outputs[1] is block.output("cost", "bob")
        assert [y.index() for y in block.outputs[:, 1]] == [1]
    with pytest.raises(KeyError):
        m.nn.outputs["ann", 1]


def test_rows_of_numbers_and_rows_that_share_their_bounds(m):
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.x[2].setub(5)
    points = [[1.0, 2.0], [1, 2], [3, 2], [m.x[0], 1], [m.x[1], 1], [m.x[2], 1], [2 * m.x[0], 1]]
    m.nn = NetworkBlock(NET, points)
    for k, point in enumerate(points):
        assert m.nn.outputs[k, 0].bounds == NetworkBlock(NET, point).outputs[0].bounds
    solved(maximize(m, m.nn))
    assert m.nn.outputs[2, 1].value == pytest.approx(NET([3, 2])[1])


def test_one_hot_groups_by_position_or_by_variable(m):
    m.z = pyo.Var(range(2), range(2), within=pyo.Binary)
    everywhere = NetworkBlock(NET, m.z, one_hot=[[0, 1]])
    assert str(everywhere.rows[1].nn.one_hot[0].expr) == "z[1,0] + z[1,1]  ==  1"
    in_one = NetworkBlock(NET, m.z, one_hot=[m.z[1, :]])
    assert [hasattr(row.nn, "one_hot") for row in in_one.rows.values()] == [False, True]
    with pytest.raises(ValueError, match="no row has all of a one-hot group"):
        NetworkBlock(NET, m.z, one_hot=[m.z[:, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.set_axis(["a", "b", "a"]), "label 'a' is repeated.*reset_index"),
        (lambda t: t.set_axis([1, np.nan, 2]), "label nan is missing"),
        (lambda t: t.assign(age=[1, np.nan, 2]), "^row 'bob': input 1 holds a NaN"),
        (lambda t: t.assign(age=[1, 2, "old"]), "^row 'cy': expected a variable.*'old'"),
        (lambda t: t.assign(height=1), "^row 'ann': the network takes 2 inputs, not 3"),
        (lambda t: {(1, 2), (3, 4)}, "takes 2 inputs, not 4"),
        (lambda t: t.iloc[:0], "takes 2 inputs, not 0"),
        (lambda t: [[1, 2], [3]], "^row 1: the network takes 2 inputs, not 1"),
    ],
)
def test_bad_tables(m, change, message):
    with pytest.raises(ValueError, match=message):
        NetworkBlock(NAMED, change(frame(m)))


@pytest.mark.parametrize("kinds", [["Pt", "Ni", "Pd"], [30, 10, 20]])
def test_categories_by_value_and_by_variable(kinds):
    runs = pd.DataFrame({"kind": kinds * 10, "T": np.linspace(300, 400, 30)})
    columns = make_column_transformer((OneHotEncoder(), ["kind"]), (StandardScaler(), ["T"]))
    fit = make_pipeline(columns, MLPRegressor(hidden_layer_sizes=(5,), max_iter=3, random_state=0))
    net = pyomo_nn.load(fit.fit(runs, np.sin(np.arange(30))))
    m = pyo.ConcreteModel()
    m.T = pyo.Var(range(2), within=pyo.Integers, bounds=(300, 400))
    m.pick = pyo.Var(kinds, within=pyo.Binary)
    # Two rows of two columns have as many entries as the network has inputs.
    given = pd.DataFrame({"T": [m.T[0], 350], "kind": kinds[:2]})
    assert rows(given, net) == {0: "0 0 1 T[0]", 1: "1 0 0 350"}
    assert str(NetworkBlock(net, {"T": 1, "kind": kinds[2]}).inputs) == "(0, 1, 0, 1)"
    assert rows({"T": m.T, "kind": m.pick}, net)[1].endswith(f"pick[{kinds[0]}] T[1]")
    m.nn = NetworkBlock(net, [[kinds[0], m.T[0]], [m.pick, m.T[1]]])
    grid = pd.DataFrame(itertools.product(kinds, range(300, 401)), columns=["kind", "T"])
    predicted = fit.predict(grid)
    best = predicted[:101].max() + predicted.max()
    assert solved(maximize(m, m.nn)) == pytest.approx(best, abs=1e-4)

    for sample in (
        grid[["T", "kind"]],
        grid.to_numpy(),
        grid.to_dict("list"),
        grid[:2],
        grid.iloc[0],
    ):
        actual = net(net._names.encode(sample, net.input_size)).ravel()
        np.testing.assert_allclose(actual, predicted[: len(actual)])
    with pytest.raises(ValueError, match=r"^row 1: column 'kind' has the categories .*, not 'Au'"):
        NetworkBlock(net, given.assign(kind=[kinds[0], "Au"]))
    with pytest.raises(ValueError, match=r"^row 0: column 'kind' takes one of .* not T\[1\]"):
        NetworkBlock(net, given.assign(kind=[m.T[1], kinds[0]]))
    other = renamed(net, ["metal", "heat"], "yield")
    assert other.categories == {"metal": sorted(kinds)} and net.input_names == ["kind", "T"]
    assert rows(given.set_axis(["heat", "metal"], axis=1), other) == rows(given, net)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (["a"], None, "input_names needs 2 names, not 1"),
        (["a", "a"], None, "must be distinct"),
        ([1, 2], None, "must be strings"),
        ({"a", "b"}, None, "in the network's order"),
        (None, "abc", "output_names needs 2 names, not 1"),
    ],
)
def test_bad_names(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        renamed(NET, inputs, outputs)


def test_an_unknown_output_lists_the_known_ones():
    with pytest.raises(KeyError, match=r"no output 'price'; it has \['effect', 'cost'\]"):
        NetworkBlock(NAMED, [0, 0]).output("price")
    with pytest.raises(KeyError, match="give output_names"):
        NetworkBlock(NET, [0, 0]).output("price")
