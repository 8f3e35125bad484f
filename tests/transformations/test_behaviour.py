"""The conventions of Pyomo.GDP: targets, maps, fallback, errors, and copies of the model."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum, relu_model, transformed

every_name = pytest.mark.parametrize("name", NAMES)


def apply(name, model, **options):
    transformation = pyo.TransformationFactory(name)
    transformation.apply_to(model, **options)
    return transformation


def printed(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def gaps():
    """x[i] is at most 1 or at least 4, and as near to 3 as can be: the optimum is 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10))
    m.miss = pyo.Var(range(2))
    m.above = pyo.Constraint(range(2), rule=lambda m, i: m.miss[i] >= m.x[i] - 3)
    m.below = pyo.Constraint(range(2), rule=lambda m, i: m.miss[i] >= 3 - m.x[i])
    m.choice = Disjunction(range(2), rule=lambda m, i: [[m.x[i] <= 1], [m.x[i] >= 4]])
    m.objective = pyo.Objective(expr=m.miss[0] + m.miss[1])
    return m


@every_name
def test_highs_takes_the_result_and_sets_the_indicators(name):
    m = gaps()
    apply(name, m)
    pyo.SolverFactory("highs").solve(m)
    assert m.objective() == pytest.approx(2)
    assert [side.indicator_var.value for side in m.choice[0].disjuncts] == [False, True]


@every_name
@pytest.mark.parametrize("second", ["gdp.bigm", "gdp.hull", "gdp.sharp"])
def test_targets_then_another_application(name, second):
    m = gaps()
    apply(name, m, targets=[m.choice[0]])
    assert [entry.formulation for entry in pyomo_nn.report(m)] == [name, None]
    with pytest.raises(GDP_Error, match="not transformed"):
        pyomo_nn.relaxation_bound(m)
    apply(second, m)
    before = printed(m)
    apply(name, m)
    assert printed(m) == before
    assert optimum(m) == pytest.approx(2)


def test_create_using_maps_the_options_and_keeps_the_original():
    model = relu_model()
    model.wedge = pyo.Constraint(expr=model.x[0] <= model.x[1])
    before = printed(model)
    transformation = pyo.TransformationFactory("gdp.ideal_nonextended")
    m = transformation.create_using(model, targets=[model.choice], domain=[model.wedge])
    assert printed(model) == before
    assert pyomo_nn.report(m)[0].recognised == "ReLU over a polytope"


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_families_and_maps_follow_a_copy(copy):
    original = transformed(relu_model(), "gdp.ideal_nonextended", cuts="none")
    pyomo_nn.relaxation_bound(original)
    m = copy(original)
    original.x.setub(7)
    assert optimum(m, relaxed=True) == pytest.approx(0.25)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0)
    rows = pyo.TransformationFactory("gdp.sharp").get_transformed_constraints(m.on.output)
    assert rows and all(row.model() is m for row in rows)


@every_name
def test_maps_lead_both_ways(name):
    m = gaps()
    m.outer = Disjunct(range(2))
    m.top = Disjunction(expr=list(m.outer.values()))
    m.outer[0].inner = Disjunction(expr=[[m.x[0] <= m.x[1] - 1], [m.x[0] >= m.x[1] + 2]])
    maps = apply(name, m)
    for disjunction in (m.choice[1], m.outer[0].inner):
        assert maps.get_src_disjunction(disjunction.algebraic_constraint) is disjunction
        for side in disjunction.disjuncts:
            assert maps.get_src_disjunct(side.transformation_block) is side
            rows = maps.get_transformed_constraints(side.constraint[1])
            assert rows and all(row.active for row in rows)
            assert all(maps.get_src_constraint(row) is side.constraint[1] for row in rows)
    with pytest.raises(GDP_Error):
        maps.get_transformed_constraints(m.above[0])
    with pytest.raises(GDP_Error, match="stands for no constraint"):
        maps.get_src_constraint(m.top.algebraic_constraint.parent_component()[1])


def test_cayley_makes_one_copy_fewer_than_there_are_disjuncts():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.choice = Disjunction(expr=[[m.x <= 1], [m.x >= 3, m.x <= 4], [m.x >= 8]])
    maps = apply("gdp.cayley", m)
    first, second, last = m.choice.disjuncts
    for side in (first, second):
        assert maps.get_src_var(maps.get_disaggregated_var(m.x, side)) is m.x
    with pytest.raises(GDP_Error, match="has no copy"):
        maps.get_disaggregated_var(m.x, last)


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_others_add_no_variable(name):
    def variables(m):
        return set(map(id, m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))))

    m = relu_model()
    before = variables(m)
    apply(name, m)
    assert variables(m) == before


