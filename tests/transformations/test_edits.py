"""An edit after transforming is followed or refused, never ignored."""

import functools
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

import pyomo_nn
from pyomo_nn.solvers.problems.compile import compile_model
from pyomo_nn.transformations.reading.contents import Contents
from tests.transformations.helpers import NAMES, optimum, relu_model, transformed

IDEAL = "gdp.ideal_nonextended"


def apply(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def solved(m):
    return pyomo_nn.solve(m, "highs").objective


def plant(curved=False):
    """The best x is 8: in `high`, and there in `upper`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.low, m.high, m.closed = Disjunct(), Disjunct(), Disjunct()
    m.low.cap = pyo.Constraint(expr=m.x <= 2)
    m.closed.deactivate()
    high = m.high
    high.cap = pyo.Constraint(expr=m.x**2 <= 81 if curved else m.x <= 9)
    high.rows = pyo.Constraint([0, 1], rule={0: m.x >= 3, 1: m.x >= 4})
    high.spare = pyo.Constraint(expr=m.x <= 5)
    high.spare.deactivate()
    high.part, high.idle = pyo.Block(), pyo.Block()
    high.part.cap = pyo.Constraint(expr=m.x <= 8.5)
    high.idle.cap = pyo.Constraint(expr=m.x <= 6)
    high.idle.deactivate()
    high.lower, high.upper = Disjunct(), Disjunct()
    high.lower.cap = pyo.Constraint(expr=m.x <= 5)
    high.upper.cap = pyo.Constraint(expr=m.x <= 8)
    high.inner = Disjunction(expr=[high.lower, high.upper])
    m.choice = Disjunction(expr=[m.low, high, m.closed])
    m.cheap, m.given = pyo.BooleanVar(), pyo.BooleanVar()
    m.given.fix(True)
    m.logic = pyo.LogicalConstraint(expr=m.cheap.implies(m.low.indicator_var))
    high.logic = pyo.LogicalConstraint(expr=m.given)
    m.objective = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


@pytest.fixture(scope="module", params=["linear", "nonlinear", "fallback"])
def done(request):
    m = plant(curved=request.param != "linear")
    options = {"fallback": "gdp.bigm"} if request.param == "fallback" else {}
    pyo.TransformationFactory(IDEAL).apply_to(m, **options)
    m = pickle.loads(pickle.dumps(m))
    assert pyomo_nn.solve(m.clone()).objective == pytest.approx(8)
    return m


FOLLOWED = [
    "m.new = pyo.Constraint(expr=m.x <= 7)",
    "m.high.new = pyo.Constraint(expr=m.x <= 7)",
    "m.high.upper.new = pyo.Constraint(expr=m.x <= 7)",
    "m.high.part.new = pyo.Constraint(expr=m.x <= 7)",
    "m.high.new = pyo.LogicalConstraint(expr=m.cheap)",
    "m.high.new = Disjunction(expr=[[m.x <= 7], [m.x <= 6]])",
    "m.high.spare.activate()",
    "m.high.idle.activate()",
    "m.high.cap.activate()",
    "m.high.cap.set_value(m.x <= 7)",
    "m.high.upper.cap.set_value(m.x <= 7)",
    "m.high.upper.cap.deactivate()",
    "m.high.rows.deactivate(); m.x.setub(2.5)",
    "m.high.part.deactivate(); del m.high.upper.cap",
    "del m.high.part; m.high.upper.cap.deactivate()",
    "del m.high.rows[1]; m.x.setub(3.5)",
    "m.high.rows.clear(); m.x.setub(2.5)",
    "m.choice.disjuncts.pop(1); m.high.deactivate()",
    "m.choice.set_value([[m.x == 10]])",
    "m.choice.xor = False; m.low.indicator_var.fix(True)",
    "m.choice.deactivate(); m.low.deactivate(); m.high.deactivate()",
    "m.high.inner.deactivate(); m.high.lower.deactivate(); m.high.upper.deactivate()",
    "m.closed.activate()",
    "m.closed.new = pyo.Constraint(expr=m.x <= 1)",
    "m.high.deactivate()",
    "m.high.upper.indicator_var.fix(False)",
    "m.high.spare.set_value(m.x <= 1); del m.high.idle; m.high.note = pyo.Var()",
    "m.logic.set_value(m.low.indicator_var)",
    "m.logic.set_value(pyo.atmost(0, m.high.indicator_var, m.cheap))",
    "m.cheap.fix(True)",
    "m.cheap.fix(True); m.logic.deactivate()",
    "m.given.fix(False)",
    "m.given.fix(False); del m.high.logic",
    "m.given.unfix()",
]
REFUSED = {
    "del m.low": "a disjunct of it was removed",
    "m.closed.indicator_var.unfix()": "'closed' is deactivated",
    "m.given.get_associated_binary().fix(0)": "'given' and its binary",
    "(row := m.choice.algebraic_constraint).set_value(row.body >= 1)": "was rewritten",
}


@pytest.mark.parametrize("edit", FOLLOWED)
def test_an_edit_is_followed(done, edit):
    m = done.clone()
    exec(edit, globals(), {"m": m})
    assert pyomo_nn.solve(m).objective == pytest.approx(best_after(edit))
    assert not pyomo_nn.refresh(m)


@functools.cache
def best_after(edit):
    exec(edit, globals(), {"m": (fresh := plant())})
    return optimum(apply("gdp.bigm", fresh))


@pytest.mark.parametrize("edit", REFUSED)
def test_an_edit_without_a_clear_meaning_is_refused_by_name(done, edit):
    m = done.clone()
    exec(edit, globals(), {"m": m})
    with pytest.raises(GDP_Error, match=REFUSED[edit]):
        compile_model(m)


def test_a_boolean_is_followed_with_its_binary():
    m = apply(IDEAL, plant())
    m.cheap.get_associated_binary().fix(1)
    assert solved(m) == pytest.approx(2)
    m.cheap.fix(True)
    m.given.unfix()
    m.given.get_associated_binary().unfix()
    assert solved(m) == pytest.approx(2)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull", "gdp.binary_multiplication"])
def test_a_constraint_added_after_pyomos_own_transformations(name):
    m = apply(name, relu_model())
    compile_model(m)
    m.on.new = pyo.Constraint(expr=m.y <= 0.1)
    with pytest.raises(GDP_Error, match=r"'on\.new' was added"):
        compile_model(m)


@pytest.mark.parametrize("outer", [IDEAL, "gdp.bigm", "gdp.hull"])
def test_an_inner_disjunction_is_in_force_with_the_outer_one(outer):
    m = plant()
    apply(IDEAL, m, targets=[m.high.inner])
    apply(outer, m)
    assert solved(m) == pytest.approx(8)
    (inner,) = Contents(m).inner_records
    assert inner.in_force() == (outer == IDEAL)
    m.choice.algebraic_constraint.deactivate()
    assert not inner.in_force()


def test_a_failed_solve_takes_its_snapshot_back():
    m = plant()
    apply(IDEAL, m, targets=[m.high.inner])
    m.second = pyo.Objective(expr=m.x)
    with pytest.raises(ValueError, match="several active objectives"):
        pyo.SolverFactory("gdp.branch_and_cut").solve(m)
    del m.second
    m.logic.deactivate()
    assert solved(apply("gdp.bigm", m)) == pytest.approx(8)


def test_relaxed_indicators_leave_the_rows_and_no_cuts():
    m = apply(IDEAL, relu_model())
    token = pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    assert not compile_model(m).parts and compile_model(m, relaxed=True).parts
    assert solved(m) == pytest.approx(optimum(m)) == pytest.approx(0.25)
    apply("core.relax_integer_vars", m, reverse=token)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0)


def leaning():
    """The bounds of x, which `choice` needs, come from `range`."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.range = Disjunction(expr=[[m.x == -1], [m.x == 2]])
    m.choice = Disjunction(expr=[[m.y == 0, m.x <= 0], [m.y == m.x, m.x >= 0]])
    return m


@pytest.mark.parametrize(
    "edit",
    [
        "m.range.deactivate()",
        "apply(IDEAL, m); m.range.deactivate()",
        "apply('gdp.bigm', m, bigM=9); m.range.algebraic_constraint.parent_block().deactivate()",
    ],
)
def test_a_disjunction_that_gave_a_bound_is_watched(edit):
    m = leaning()
    apply(IDEAL, m, targets=[m.choice])
    assert not pyomo_nn.refresh(transformed(m, IDEAL))
    exec(edit, globals(), {"m": m})
    m.wider = pyo.Constraint(expr=(-1, m.x, 5))
    assert "choice" in pyomo_nn.refresh(m)


def test_a_disjunct_added_to_one_that_gave_a_bound():
    m = leaning()
    m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
    apply(IDEAL, m, targets=[m.choice])
    m.range.set_value([[m.x == 5]])
    assert optimum(apply(IDEAL, m)) == pytest.approx(5)


def test_a_deleted_block_takes_its_domain_along():
    m = relu_model()
    m.objective.expr = m.y - 0.9 * m.x[1]
    m.x[1].setlb(0.8)
    m.part = pyo.Block()
    m.part.wedge = pyo.Constraint(expr=m.x[0] <= m.x[1] / 2)
    assert solved(apply(IDEAL, m, domain=[m.part.wedge])) == pytest.approx(-0.72)
    del m.part
    assert solved(m) == pytest.approx(-0.4)


def with_network():
    layers = [([[1, 1], [1, -1]], [-1.5, 0], "relu"), ([[4, 1]], [0], None)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.Network.from_layers(layers), m.x, one_hot=[[0, 1]])
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    "edit",
    [
        "m.nn.output_definition.deactivate()",
        "m.nn.one_hot[0].deactivate()",
        "del m.nn.output_definition",
        "del m.nn.output_definition[0]",
        "m.nn.relu1.deactivate()",
        "m.nn.relu1.choice[1].deactivate()",
        "m.nn.relu1.on[1].output.deactivate()",
    ],
)
def test_a_networks_own_rows_stay(edit, when):
    m = with_network() if when == "before" else apply(IDEAL, with_network())
    exec(edit, globals(), {"m": m})
    with pytest.raises(GDP_Error, match=r"stale.*(deactivated|removed)"):
        compile_model(apply(IDEAL, m))


