"""Special ordered sets, Piecewise, and the indicator constraints for rows that have no M."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.util.check_units import assert_units_consistent

import pyomo_nn
from tests.solvers.special_sets import Case
from tests.transformations.helpers import NAMES, optimum, transformed

every_name = pytest.mark.parametrize("name", NAMES)
with_indicators = pytest.mark.parametrize("solver", ["scip", "cplex", "gurobi"])


def curve(y, x, values=(1, 4, 2, 5), **options):
    points = np.linspace(*x.bounds, len(values)).tolist()
    return pyo.Piecewise(y, x, pw_pts=points, f_rule=list(values), pw_constr_type="EQ", **options)


def on_a_curve():
    """y is 4 at best, at x = 1. The curve's hull reaches 4.75."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var()
    m.curve, m.cap = curve(m.y, m.x), pyo.Constraint(expr=m.x <= 2.5)
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    return m


def apart(lead=2.0):
    """x leads y by `lead` at most, and nothing bounds that without the disjunction."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.near, m.far = Disjunct(), Disjunct()
    m.near.lead = pyo.Constraint(expr=m.x - m.y <= 1)
    m.far.lead = pyo.Constraint(expr=m.x - m.y <= lead)
    m.choice = Disjunction(expr=[m.near, m.far])
    m.gain = pyo.Objective(expr=m.x - m.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("seed", range(24))
def test_random_models_have_the_optimum_of_enumeration(seed):
    case = Case(seed, share=(0, 0.4, 0.8)[seed % 3], digits=(0, 0, 3, 5, 3)[seed % 5])
    expected, m = case.optimum(), transformed(case.model(), NAMES[seed % 4])
    assert pyomo_nn.relaxation_bound(m) >= expected - 1e-5 * case.units[-1]
    for solver in ["scip", "cplex", "gurobi"] + ["highs"] * (seed % 3 == 0):
        assert case.agrees(pyomo_nn.solve(m, solver), expected), solver


def test_scip_keeps_a_ray_that_its_dual_reductions_lose():
    m = transformed(Case(776, share=0.8).model(), "gdp.cayley")
    assert pyomo_nn.solve(m).status == "unbounded"


def test_gurobi_keeps_an_optimum_that_its_default_numerics_lose():
    m = transformed(Case(42950, share=0.9).model(), "gdp.tight_bigm")
    assert pyomo_nn.solve(m, "gurobi", cutoff=0.7).objective == pytest.approx(1)


def test_a_member_that_the_rows_pin_at_zero_keeps_its_size():
    case = Case(12173, share=1, digits=5)
    result = pyomo_nn.solve(transformed(case.model(), "gdp.sharp"), "highs")
    assert case.agrees(result, case.optimum())


def test_the_default_piecewise_is_solved_and_leaves_the_model_as_it_was(solver):
    m = on_a_curve()
    before = len(list(m.component_data_objects()))
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(4)
    assert [weight.value for weight in m.curve.SOS2_y.values()] == pytest.approx([0, 1, 0, 0])
    assert len(list(m.component_data_objects())) == before and m.curve.SOS2_y[0].ub is None
    assert 4 <= pyomo_nn.relaxation_bound(m) <= 4.75
    m.x.fix(3)
    assert pyomo_nn.solve(m, solver).status == "infeasible"


@pytest.mark.parametrize("form", ["SOS2", "CC"])
def test_a_value_that_is_mere_rounding_does_not_give_its_weight_a_huge_size(solver, form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(1, 3))
    m.curve = curve(m.y, m.x, (-1, -3, -2, np.sin(np.pi)), pw_repn=form)
    assert pyomo_nn.solve(m, solver).status == "infeasible"


def test_bounds_that_are_far_too_wide_do_not_hide_the_optimum(solver):
    m = pyo.ConcreteModel()
    m.x, m.spare = pyo.Var(range(2), bounds=(-1e7, 2)), pyo.Var(bounds=(0, 1e7))
    m.row = pyo.Constraint(expr=m.spare + m.x[0] <= m.x[1])
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(2)


@pytest.mark.parametrize("seed", [21060, 21208])
def test_terms_that_cancel_on_wide_bounds_do_not_excuse_a_broken_row(solver, seed):
    """Here rows such as x - y <= 5 are within a millionth of their terms, and miss by 1 or more."""
    case = Case(seed, 0.6, 0)
    case.bounds = [(-1e7 if a is None else a, 1e7 if b is None else b) for a, b in case.bounds]
    result = pyomo_nn.solve(transformed(case.model(), "gdp.cayley"), solver)
    assert case.agrees(result, case.optimum())


def test_indexed_sets_of_integers_go_by_their_weights(solver):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(6), within=pyo.Integers, bounds=(-1, 2))
    weights = {0: 1, 1: 3, 2: 2, 3: 1, 4: 2, 5: 3}
    index = {"a": [0, 1, 2], "b": [3, 4, 5]}
    m.sets = pyo.SOSConstraint(list(index), var=m.n, index=index, weights=weights, sos=2)
    m.cost = pyo.Objective(expr=np.dot([-5, -4, 1, 3, -1, -4], list(m.n.values())))
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(-11 - 10)
    m.sets["a"].deactivate()
    m.n[3].fix(1)
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(-19 + 1)
    m.n[5].fix(1)
    assert pyomo_nn.solve(m, solver).status == "infeasible"


def test_a_bound_that_takes_an_lp_serves_highs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.diamond = pyo.Constraint([-1, 1], rule=lambda m, s: (-2, m.x[0] + s * m.x[1], 2 + s))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(2)
    m.diamond[-1].deactivate()
    with pytest.raises(ValueError, match=r"'x\[0\]' of an SOSConstraint .* bounds, or .*'scip'"):
        pyomo_nn.solve(m, "highs")


@every_name
@pytest.mark.parametrize("form", ["SOS2", "CC", "INC"])
def test_a_piecewise_binds_only_while_its_disjuncts_are_on(name, form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(-9, 9))
    m.on, m.off = Disjunct(), Disjunct()
    m.on.high, m.on.low = Disjunct(), Disjunct()
    m.on.high.curve = curve(m.y, m.x, pw_repn=form)
    m.on.low.curve = curve(m.y, m.x, (0, -1, 3, 1), pw_repn=form)
    m.on.level = Disjunction(expr=[m.on.high, m.on.low])
    m.off.idle = pyo.Constraint(expr=m.y == -7)
    m.mode = Disjunction(expr=[m.on, m.off])
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    m = transformed(m, name)
    m.x.fix(2)
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(3)
    m.goal.sense = pyo.minimize
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(-7)
    assert form != "SOS2" or {entry.guarantee for entry in pyomo_nn.report(m)} == {"valid"}


@pytest.mark.parametrize("seed", [6, 10, 13])
def test_another_solver_gets_an_exact_model(seed):
    case = Case(seed, share=0.4)
    m = transformed(case.model(), NAMES[seed % 4])
    assert any(m.component_data_objects(pyo.SOSConstraint, active=True))
    for x in m.x.values():  # A solver by itself errs where its LP is unbounded.
        x.bounds = [-50 if x.lb is None else x.lb, 50 if x.ub is None else x.ub]
    case.bounds = [x.bounds for x in m.x.values()]
    pyo.SolverFactory("gurobi_direct").solve(m)
    assert pyo.value(m.gain) == pytest.approx(case.optimum(), abs=1e-5)


def test_a_failure_gives_a_disjunct_its_set_back():
    m = apart()
    m.near.one = pyo.SOSConstraint(rule=lambda _: [m.x, m.y], sos=1)
    m.far.curved = pyo.Constraint(expr=m.x**2 <= m.y)
    with pytest.raises(GDP_Error, match="has no upper bound"):
        pyo.TransformationFactory("gdp.sharp").apply_to(m)
    assert m.near.one.active


def test_a_set_on_a_network_keeps_its_steps(model_of):
    m = model_of((2, 20, 1), name=None, bounds="interval")
    twin = m.clone()
    for each, form in ((m, "SOS2"), (twin, "INC")):
        each.curve = curve(each.x[1], each.x[0], (0.5, -1, 1, -0.5), pw_repn=form)
    result = pyomo_nn.solve(transformed(m, "gdp.ideal_nonextended"))
    assert result.objective == pytest.approx(optimum(transformed(twin, "gdp.tight_bigm")))
    assert "small program" in [step.name for step in result.steps]


def test_the_factory_gives_duals_and_takes_a_start():
    m = on_a_curve()
    m.cap.set_value(m.x <= 0.5)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "ab")
    solver = pyo.SolverFactory("gdp.branch_and_cut")
    m.solutions.load_from(solver.solve(m, load_solutions=False))
    assert (m.y.value, m.dual[m.cap]) == pytest.approx((2.5, 3))
    assert pyo.check_optimal_termination(solver.solve(m, warmstart=True))

    m = apart()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for _ in "ab":
        assert pyo.check_optimal_termination(solver.solve(m, warmstart=True))
        assert (m.dual[m.near.lead], m.dual[m.far.lead]) == pytest.approx((0, 1))


@with_indicators
def test_an_unbounded_relaxation_does_not_make_a_model_unbounded(solver):
    m = transformed(apart(), "gdp.tight_bigm")
    assert pyomo_nn.relaxation_bound(m) == np.inf
    assert pyomo_nn.solve(m, solver).objective == pytest.approx(2)
    assert pyomo_nn.solve(m, solver, cutoff=1e4).status == "cutoff"
    far = pyomo_nn.solve(transformed(apart(1e7), "gdp.tight_bigm"), solver)
    assert (far.status, far.objective) == ("optimal", pytest.approx(1e7))
    m.gain.set_value(2 * m.x - m.y)
    assert pyomo_nn.solve(m, solver).status == "unbounded"


@with_indicators
def test_indicators_go_with_a_quadratic_objective(solver):
    m = apart()
    m.gain.set_value(-((m.x - 7) ** 2) - (m.y - 1) ** 2)
    result = pyomo_nn.solve(transformed(m, "gdp.cayley"), solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-8, abs=1e-4))


def test_highs_names_the_row_and_takes_each_remedy():
    m = pickle.loads(pickle.dumps(transformed(apart(), "gdp.sharp")))
    said = r"^Variable 'x' of constraint 'near.lead' is unbounded.*bounds.*bigM=.*'scip'.*$"
    with pytest.raises(ValueError, match=said):
        pyomo_nn.solve(m, "highs")
    bounded, limited, fixed = m.clone(), m.clone(), m.clone()
    bounded.x.setub(50)
    limited.limit = pyo.Constraint(expr=limited.x - limited.y <= 9)
    fixed.near.indicator_var.fix(False)
    fixed.far.indicator_var.fix(True)
    for each in (bounded, limited, fixed, transformed(apart(), "gdp.sharp", bigM=9)):
        assert pyomo_nn.solve(each, "highs").objective == pytest.approx(2)


def test_slacks_carry_units():
    m, metre = pyo.ConcreteModel(), pyo.units.m
    m.x = pyo.Var(units=metre)
    m.side = Disjunction(expr=[[m.x <= -1 * metre], [m.x >= 2 * metre]])
    for row in transformed(m, "gdp.tight_bigm").component_data_objects(pyo.Constraint):
        assert_units_consistent(row)


def test_sets_and_slacks_follow_edits():
    m = apart()
    m.near.one = pyo.SOSConstraint(rule=lambda _: [m.x, m.y], sos=1)
    m.far.inner = Disjunction(expr=[[m.y <= 1], [m.x >= 30]])
    m.gain.set_value(m.y - 2 * m.x)
    m.cap = pyo.Constraint(expr=m.x >= 1)
    m = transformed(m, "gdp.sharp")
    for edit in ("m.cap2 = pyo.Constraint(expr=m.y <= 9)", "m.near.one.deactivate()"):
        exec(edit, globals(), {"m": m})
        assert pyomo_nn.solve(m).objective == pytest.approx(-1 if "cap2" in edit else 7)
    m.near.one.activate()
    m.far.inner_disjuncts[0].constraint[1] = m.y <= 4
    assert pyomo_nn.solve(m).objective == pytest.approx(2) and not pyomo_nn.refresh(m)