@every_name
def test_logical_constraints_outside_and_inside_disjuncts(name):
    m = gaps()
    (low0, high0), (low1, high1) = (m.choice[i].disjuncts for i in range(2))
    m.logic = pyo.LogicalConstraint(expr=pyo.atmost(1, high0.indicator_var, high1.indicator_var))
    assert optimum(transformed(m, name)) == pytest.approx(3)
    low0.logic = pyo.LogicalConstraint(expr=low1.indicator_var)
    low1.logic = pyo.LogicalConstraint(expr=pyo.exactly(1, low0.indicator_var))
    assert optimum(transformed(m, name)) == pytest.approx(4)


@every_name
def test_deactivated_disjuncts_and_fixed_indicators(name):
    m = gaps()
    m.choice[0].disjuncts[1].deactivate()
    m.choice[1].disjuncts[0].indicator_var.fix(True)
    apply(name, m)
    assert optimum(m) == pytest.approx(4)
    m.choice[1].disjuncts[0].indicator_var.unfix()
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(3)
    m.choice[0].disjuncts[1].indicator_var.unfix()
    with pytest.raises(GDP_Error, match="indicator_var is not fixed"):
        pyomo_nn.relaxation_bound(m)


@every_name
def test_empty_disjuncts_are_pruned(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    x, y = m.x.values()
    m.choice = Disjunction(
        expr=[[x >= 2], [x - y >= 0.5, y - x >= 0.5], [x + y <= 0.5], [x <= 0.1]]
    )
    m.choice.disjuncts[3].never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    m.choice.disjuncts[2].always = pyo.Constraint(expr=pyo.Constraint.Feasible)
    m.objective = pyo.Objective(expr=-x - y)
    done = transformed(m, name)
    assert len(pyomo_nn.report(done)[0].pruned) == 3
    assert optimum(done, relaxed=True) == pytest.approx(-0.5)
    m.choice.disjuncts[2].deactivate()
    assert optimum(transformed(m, name)) is None


@every_name
def test_a_piece_beyond_the_bounds_of_y_is_pruned(name):
    m = relu_model()
    m.y.setlb(0.1)
    assert pyomo_nn.report(transformed(m, name))[0].pruned == ("off",)


@every_name
def test_rounding_prunes_nothing(name):
    m = gaps()
    m.fixed = pyo.Var(initialize=0.1 + 0.2)
    m.fixed.fix()
    m.choice[0].disjuncts[1].tie = pyo.Constraint(expr=m.fixed <= 0.3)
    assert optimum(transformed(m, name, assume_fixed_vars_permanent=True)) == pytest.approx(2)


@every_name
def test_loose_bounds_hide_no_gap(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1e9, 1e9)), pyo.Var(bounds=(0, 1e9))
    m.choice = Disjunction(expr=[[m.y == 0, m.x <= 0], [m.y == m.x, m.x >= 5e-4]])
    m.choice.disjuncts[1].indicator_var.fix(True)
    m.choice.disjuncts[0].indicator_var.fix(False)
    m.objective = pyo.Objective(expr=m.y)
    assert optimum(transformed(m, name), relaxed=True) == pytest.approx(5e-4, rel=1e-3)


@every_name
def test_disjuncts_without_variables(name):
    m = gaps()
    m.empty = Disjunct(range(2))
    m.either = Disjunction(expr=list(m.empty.values()))
    m.half = pyo.Constraint(expr=m.empty[0].binary_indicator_var <= 0.5)
    m.objective.expr += m.empty[1].binary_indicator_var
    apply(name, m)
    assert optimum(m) == pytest.approx(3)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0.5)


@every_name
def test_a_nonlinear_disjunct_goes_to_a_fallback_that_is_asked_for(name, caplog):
    m = gaps()
    m.choice[1].disjuncts[1].curve = pyo.Constraint(expr=m.x[1] ** 2 >= 20.25)
    with pytest.raises(GDP_Error, match=r"choice\[1\].*curve.* not linear"):
        apply(name, m, fallback=None)
    maps = apply(name, m, fallback="gdp.bigm")
    assert "handed disjunction 'choice[1]' to gdp.bigm" in caplog.text
    first, second = pyomo_nn.report(m)
    assert (first.formulation, second.formulation) == (name, "gdp.bigm")
    assert "curve" in second.fallback_reason
    (row,) = maps.get_transformed_constraints(m.choice[1].disjuncts[1].curve)
    assert maps.get_src_constraint(row) is m.choice[1].disjuncts[1].curve
    assert pyomo_nn.solve(m, "scip").objective == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("fallback", ["auto", "gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("curved", ["inner", "outer"])
def test_the_fallback_in_a_nest(curved, fallback):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.top = Disjunction(expr=[[m.x <= 9], [m.x <= 1]])
    parent = m.top.disjuncts[0]
    parent.inner = Disjunction(expr=[[m.x <= 2], [m.x <= 7]])
    holder = parent if curved == "outer" else parent.inner.disjuncts[1]
    holder.curve = pyo.Constraint(expr=m.x**2 <= 25)
    m.objective = pyo.Objective(expr=-m.x)
    apply("gdp.ideal_nonextended", m, fallback=fallback)
    assert pyomo_nn.solve(m, "scip").objective == pytest.approx(-5, abs=1e-2)


def test_nonlinear_constraints_outside_stay():
    m = relu_model()
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 1.5)
    apply("gdp.ideal_nonextended", m, cuts="root")
    assert m.disc.active
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0)


