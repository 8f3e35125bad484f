import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_nn import Network, NetworkBlock, explain, maximum, relu
from pyomo_nn.network import embedding

HINGE = Network.from_layers([([[1, 1]], [-1.5], "relu")])


def embedded(net, lower=-1, upper=1, **options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(net.input_size), bounds=(lower, upper))
    m.nn = NetworkBlock(net, inputs=m.x, **options)
    m.obj = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return m


def optimum(m, transformation="gdp.bigm"):
    pyo.TransformationFactory(transformation).apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0}))
    return pyo.value(m.obj)


def disjunctions(m):
    return list(m.component_data_objects(Disjunction))


@pytest.mark.parametrize(("name", "bounds"), [("gdp.bigm", "interval"), ("gdp.hull", "lp")])
def test_optima_match_an_independent_mip(random_network, true_range, kind, name, bounds):
    net = random_network(kind, seed=3, width=3)
    expected = true_range(net, -np.ones(3), np.ones(3), net._output, 0)
    for sense, end in zip((pyo.minimize, pyo.maximize), expected, strict=True):
        m = embedded(net, bounds=bounds)
        m.obj.sense = sense
        assert optimum(m, name) == pytest.approx(end, abs=1e-4)
        assert m.nn.residual() < 1e-4


@pytest.mark.parametrize("fill", [0, 1e9])
def test_fixing_the_inputs_gives_the_forward_pass(random_network, kind, fill, monkeypatch):
    monkeypatch.setattr(embedding, "MAX_FILL", fill)
    for seed, sense in enumerate((pyo.minimize, pyo.maximize)):
        net, point = random_network(kind, seed, width=6), [0.5, 0.0, 0.2]
        m = embedded(net, 0, 0.5)
        m.obj.sense = sense
        m.at = pyo.Constraint(range(3), rule=lambda m, i, point=point: m.x[i] == point[i])
        optimum(m)
        assert [y.value for y in m.nn.outputs.values()] == pytest.approx(net(point), abs=1e-5)


def test_gdpopt_solves_the_block(random_network, true_range):
    net = random_network("relu", seed=1, width=2)
    m = embedded(net)
    assert disjunctions(m)
    pyo.SolverFactory("gdpopt.enumerate").solve(m, mip_solver="appsi_highs")
    expected = true_range(net, -np.ones(3), np.ones(3), net._output, 0)[1]
    assert pyo.value(m.obj) == pytest.approx(expected, abs=1e-5)


def test_a_relu_reads_as_on_paper():
    m = embedded(HINGE, 0, 1)
    layer = m.nn.relu1
    assert layer.choice[0].disjuncts == [layer.off[0], layer.on[0]]
    assert str(layer.on[0].output.expr) == "nn.relu1.y[0]  ==  (x[0] + x[1] - 1.5)"
    assert str(layer.off[0].output.expr) == "nn.relu1.y[0]  ==  0.0"
    assert layer.off[0].range.body is layer.f[0] is layer.on[0].output.expr.args[1]
    assert (layer.off[0].range.lb, layer.off[0].range.ub) == pytest.approx((-1.5, 0))
    assert layer.y[0].bounds == m.nn.outputs[0].bounds == pytest.approx((0, 0.5))
    assert m.nn.inputs[1] is m.x[1]


def test_stable_and_unread_neurons_get_no_disjunction():
    hidden = (np.ones((4, 1)), [5, -5, 0, 0], "relu")
    m = embedded(Network.from_layers([hidden, ([[1, 1, 1, 0]], [0], None)]))
    assert [d.name for d in disjunctions(m)] == ["nn.relu1.choice[2]"]
    assert optimum(m) == pytest.approx(7)


def test_a_stable_neuron_gets_a_variable_where_substitution_would_fill_in():
    narrow, wide = (np.ones((1, 30)), [40], "relu"), (np.ones((30, 1)), np.zeros(30), None)
    m = embedded(Network.from_layers([narrow, wide]))
    assert m.nn.relu1.definition[0].expr.args[0] is m.nn.relu1.y[0]
    assert optimum(m) == pytest.approx(70)


def test_inputs_may_be_nested_expressions_and_numbers(random_network):
    net, m = random_network("dag", inputs=4), pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-1, 1))
    m.twice = pyo.Expression(expr=2 * m.a - m.b + 1)
    m.nn = NetworkBlock(
        net, inputs=[np.array([m.b, m.twice], dtype=object), [np.float32(0.5), m.b]]
    )
    m.obj = pyo.Objective(expr=m.nn.outputs[1])
    best = optimum(m)
    a, b = m.a.value, m.b.value
    assert best == pytest.approx(net([b, 2 * a - b + 1, 0.5, b])[1], abs=1e-5)
    a, b = np.random.default_rng(0).uniform([0, -1], 1, (500, 2)).T
    assert best <= net(np.column_stack([b, 2 * a - b + 1, 0 * a + 0.5, b]))[:, 1].min() + 1e-6
    assert m.nn._stale_reason() is None and m.nn.residual() < 1e-5


