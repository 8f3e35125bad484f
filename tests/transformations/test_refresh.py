"""What an edit has touched is formulated again, only that, and the user's references stay good."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from sklearn.tree import DecisionTreeRegressor

import pyomo_nn
from pyomo_nn import NetworkBlock, refresh
from tests.transformations import edit_sequences
from tests.transformations.helpers import NAMES, optimum

IDEAL = "gdp.ideal_nonextended"
HINGES = pyomo_nn.Network.from_layers(
    [([[1, 1], [1, -1]], [-1.5, 0], "relu"), ([[4, 1]], [0], None)]
)


def apply(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def printed(m):
    m.pprint(ostream=(stream := io.StringIO()))
    return stream.getvalue()


def size(m):
    kinds = pyo.Constraint, pyo.Var, pyo.Block
    return sum(1 for _ in m.component_data_objects(kinds, descend_into=(pyo.Block, Disjunct)))


@pytest.mark.parametrize("seed", range(4))
def test_random_edits_give_the_optimum_of_a_fresh_model(seed):
    for edits, *values in edit_sequences.run(seed, steps=3):
        assert edit_sequences.agree(*values), edits


def units():
    """Each cost is bounded by its own disjunction alone. A unit earns its flow, less 4."""
    m = pyo.ConcreteModel()
    m.capacity = pyo.Param(range(3), initialize=5, mutable=True)
    m.flow, m.cost = pyo.Var(range(3), bounds=(0, 10)), pyo.Var(range(3))

    def unit(m, i):
        flow, cost = m.flow[i], m.cost[i]
        return [[flow == 0, cost == 0], [flow <= m.capacity[i], cost == 4 + flow]]

    m.unit = Disjunction(range(3), rule=unit)
    m.profit = pyo.Objective(expr=sum(2 * m.flow[i] - m.cost[i] for i in range(3)), sense=-1)
    return m


@pytest.mark.parametrize("name", NAMES)
def test_only_what_was_touched_is_redone_and_the_maps_follow(name):
    m, maps = apply(name, units()), pyo.TransformationFactory(name)
    limit = [m.unit[i].disjuncts[1].constraint[1] for i in range(3)]
    before = [maps.get_transformed_constraints(each) for each in limit]
    assert refresh(m) == {}
    m.capacity[1] = 9
    assert refresh(m) == {"unit[1]": "'capacity[1]' has changed from 5 to 9"}
    after = [maps.get_transformed_constraints(each) for each in limit]
    assert [old[0] is new[0] for old, new in zip(before, after, strict=True)] == [True, False, True]
    assert all(row.active for row in after[1]) and before[1][0].parent_component() is None
    assert maps.get_src_disjunction(m.unit[1].algebraic_constraint) is m.unit[1]
    assert [entry.formulation for entry in pyomo_nn.report(m)] == [name] * 3
    assert optimum(m) == pytest.approx(7)
    first = size(m)
    for capacity in (2, 6, 30):
        m.capacity[1] = capacity
        assert pyomo_nn.solve(m, "highs").objective == pytest.approx(
            2 + np.clip(capacity - 4, 0, 6)
        )
    assert size(m) <= first + 1


def test_the_options_are_kept():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 1)), pyo.Var(bounds=(0, 9))
    m.wedge = pyo.Constraint(expr=m.x[0] <= m.x[1])
    f = m.x[0] + m.x[1] - 1.5
    m.relu = Disjunction(expr=[[m.y == 0, f <= 0], [m.y == f, f >= 0]])
    apply("gdp.sharp", m, domain=[m.wedge], cuts="all")
    m.x[1].setub(2)
    refresh(m)
    assert pyomo_nn.report(m)[0].recognised == "ReLU over a polytope"
    m.wedge.deactivate()
    refresh(m)
    (entry,) = pyomo_nn.report(m)
    assert entry.recognised == "ReLU over a box" and entry.cuts > 0


def test_disjunctions_that_share_the_reason_for_a_bound_all_follow():
    m = pyo.ConcreteModel()
    m.top = pyo.Param(initialize=4, mutable=True)
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(range(2), bounds=(0, 50))
    m.limit = pyo.Constraint(expr=m.x <= m.top)
    m.pick = Disjunction(range(2), rule=lambda m, i: [[m.x <= 1, m.y[i] == 0], [m.y[i] == m.x]])
    m.goal = pyo.Objective(expr=m.y[0] + m.y[1], sense=pyo.maximize)
    apply(IDEAL, m).top = 20
    assert list(refresh(m)) == ["pick[0]", "pick[1]"] and optimum(m) == pytest.approx(40)


def with_network(name=IDEAL):
    m = pyo.ConcreteModel()
    m.x, m.state = pyo.Var(bounds=(0, 1)), pyo.Param(initialize=0.75, mutable=True)
    m.nn = NetworkBlock(HINGES, [m.x, m.state])
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return apply(name, m) if name else m


@pytest.mark.parametrize("name", [*NAMES, "gdp.bigm", "gdp.hull"])
def test_a_network_follows_its_inputs_and_keeps_its_variables(name):
    m = with_network(name)
    outputs, y, on = m.nn.outputs, m.nn.relu1.y[0], m.nn.relu1.on[0]
    m.state = 0.9
    assert list(refresh(m)) == ["nn"] and optimum(m) == pytest.approx(HINGES([1, 0.9])[0])
    assert m.nn.outputs is outputs and m.nn.relu1.y[0] is y and m.nn.relu1.on[0] is on
    assert {entry.formulation for entry in pyomo_nn.report(m)} <= {name, "another transformation"}
    for state in (5, -5, 0.75):  # At the first two no neuron has a disjunction.
        m.state = state
        assert pyomo_nn.solve(m).objective == pytest.approx(HINGES([1, state])[0])
        assert m.nn.residual() < 1e-6


def test_a_neuron_that_the_model_uses_stays_though_it_is_stable():
    m = with_network()
    m.goal.expr += 10 * m.nn.relu1.off[0].binary_indicator_var
    for state, bonus in ((5, 0), (-5, 10)):
        m.state = state
        assert pyomo_nn.solve(m).objective == pytest.approx(HINGES([1, state])[0] + bonus)


def test_the_users_bounds_on_outputs_stay():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2))
    m.nn = pyomo_nn.relu(m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    apply(IDEAL, m).nn.outputs[0].setub(4)
    for most in (3, 4, 6, 9):
        m.x.setub(most)
        assert pyomo_nn.solve(m, "highs").objective == pytest.approx(min(most, 4))


def test_a_network_without_disjunctions_may_gain_some():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.nn = pyomo_nn.relu(m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0] + m.x)
    later = apply("gdp.cayley", m.clone())
    for each in (m, later):
        each.x.setlb(-1)
        assert pyomo_nn.solve(each, "highs").objective == pytest.approx(-1)
    assert pyomo_nn.report(later)[0].formulation == "gdp.cayley"


def test_a_transformation_first_follows_the_inputs():
    m = with_network(None)
    m.state = 1
    assert optimum(apply("gdp.cayley", m)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ("m.x.setub(None)", "'nn' cannot follow its inputs.*x has no upper bound"),
        ("m.state = 0.8; m.side.disjuncts[0].new = pyo.Constraint(expr=pyo.exp(m.z) <= 1)", "'z'"),
        ("m.state = 2; m.nn.relu1.mine = pyo.Constraint(expr=m.x <= 1)", "added to its layers"),
        ("m.state = 2; m.side.algebraic_constraint.deactivate()", "switched off"),
        ("m.state = 2; m.use = pyo.Constraint(expr=m.nn.linked_input[1] <= 1)", "linked_input"),
        ("m.nn.relu1.y[0].setlb(-1)", r"'nn' is stale.*y\[0\]"),
        ("m.nn.relu1.f[0].set_value(m.x)", r"'nn' is stale.*f\[0\]"),
        ("m.nn.relu1.on[0].new = pyo.Constraint(expr=m.x <= 1)", "'nn' is stale"),
        ("m.nn.output_definition[0] = m.nn.outputs[0] == 0", "'nn' is stale"),
    ],
)
def test_a_refresh_that_fails_leaves_the_model_as_it_was(edit, message):
    m = with_network(None)
    m.z = pyo.Var()
    m.side = Disjunction(expr=[[m.nn.outputs[0] <= 0.1], [m.x >= 0.8]])
    exec(edit, globals(), {"m": apply(IDEAL, m)})
    before = printed(m)
    for _ in range(2):
        with pytest.raises(GDP_Error, match=message):
            refresh(m)
        assert printed(m) == before


def test_a_model_goes_on_after_a_failure():
    m = with_network()
    m.x.setub(None)
    with pytest.raises(GDP_Error):
        refresh(m)
    m.x.setub(1)
    assert refresh(m) == {}
    m.x.setub(2)
    assert pyomo_nn.solve(m).objective == pytest.approx(HINGES([2, 0.75])[0])


def test_the_rows_of_pyomos_transformations_cannot_follow_an_output():
    m = with_network(None)
    m.side = Disjunction(expr=[[m.nn.outputs[0] <= 0.1], [m.x >= 0.8]])
    apply("gdp.bigm", m).state = 3
    with pytest.raises(GDP_Error, match=r"side_disjuncts\[0\]' are stale.*nn.outputs\[0\]"):
        refresh(m)


def test_the_solver_interface_and_the_relaxation_follow():
    m = units()
    solver = pyo.SolverFactory("gdp.branch_and_cut")
    solver.solve(m)
    m.capacity[0] = 8
    solver.solve(m)
    assert pyo.value(m.profit) == pytest.approx(6)
    m.capacity[0] = 9
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(7)


def test_an_input_that_is_no_longer_an_integer():
    rows = np.array([[0.0], [0.4], [0.6], [1]])
    m = pyo.ConcreteModel()
    m.n = pyo.Var(bounds=(0, 2), within=pyo.Integers)
    m.nn = NetworkBlock(pyomo_nn.load(DecisionTreeRegressor().fit(rows, [0, 5, 1, 2])), [m.n])
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert optimum(apply(IDEAL, m)) == pytest.approx(2)
    assert not refresh(apply("core.relax_integer_vars", m.clone()))
    m.n.domain = pyo.Reals
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(5)


def test_a_block_is_transformed_by_itself_though_its_bounds_come_from_outside():
    m = pyo.ConcreteModel()
    m.x, m.part = pyo.Var(), pyo.Block()
    m.window = pyo.Constraint(expr=(-1, m.x, 2))
    m.part.nn = pyomo_nn.relu(m.x)
    m.goal = pyo.Objective(expr=m.part.nn.outputs[0], sense=pyo.maximize)
    apply(IDEAL, m.part)
    assert not refresh(m) and optimum(m) == pytest.approx(2)


def test_gdpopt_takes_a_model_that_is_transformed_in_part():
    m = with_network(None)
    m.side = Disjunction(expr=[[m.x <= 0.2], [m.x >= 0.4, m.x <= 0.9]])
    apply(IDEAL, m, targets=[m.nn])
    ours = dict.fromkeys(["mip_solver", "nlp_solver", "minlp_solver"], "gdp.branch_and_cut")
    pyo.SolverFactory("gdpopt.loa").solve(m, **ours)
    assert pyo.value(m.goal) == pytest.approx(HINGES([0.9, 0.75])[0])