def test_what_may_be_switched_off_around_a_network():
    m = with_network()
    m.nn.cap = pyo.Constraint(expr=m.nn.outputs[0] <= 0.5)
    m.nn.cap.deactivate()
    apply(IDEAL, m, cuts="all")
    rows = m.nn.relu1.choice[1].algebraic_constraint.parent_block()
    rows.cuts.deactivate()
    assert solved(m) == pytest.approx(1)
    rows.rows[1].deactivate()
    with pytest.raises(GDP_Error, match=r"'nn' is stale: a row of .*choice\[1\]"):
        compile_model(m)
    m.nn.deactivate()
    m.objective.expr = m.x[0] + m.x[1]
    assert solved(m) == pytest.approx(2)


@pytest.mark.parametrize("first", ["gdp.bigm", "gdp.hull", "gdp.bound_pretransformation"])
def test_other_transformations_may_take_a_network(first):
    assert solved(apply(IDEAL, apply(first, with_network()))) == pytest.approx(1)


def test_a_transformed_model_may_move_into_another():
    m = pyo.ConcreteModel()
    m.first = pyo.Block(rule=lambda _: apply(IDEAL, plant()))
    m.second = apply(IDEAL, with_network()).clone()
    m.second.objective.deactivate()
    assert solved(m) == pytest.approx(8)