def test_constant_inputs_give_constant_outputs(random_network, kind):
    net, m = random_network(kind), pyo.ConcreteModel()
    m.nn = NetworkBlock(net, inputs=np.array([0.3, 0, -1]))
    m.obj = pyo.Objective(expr=m.nn.outputs[0])
    assert not disjunctions(m)
    assert optimum(m) == pytest.approx(net([0.3, 0, -1])[0])
    assert m.nn.residual() < 1e-9


def test_a_fixed_input_keeps_its_bounds_or_else_counts_as_its_value():
    m = pyo.ConcreteModel()
    m.bounded, m.free = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.bounded.fix(0)
    m.free.fix(1)
    m.nn = NetworkBlock(HINGE, inputs=[2 * m.bounded, m.free])
    m.obj = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert m.bounded.fixed and optimum(m.clone()) == pytest.approx(0)
    m.bounded.unfix()
    assert m.nn._stale_reason() is None and optimum(m.clone()) == pytest.approx(1.5)
    m.free.fix(2)
    assert "free has gone from [1, 1] to [2, 2]" in m.nn._stale_reason()
    m.free.unfix()
    assert "input's expression, or what bounds it" in m.nn._stale_reason()


def test_a_block_is_stale_once_its_inputs_can_leave_their_range():
    m = pyo.ConcreteModel()
    m.top, m.gain = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=2)
    m.x = pyo.Var(range(2), bounds=(0, m.top))
    m.nn = NetworkBlock(HINGE, inputs=[m.x[0], m.gain * m.x[1]])
    m.obj = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    m.top, m.gain = 0.9, 1
    assert m.nn._stale_reason() is None and optimum(m.clone()) == pytest.approx(0.3)
    m.gain = 3
    assert "gain*x[1]" in m.nn._stale_reason()
    m.top, m.gain = 1.5, 1
    assert "x[0] has gone from [0, 1] to [0, 1.5]" in m.nn._stale_reason()


def test_explaining_a_neuron_does_not_make_its_block_stale():
    m = pyo.ConcreteModel()
    m.x, m.given = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.given.fix(1)
    m.nn = NetworkBlock(HINGE, inputs=[m.x, m.given])
    m.other = Disjunction(expr=[[m.x <= 0.2 * m.given], [m.x >= 0.8]])
    for disjunction in (m.nn.relu1.choice[0], m.other):
        assert "Rows for" in str(explain(disjunction, "gdp.sharp"))


def test_a_redefined_expression_makes_the_block_stale():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.e = pyo.Expression(expr=2 * m.x)
    m.nn = NetworkBlock(HINGE, inputs=[m.e, 1])
    m.e = 3 * m.x
    assert "input's expression" in m.nn._stale_reason()


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_stand_alone(random_network, copy):
    original = embedded(random_network("dag", width=3))
    twin = copy(original)
    assert twin.nn.inputs[0] is twin.x[0]
    best = optimum(twin)
    assert twin.nn.residual() < 1e-5 and original.nn.outputs[0].value is None
    assert twin.nn._stale_reason() is None
    twin.x[0].setub(2)
    assert twin.nn._stale_reason() and original.nn._stale_reason() is None
    assert optimum(original) == pytest.approx(best)


def test_one_network_in_every_period_of_an_abstract_model():
    def period(block, t):
        m = block.model()
        previous = m.period[t - 1].nn.outputs[0] if t else 1
        block.nn = NetworkBlock(HINGE, inputs=[m.feed[t], previous])

    abstract = pyo.AbstractModel()
    abstract.feed = pyo.Var(range(3), bounds=(0, 2))
    with pytest.raises(ValueError, match="feed is not constructed"):
        NetworkBlock(HINGE, inputs=abstract.feed)
    abstract.period = pyo.Block(range(3), rule=period)
    m = abstract.create_instance()
    m.obj = pyo.Objective(expr=m.period[2].nn.outputs[0], sense=pyo.maximize)
    assert optimum(m) == pytest.approx(2.5)


