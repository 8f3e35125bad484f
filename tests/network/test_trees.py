"""Optima over trees equal those of enumeration, and the framework agrees at the answer."""

import itertools
import pickle

import lightgbm as lgb
import numpy as np
import pyomo.environ as pyo
import pytest
import xgboost as xgb
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from sklearn import ensemble as en
from sklearn.compose import make_column_transformer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, OrdinalEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import pyomo_nn
from pyomo_nn import NetworkBlock, load

pytestmark = pytest.mark.filterwarnings("ignore")

OURS = ["gdp.tight_bigm", "gdp.sharp", "gdp.ideal_nonextended", "gdp.cayley"]
FEW = {"n_estimators": 4, "max_depth": 3, "random_state": 0}
LGB = {**FEW, "verbose": -1, "min_child_samples": 3, "learning_rate": 0.5, "n_jobs": 1}
KINDS = {
    "forest": lambda: en.RandomForestRegressor(**FEW),
    "boosting": lambda: en.GradientBoostingRegressor(**FEW, learning_rate=0.5),
    "histogram": lambda: en.HistGradientBoostingRegressor(max_iter=3, max_depth=3, learning_rate=1),
    "lightgbm": lambda: lgb.LGBMRegressor(**LGB),
    "xgboost": lambda: xgb.XGBRegressor(**FEW, n_jobs=1),
}
# Whole numbers from 0 to 10, so every threshold is a multiple of a half.
X = np.random.default_rng(0).integers(0, 11, (150, 2)).astype(float)
y = np.sin(X[:, 0]) * X[:, 1] / 3 + np.cos(X[:, 1])
# A point on each possible threshold, and one close to either side of it.
AXIS = np.unique(np.clip(np.add.outer(np.arange(21) / 2, [-2e-4, 0, 2e-4]), 0, 10))
GRID = np.array(list(itertools.product(AXIS, AXIS)))
TILT = np.array([0.05, -0.03])  # pushes the answer against thresholds


def build(model, low=0, high=10, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(low, high), **options)
    m.nn = NetworkBlock(load(model), m.x)
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return m


def solve(m, name="gdp.bigm"):
    if name:
        pyo.TransformationFactory(name).apply_to(m)
    if name in OURS:
        assert pyomo_nn.solve(m).status == "optimal"
    else:
        pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.objective)


def predicted(model, m):
    return model.predict(np.array([[variable.value for variable in m.x.values()]]))[0]


@pytest.mark.parametrize("name", [*OURS, "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("kind", [*KINDS, "linear trees"])
def test_the_optimum_is_that_of_a_grid(kind, name):
    model = KINDS[kind]() if kind in KINDS else lgb.LGBMRegressor(**LGB, linear_tree=True)
    m = build(model.fit(X, y))
    m.side = pyo.Constraint(expr=m.x[0] - m.x[1] >= 1)
    m.objective.expr += TILT @ list(m.x.values())
    allowed = GRID[GRID[:, 0] - GRID[:, 1] >= 1 - 1e-9]
    best = (model.predict(allowed) + allowed @ TILT).max()
    assert solve(m, name) == pytest.approx(best, abs=1e-3)
    assert m.nn.outputs[0].value == pytest.approx(predicted(model, m), abs=1e-5)
    assert m.nn.residual() < 1e-5


@pytest.mark.parametrize("name", ["gdp.tight_bigm", "gdp.bigm"])
@pytest.mark.parametrize(
    ("unit", "offset"), [(1e6, 0), (1e-6, 0), (1e-3, 0), (1, 1e3), (1e3, -1e6)]
)
@pytest.mark.parametrize("kind", ["forest", "lightgbm", "xgboost", "scaled"])
def test_ugly_units(kind, unit, offset, name):
    model = KINDS[kind]() if kind in KINDS else make_pipeline(StandardScaler(), KINDS["xgboost"]())
    size = 1 if "xgboost" in kind or kind == "scaled" else unit
    m = build(model.fit(X * unit + offset, y * size), offset, offset + 10 * unit)
    m.objective.expr = m.nn.outputs[0] / size + TILT @ [(v - offset) / unit for v in m.x.values()]
    best = (model.predict(GRID * unit + offset) / size + GRID @ TILT).max()
    assert solve(m, name) == pytest.approx(best, abs=1e-3)
    assert m.nn.outputs[0].value == pytest.approx(predicted(model, m), abs=1e-5 * size)


@pytest.mark.parametrize("kind", ["forest", "xgboost"])
def test_integers_reach_every_value_even_in_a_sum(kind):
    model = make_pipeline(MinMaxScaler(), KINDS[kind]()).fit(X, y)
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), bounds=(0, 3), within=pyo.Integers)
    m.b = pyo.Var(within=pyo.Binary)
    m.nn = NetworkBlock(load(model), [m.n[0] + 2 * m.n[1], 3 + 5 * m.b])
    m.objective = pyo.Objective(expr=m.nn.outputs[0])
    m.first, m.second = pyo.Param(mutable=True, default=0), pyo.Param(mutable=True, default=0)
    m.pin = pyo.Constraint(expr=m.n[0] + 2 * m.n[1] + 10 * m.b == m.first + 10 * m.second)
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    for m.first.value, m.second.value in itertools.product(range(10), range(2)):
        expected = model.predict([[m.first.value, 3 + 5 * m.second.value]])[0]
        assert solve(m, None) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["forest", "lightgbm", "xgboost"])