def unbounded(m):
    m.free = pyo.Var(bounds=(0, None))
    m.last = Disjunction(expr=[[m.free <= 1], [m.free >= 2]])
    return {}, r"'free' in disjunction 'last' has no upper bound"


def failing_fallback(m):
    m.free = pyo.Var()
    m.last = Disjunction(expr=[[m.free**2 <= 1], [m.free >= 2]])
    return {"fallback": "gdp.bigm"}, "Cannot estimate M"


def too_many_cuts(m):
    m.wide, m.out = pyo.Var(range(20), bounds=(-1, 1)), pyo.Var()
    f = sum(m.wide.values())
    m.last = Disjunction(expr=[[m.out == 0, f <= 0], [m.out == f, f >= 0]])
    return {"cuts": "all"}, "'last' has about .* over the limit of 20,000"


def not_a_number(m):
    m.last = Disjunction(expr=[[float("nan") * m.x[0] <= 1], [m.x[0] >= 2]])
    return {}, "NaN"


def param_without_value(m):
    m.later = pyo.Param([0], mutable=True)
    m.last = Disjunction(expr=[[m.x[0] <= m.later[0]], [m.x[0] >= 2]])
    return {}, "later.* has no value"


def domain_in_a_disjunct(m):
    return {"domain": m.choice[0].disjuncts[0].constraint}, "must always hold"


def nonlinear_domain(m):
    m.last = pyo.Constraint(expr=m.x[0] ** 2 <= 4)
    return {"domain": m.last}, "'last' is not linear"


@pytest.mark.parametrize(
    "spoil",
    [
        unbounded,
        failing_fallback,
        too_many_cuts,
        not_a_number,
        param_without_value,
        domain_in_a_disjunct,
        nonlinear_domain,
        lambda m: ({"big_m": 100}, "no option 'big_m'"),
        lambda m: ({"cuts": "some"}, "cuts"),
        lambda m: ({"fallback": "gdp.cayley"}, "not a transformation for nonlinear"),
        lambda m: ({"targets": [m.x]}, "was not a Block"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_model_as_it_was(spoil):
    m = gaps()
    m.flag = pyo.BooleanVar()
    side = m.choice[0].disjuncts[0]
    side.inner = Disjunction(expr=[[m.x[1] <= 5], [m.x[1] >= 6]])
    side.logic = pyo.LogicalConstraint(expr=m.flag.lor(m.choice[1].disjuncts[0].indicator_var))
    options, message = spoil(m)
    before = printed(m)
    with pytest.raises((GDP_Error, ValueError), match=message):
        apply("gdp.ideal_nonextended", m, **options)
    assert printed(m) == before
    assert m.flag.get_associated_binary() is None
    m.del_component("last")
    m.del_component("last_disjuncts")
    apply("gdp.sharp", m)
    assert optimum(m) == pytest.approx(2)


def test_an_abstract_model_is_refused():
    with pytest.raises(GDP_Error, match="create_instance"):
        apply("gdp.sharp", pyo.AbstractModel())


@pytest.mark.parametrize(
    ("name", "options", "now", "full"),
    [
        ("gdp.cayley", {}, "ideal", "ideal"),
        ("gdp.tight_bigm", {}, "valid", "valid"),
        ("gdp.sharp", {"cuts": "none"}, "valid", "ideal"),
        ("gdp.ideal_nonextended", {"cuts": "all"}, "ideal", "ideal"),
    ],
)
def test_report(name, options, now, full):
    report = pyomo_nn.report(transformed(relu_model(), name, **options))
    (record,) = report.to_records()
    assert (record["guarantee"], record["family_guarantee"]) == (now, full)
    assert str(report).splitlines()[1].split()[:6] == ["choice", "ReLU", "over", "a", "box", name]


def test_a_failing_fallback_says_why_it_was_called():
    m = gaps()
    m.rate = pyo.Var()
    m.rate.fix(2)
    m.choice[1].disjuncts[1].cost = pyo.Constraint(expr=m.rate * m.x[1] >= 9)
    with pytest.raises(GDP_Error, match=r"(?s)cost' is not linear.*assume_fixed_vars_permanent"):
        apply("gdp.sharp", m, fallback="gdp.bigm")
    apply("gdp.sharp", m, assume_fixed_vars_permanent=True)
    assert optimum(m) == pytest.approx(2.5)


def test_all_cuts_warns_where_there_is_no_closed_form(caplog):
    m = relu_model()
    m.top = pyomo_nn.maximum(m.x[0], m.x[1], 0.5)
    transformed(m, "gdp.sharp", cuts="all")
    assert not caplog.messages
    transformed(m, "gdp.ideal_nonextended", cuts="all")
    (warning,) = caplog.messages
    assert "'top.maximum.choice[0]' lacks" in warning