@pytest.mark.parametrize("declared", ["by position", "as variables", "by the network"])
def test_one_hot_groups(random_network, declared):
    net, m = random_network("relu", inputs=6), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(3), within=pyo.Binary)
    groups = [m.x[0, :], m.x[1, :]] if declared == "as variables" else [[0, 1, 2], range(3, 6)]
    if declared == "by the network":
        net.graph.graph["one_hot"], groups = groups, None
    m.nn = NetworkBlock(net, inputs=m.x, one_hot=groups)
    m.obj = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert str(m.nn.one_hot[1].expr) == "x[1,0] + x[1,1] + x[1,2]  ==  1"
    best = max(net(np.r_[a, b])[0] for a in np.eye(3) for b in np.eye(3))
    assert optimum(m) == pytest.approx(best, abs=1e-6)


def test_one_hot_members_may_be_expressions_and_numbers(random_network):
    net, m = random_network("relu"), pyo.ConcreteModel()
    m.z = pyo.Var(within=pyo.Binary)
    m.nn = NetworkBlock(net, inputs=[m.z, 1 - m.z, 0], one_hot=[[0, 1, 2]])
    m.obj = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert optimum(m) == pytest.approx(net(np.eye(3)[:2])[:, 0].max(), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda m: {"inputs": [m.x[0], m.loose]}, "loose has no upper bound"),
        (lambda m: {"inputs": [m.x[0], 1 + 2 * m.loose]}, "loose has no upper bound"),
        (lambda m: {"inputs": [m.x[0]]}, "takes 2 inputs, not 1"),
        (lambda m: {"inputs": [1, m.x[0] * m.x[1]]}, "input 1 is not linear"),
        (lambda m: {"inputs": [1, np.nan]}, "input 1 holds a NaN"),
        (lambda m: {"inputs": [1, "x"]}, "not 'x'"),
        (lambda m: {"inputs": [1, m.x[1] <= 1]}, "true or false"),
        (lambda m: {"inputs": {0.5, 1}}, "no order"),
        (lambda m: {"inputs": m.x, "one_hot": m.x}, "a list of groups"),
        (lambda m: {"inputs": m.x, "bounds": "tight"}, "unknown bounds 'tight'"),
        (lambda m: {"inputs": m.x, "one_hot": [0, 1]}, "groups of distinct inputs"),
        (lambda m: {"inputs": m.x, "one_hot": [[0, 2]]}, "one_hot names 2"),
        (lambda m: {"inputs": [1, 1], "one_hot": [[0, 1]]}, "able to sum to 1"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(arguments, message):
    m = pyo.ConcreteModel()
    m.x, m.loose = pyo.Var(range(2), bounds=(0, 1)), pyo.Var(within=pyo.NonNegativeReals)
    m.x[0].fix(1)
    with pytest.raises(ValueError, match=message):
        m.nn = NetworkBlock(HINGE, **arguments(m))
    assert not hasattr(m, "nn") and m.x[0].fixed


def test_residual_measures_a_wrong_output():
    m = embedded(HINGE, 0, 1)
    with pytest.raises(ValueError, match="solve the model first"):
        m.nn.residual()
    m.x.set_values({0: 1, 1: 1})
    m.nn.outputs[0].value = 0.2
    assert m.nn.residual() == pytest.approx(0.3)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_maximum_and_relu_without_a_network(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.tariff = maximum(1, m.x, 3 * m.x - 6, -m.x)
    m.excess = relu([m.x - 3.5, m.x + 1])
    assert len(m.tariff.maximum.largest) == 3 and len(disjunctions(m)) == 2
    m.obj = pyo.Objective(expr=m.tariff.outputs[0] - 9 * m.excess.outputs[0], sense=pyo.maximize)
    assert optimum(m, name) == pytest.approx(4.5)
    assert m.excess.outputs[1].value == pytest.approx(4.5)
    with pytest.raises(ValueError, match="at least one"):
        maximum([])


def test_an_unordered_index_is_refused_where_order_matters():
    m = pyo.ConcreteModel()
    m.kinds = pyo.Set(initialize=["a", "b"], ordered=False)
    m.x = pyo.Var(m.kinds, bounds=(0, 1))
    with pytest.raises(ValueError, match="entries of x have no order"):
        NetworkBlock(HINGE, inputs=m.x)
    assert len(maximum(m.x).inputs) == 2
    assert len(NetworkBlock(HINGE, inputs=[m.x["b"], m.x["a"]], one_hot=[m.x]).one_hot) == 1


def test_a_data_frame_gives_its_entries_and_not_its_column_names():
    class Frame:
        def __iter__(self):
            return iter([0, 1])

        def __array__(self, dtype=None, copy=None):
            return np.array([[0.75, True]], dtype=object)

    assert NetworkBlock(HINGE, inputs=Frame()).inputs == (0.75, 1)