def test_inputs_fixed_on_and_beside_thresholds(kind):
    model = KINDS[kind]().fit(X, y)
    points = np.array(
        [[k / 2 + off, (k + 7) % 20 / 2] for k in range(2, 20, 3) for off in (0, -1e-5)]
    )
    late = build(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(late)
    for k, (point, expected) in enumerate(zip(points, model.predict(points), strict=True)):
        models = {None: late} | ({OURS[k % 4]: build(model)} if k % 5 == 0 else {})
        for name, m in models.items():
            for variable, value in zip(m.x.values(), point.tolist(), strict=True):
                variable.fix(value)
            m.objective.sense = (pyo.maximize, pyo.minimize)[k // 2 % 2]
            assert solve(m, name) == pytest.approx(expected, abs=1e-5)
        constant = NetworkBlock(load(model), point)
        assert constant.outputs[0].bounds == pytest.approx((expected, expected), abs=1e-5)


@pytest.mark.parametrize(
    ("low", "high", "values"), [(1, 2, [0, 1]), (0, 1, [0, 0]), (2, 3, [1, 1])]
)
def test_a_bound_on_a_threshold(low, high, values):
    model = DecisionTreeRegressor().fit([[0, 0], [2, 0]], [0, 1])
    for sense, expected in zip((pyo.minimize, pyo.maximize), values, strict=True):
        m = build(model, low, high)
        m.objective.sense = sense
        assert solve(m) == pytest.approx(expected) == predicted(model, m)
        assert len(list(m.component_data_objects(Disjunction))) == 2 * (values == [0, 1])


@pytest.mark.parametrize("name", ["gdp.tight_bigm", "gdp.hull"])
def test_an_interval_thinner_than_the_margins_stays(name):
    model = DecisionTreeRegressor().fit([[5 - 1e-4, 0], [5, 0], [5 + 1e-4, 0]], [0, 1, 0])
    m = build(model)
    assert solve(m, name) == pytest.approx(1) == predicted(model, m)


@pytest.mark.parametrize("name", ["gdp.tight_bigm", "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("low", [0, -3.3])
def test_zero_as_missing(low, name):
    data = X - 3
    model = lgb.LGBMRegressor(**LGB, zero_as_missing=True).fit(data, y + 9 * (data[:, 0] == 0))
    m = build(model, low, 7)
    m.objective.expr += TILT @ list(m.x.values())
    m = m.clone()
    solve(m, name)
    assert m.x[0].value == pytest.approx(0, abs=1e-9)
    assert pyomo_nn.solve(m, "highs").status == "optimal"
    assert m.x[0].value == 0
    assert m.nn.outputs[0].value == pytest.approx(predicted(model, m))


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("encoder", [OneHotEncoder(sparse_output=False), OrdinalEncoder()])
def test_categories_need_no_disjunction_of_their_own(encoder, binary):
    columns = make_column_transformer((encoder, [0]), remainder="passthrough")
    model = make_pipeline(columns, KINDS["xgboost"]()).fit(X, y)
    m = pyo.ConcreteModel()
    m.pick, m.x = pyo.Var(range(11), within=pyo.Binary), pyo.Var(bounds=(0, 10))
    picks = [v if binary else 1 - v for v in m.pick.values()]
    m.nn = NetworkBlock(load(model), [picks, m.x])
    assert len(m.nn.trees1.feature) == 1
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    m.tried = pyo.ConstraintList()
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    for best in sorted(model.predict([[k, x] for x in AXIS]).max() for k in range(11))[::-1]:
        assert solve(m, None) == pytest.approx(best, abs=1e-5)
        m.tried.add(max(picks, key=pyo.value) == 0)


@pytest.mark.parametrize("name", [*OURS, "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("bonus", [-9, 9])
def test_a_tree_in_a_disjunct_beside_a_network(name, bonus):
    model = KINDS["boosting"]().fit(X, y)
    net = pyomo_nn.Network.from_layers(
        [([[1, -1], [1, 1]], [0, -9], "relu"), ([[-1, -1]], [0], None)]
    )
    m = pyo.ConcreteModel()
    m.x, m.gain = pyo.Var(range(2), bounds=(0, 10)), pyo.Var(bounds=(-20, 20))
    m.net, m.on, m.off = NetworkBlock(net, m.x), Disjunct(), Disjunct()
    m.on.nn = NetworkBlock(load(model), m.x)
    m.on.link = pyo.Constraint(expr=m.gain == m.on.nn.outputs[0] + bonus)
    m.off.link = pyo.Constraint(expr=m.gain == 0)
    m.either = Disjunction(expr=[m.on, m.off])
    m.objective = pyo.Objective(expr=m.gain + m.net.outputs[0], sense=pyo.maximize)
    best = (np.maximum(model.predict(GRID) + bonus, 0) + net(GRID)[:, 0]).max()
    assert solve(m, name) == pytest.approx(best, abs=1e-3)
    assert m.on.indicator_var.value == (bonus > 0)


@pytest.mark.parametrize("bounds", ["auto", "lp"])
def test_trees_and_neurons_in_one_block(bounds):
    mlp = MLPRegressor(hidden_layer_sizes=(3, 2), max_iter=30, random_state=0)
    members = [("trees", make_pipeline(MinMaxScaler(clip=True), KINDS["forest"]())), ("mlp", mlp)]
    model = en.StackingRegressor(members, mlp, cv=2, passthrough=True).fit(X, y)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-1, 11))
    m.nn = NetworkBlock(load(model), m.x, bounds=bounds)
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert solve(m, "gdp.ideal_nonextended") >= model.predict(GRID * 1.2 - 1).max() - 1e-3
    assert m.nn.outputs[0].value == pytest.approx(predicted(model, m), abs=1e-5)


def test_copies_follow_their_own_variables():
    model = KINDS["xgboost"]().fit(X, y)
    m = build(model)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.x.fix(5)
        assert solve(copy, "gdp.sharp") == pytest.approx(model.predict([[5, 5]])[0], abs=1e-5)
    assert solve(m) == pytest.approx(model.predict(GRID).max(), abs=1e-5)


@pytest.mark.parametrize("name", OURS)
def test_inputs_may_be_fixed_and_freed_after_a_transformation(name):
    model = KINDS["xgboost"]().fit(X, y)
    m = build(model)
    pyo.TransformationFactory(name).apply_to(m)
    for value in (2, 8):
        m.x.fix(value)
        expected = model.predict([[value, value]])[0]
        assert pyomo_nn.solve(m).objective == pytest.approx(expected, abs=1e-5)
    m.x.unfix()
    assert pyomo_nn.solve(m).objective == pytest.approx(model.predict(GRID).max(), abs=1e-5)


def test_a_block_without_one_of_its_rows_is_refused():
    m = build(KINDS["forest"]().fit(X, y))
    next(iter(m.nn.trees1.split.values())).deactivate()
    with pytest.raises(GDP_Error, match="stale"):
        solve(m, "gdp.tight_bigm")


def test_an_integer_plus_a_parameter():
    model = xgb.XGBRegressor(**FEW, n_jobs=1).fit(X, X[:, 0])
    m = pyo.ConcreteModel()
    m.n, m.shift = pyo.Var(bounds=(0, 8), within=pyo.Integers), pyo.Param(mutable=True, default=1)
    m.nn = NetworkBlock(load(model), [m.n + m.shift, 0])
    m.pin, m.objective = pyo.Constraint(expr=m.n == 4), pyo.Objective(expr=m.nn.outputs[0])
    assert solve(m, "gdp.tight_bigm") == pytest.approx(model.predict([[5, 0]])[0])
    m.n.setub(7)
    m.shift = 1.5
    assert "no longer an integer" in pyomo_nn.refresh(m)["nn"]
    assert pyomo_nn.solve(m).objective == pytest.approx(model.predict([[5.5, 0]])[0])


@pytest.mark.parametrize(
    "solver", ["highs", "appsi_highs", "scip_direct", "gurobi_direct", "cplex_direct"]
)
def test_one_solver_object_follows_the_fixed_inputs(solver):
    model = KINDS["xgboost"]().fit(X, y)
    m, solver = build(model), pyo.SolverFactory(solver)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    for value in (2, 8 - 1e-5, 8, None):
        m.x.unfix() if value is None else m.x.fix(value)
        solver.solve(m)
        assert m.nn.outputs[0].value == pytest.approx(predicted(model, m), abs=1e-5)


def test_class_shares():
    model = en.ExtraTreesClassifier(**FEW).fit(X, np.digitize(y, [-1, 1]))
    m = build(model)
    m.rare = pyo.Constraint(expr=m.nn.outputs[1] <= 0.4)
    shares = model.predict_proba(np.random.default_rng(0).uniform(0, 10, (50_000, 2)))
    assert solve(m, "gdp.sharp") == pytest.approx(shares[shares[:, 1] <= 0.4, 0].max())
    assert m.nn.residual() < 1e-6


def test_compare():
    model = KINDS["forest"]().fit(X, y)
    table = pyomo_nn.compare(build(model), ["gdp.bigm", "gdp.ideal_nonextended"])
    assert [row["objective"] for row in table.to_records()] == pytest.approx(
        [model.predict(GRID).max()] * 2
    )


def test_what_takes_only_neurons_says_so():
    net = load(en.RandomForestClassifier(**FEW).fit(X, y > 0))
    with pytest.raises(ValueError, match=r"verify takes only .* not trees"):
        pyomo_nn.verify(net, x=[1, 1], label=0, radius=1)
    with pytest.raises(ValueError, match=r"plots\.network takes only .* not trees"):
        pyomo_nn.plots.network(net, 0, 10)
