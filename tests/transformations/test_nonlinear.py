"""Nonlinear disjuncts: their optimum, their boxes, and rows that are undefined elsewhere."""

import math
import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn
from tests.transformations.helpers import NAMES, transformed
from tests.transformations.nonlinear import by_enumeration, random_model

every_name = pytest.mark.parametrize("name", NAMES)


def solved(m, name, **options):
    result = pyomo_nn.solve(transformed(m, name, **options), gap=1e-5)
    assert result.status == "optimal"
    return result.objective


def circles(bounds=(-20, 20)):
    """The least of x + y is on the first circle, at 2 − √2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    centres = (1, 1), (4, 1), (2, 4)
    m.choice = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= 1] for a, b in centres])
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m


@pytest.mark.parametrize("seed", range(12))
def test_random_models_match_each_choice_alone(seed):
    best = by_enumeration(seed)
    for k, name in enumerate(["gdp.tight_bigm", "gdp.ideal_nonextended", "gdp.cayley"]):
        m = transformed(random_model(seed, (1, 1e-5, 1e6)[(seed + k) % 3]), name)
        assert not any(entry.fallback_reason for entry in pyomo_nn.report(m))
        result = pyomo_nn.solve(m, gap=1e-4)
        assert result.status == ("infeasible" if best is None else "optimal")
        assert result.objective == pytest.approx(best, abs=2e-3)


@every_name
@pytest.mark.parametrize("bounds", [(-20, 20), (None, None)])
def test_circles_bound_their_own_variables(name, bounds, caplog):
    m = transformed(circles(bounds), name)
    assert not caplog.messages
    assert pyomo_nn.solve(m, gap=1e-5).objective == pytest.approx(2 - math.sqrt(2), abs=1e-4)
    (entry,) = pyomo_nn.report(m)
    form = "perspective" if name == "gdp.cayley" else "big-M"
    assert (entry.guarantee, entry.nonlinear, entry.linear_guarantee) == ("valid", form, "ideal")
    assert f"nonlinear rows as {form}; linear rows and boxes ideal" in str(pyomo_nn.report(m))


def test_each_other_disjunct_has_its_own_coefficient():
    m, maps = circles(), pyo.TransformationFactory("gdp.tight_bigm")
    maps.apply_to(m)
    first, *others = m.choice.disjuncts
    (row,) = maps.get_transformed_constraints(first.constraint[1])
    assert maps.get_src_constraint(row) is first.constraint[1]
    m.x.value = m.y.value = 1
    # The far corners of the other boxes are (5, 2) and (3, 5).
    for on, most in zip(others, (4**2 + 1**2, 2**2 + 4**2), strict=True):
        for disjunct in others:
            disjunct.binary_indicator_var.value = int(disjunct is on)
        assert row.uslack() == pytest.approx(most)


@every_name
@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: y <= pyo.log(x),
        lambda x, y: y <= pyo.log10(x) * x,
        lambda x, y: y <= pyo.sqrt(x - 1),
        lambda x, y: y <= (x - 2) ** 0.6,
        lambda x, y: y <= 3 - 1 / x,
        lambda x, y: y / x <= 0.2,
        lambda x, y: y <= 3 - x**-2,
        lambda x, y: y <= pyo.log(pyo.log(x)),
        lambda x, y: y <= pyo.log(x * x - 1),
    ],
)
def test_a_row_that_is_undefined_in_another_disjunct(name, row):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(-5, 20))
    m.unit = Disjunction(expr=[[row(m.x, m.y), m.x >= 0.5], [m.x == 0, m.y == 0]])
    m.objective = pyo.Objective(expr=100 * m.x - m.y)
    assert solved(m, name) == pytest.approx(0, abs=1e-5)

    m.objective.expr = -m.y
    done = transformed(m, name)
    best = pyomo_nn.solve(done, gap=1e-5).objective
    m.unit.deactivate()
    m.alone = pyo.Constraint(expr=row(m.x, m.y))
    m.x.fix(10)
    assert best == pytest.approx(pyomo_nn.solve(m).objective, abs=1e-3)


@every_name
def test_an_exponential_needs_no_huge_m(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 800)), pyo.Var(bounds=(0, 20))
    m.choice = Disjunction(expr=[[pyo.exp(m.x) <= m.y], [m.x >= 700, m.y <= 1]])
    m.objective = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solved(m, name) == pytest.approx(800)
    m.x.setub(600)
    assert solved(m, name) == pytest.approx(math.log(20), abs=1e-4)


@every_name
def test_a_disjunct_that_its_nonlinear_row_empties_is_pruned(name):
    m = circles((2.5, 20))
    done = transformed(m, name)
    assert pyomo_nn.report(done)[0].pruned == tuple(d.name for d in m.choice.disjuncts[:2])
    assert pyomo_nn.solve(done).objective == pytest.approx(6.5 - math.sqrt(0.75), abs=1e-4)
    m.y.setlb(6)
    assert pyomo_nn.solve(transformed(m, name)).status == "infeasible"


@every_name
def test_nested_and_inclusive_disjunctions(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.top = Disjunction(expr=[[m.x >= 1], [m.x == 0, m.y == 1]])
    inner = [[m.y <= pyo.log(m.x)], [m.y * m.x <= 1, m.x >= 4]]
    m.top.disjuncts[0].inner = Disjunction(expr=inner)
    m.some = Disjunction(expr=[[m.y <= pyo.sqrt(m.x - 3)], [m.y**2 <= 2]], xor=False)
    m.objective = pyo.Objective(expr=-m.y)
    assert solved(m, name) == pytest.approx(-math.log(10), abs=1e-3)
    m.objective.expr = m.x - m.y
    assert solved(m, name) == pytest.approx(-1, abs=1e-3)


def test_a_fixed_factor_may_be_freed_within_its_bounds():
    m = pyo.ConcreteModel()
    m.x, m.rate = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(1, 4))
    m.rate.fix(2)
    m.choice = Disjunction(expr=[[m.rate * m.x <= 8], [m.x <= 1]])
    m.objective = pyo.Objective(expr=-m.x)
    done = transformed(m, "gdp.sharp")
    assert pyomo_nn.solve(done, "highs").objective == pytest.approx(-4)
    done.rate.unfix()
    assert pyomo_nn.solve(done).objective == pytest.approx(-8)
    done.rate.setlb(0.5)
    assert pyomo_nn.solve(done).objective == pytest.approx(-min(16, m.x.ub))


@pytest.mark.parametrize("name", ["gdp.tight_bigm", "gdp.cayley"])
def test_the_root_bound_is_between_that_of_big_m_and_the_optimum(name):
    bound = pyomo_nn.relaxation_bound(transformed(circles(), name), time_limit=1)
    assert pyomo_nn.relaxation_bound(transformed(circles(), "gdp.bigm")) < -30
    assert 0 < bound <= 2 - math.sqrt(2) + 1e-5


def test_an_optimum_near_zero_is_closed():
    assert pyomo_nn.solve(random_model(22, choice=(0, 1)), time_limit=20).status == "optimal"


def test_random_root_bounds_are_never_weaker_than_big_m_and_mostly_tighter():
    gains = []
    for seed in range(150):
        m = random_model(seed)
        rows = m.component_data_objects(pyo.Constraint, descend_into=Disjunct)
        # gdp.bigm refuses rows that are undefined somewhere, or wrongly cuts those points off.
        if not re.search(r"log\(x|sqrt|/x|/\(|exp\(12", " ".join(str(row.expr) for row in rows)):
            names = "gdp.bigm", "gdp.tight_bigm"
            theirs, ours = (pyomo_nn.relaxation_bound(transformed(m, name)) for name in names)
            gains.append(ours - theirs)
    assert len(gains) >= 5 and min(gains) > -1e-4
    assert sum(gain > 1e-3 for gain in gains) >= len(gains) / 2


@every_name
@pytest.mark.parametrize("pinned_by", ["bounds", "rows"])
def test_a_row_that_misses_by_rounding_alone_keeps_its_disjunct(name, pinned_by):
    """Antoine's equation, at a pressure that was computed from it."""
    for t in (3.1, 3.7, 4.3, 4.531083577421665):
        p = math.exp(15.2243 - 897.84 / (100 * t - 7.16)) / 7500.6168 * (1 + 1e-14)
        m, is_bound = pyo.ConcreteModel(), pinned_by == "bounds"
        m.t = pyo.Var(bounds=(t, t) if is_bound else (3, 5))
        m.p, m.profit = pyo.Var(bounds=(p, p) if is_bound else (1, 300)), pyo.Var(bounds=(0, 2))
        boils = pyo.log(7500.6168 * m.p) == 15.2243 - 897.84 / (100 * m.t - 7.16)
        m.unit = Disjunction(expr=[[m.t == t, m.p == p, boils], [m.profit <= 1]])
        m.objective = pyo.Objective(expr=m.profit, sense=pyo.maximize)
        assert solved(m, name) == pytest.approx(2)


@pytest.mark.parametrize("seed", range(4))
def test_coefficients_without_lps_keep_the_optimum(seed, monkeypatch):
    monkeypatch.setattr("pyomo_nn.formulations.formulate._WORTH_LPS", 0)
    monkeypatch.setattr("pyomo_nn.formulations.region._are_knapsacks", lambda terms: False)
    result = pyomo_nn.solve(transformed(random_model(seed), "gdp.tight_bigm"), gap=1e-4)
    assert result.objective == pytest.approx(by_enumeration(seed), abs=2e-3)