@pytest.mark.parametrize("name", NAMES)
def test_a_deactivated_disjunction_is_left_out(name):
    m = plant()
    m.high.inner.deactivate()
    m.pick = Disjunction([0, 1], rule=lambda m, i: [[m.x <= 9 - 8 * i], [m.x <= 1]])
    m.pick[1].deactivate()
    assert solved(apply(name, m)) == pytest.approx(8.5)
    m.pick[1].activate()
    with pytest.raises(GDP_Error, match=r"pick\[1\]' is not transformed"):
        compile_model(m)
    assert solved(apply(name, m)) == pytest.approx(1)


def test_references_are_read_once():
    def model(references):
        m = pyo.ConcreteModel()
        m.early = pyo.Block()
        m.plant = plant()
        m.plant.floor = pyo.Constraint(expr=m.plant.x >= 1)
        apply(IDEAL, m)
        high = m.plant.high
        inner = high.inner.algebraic_constraint.parent_block()
        targets = [m.plant, m.plant.objective, m.plant.floor, high, high.part, high.cap, inner]
        for k, target in enumerate(targets * references):
            m.early.add_component(f"alias{k}", pyo.Reference(target))
        return compile_model(m)

    plain, aliased = model(False), model(True)
    assert aliased.program.matrix.shape == plain.program.matrix.shape
    assert len(aliased.parts) == len(plain.parts)


def test_a_reference_does_not_make_a_disjuncts_row_hold_always():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.choice = Disjunction(expr=[[m.x <= 2], [m.x <= 7]])
    m.alias = pyo.Reference(m.choice.disjuncts[0].constraint)
    m.objective = pyo.Objective(expr=-m.x)
    assert solved(apply(IDEAL, m)) == pytest.approx(-7)


@pytest.mark.parametrize("name", NAMES)
def test_a_rescaled_model_is_solved_as_it_stands(name, caplog):
    net = pyomo_nn.Network.from_layers(
        [([[1, 1], [1, -1]], [-1.5, 0], "relu"), ([[4, 1]], [0], None)]
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.nn = pyomo_nn.NetworkBlock(net, inputs=m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 0.1
    scaled = pyo.TransformationFactory("core.scale_model").create_using(apply(name, m))
    result = pyomo_nn.solve(scaled)
    assert (result.objective, result.cuts) == (pytest.approx(net([1, 1])[0]), 0)
    assert "solved as they stand" in caplog.text
