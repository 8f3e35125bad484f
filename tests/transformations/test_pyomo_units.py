"""Rows keep the units of measure that the model has."""

import pyomo.environ as pyo
import pytest
from pyomo.environ import units
from pyomo.gdp import Disjunction
from pyomo.util.check_units import assert_units_consistent, assert_units_equivalent

import pyomo_nn
from tests.transformations.helpers import NAMES, transformed


def tank(curved):
    kg, s = units.kg, units.s
    m = pyo.ConcreteModel()
    m.mass, m.time = pyo.Var(bounds=(0, 9), units=kg), pyo.Var(bounds=(0, 5), units=s)
    m.rate, m.spare = pyo.Var(units=kg / s), pyo.Var(bounds=(0, None), units=kg)
    m.share = pyo.Var(bounds=(0, 1))
    grams = units.convert(m.mass, units.g)
    fast = [m.rate == 2 * kg / s, m.mass <= 2 * kg / s * m.time, m.spare <= 3 * kg]
    slow = [m.rate == kg / s, grams <= 4000 * units.g * m.share, m.time >= s]
    if curved:
        fast += [m.mass / m.time <= 1.5 * kg / s, m.mass**2 <= 50 * kg**2]
    m.mode = Disjunction(expr=[fast, slow])
    m.mode.disjuncts[1].inner = Disjunction(expr=[[m.mass <= kg], [m.time >= 2 * s]])
    m.objective = pyo.Objective(expr=-m.mass + 0.1 * kg / s * m.time)
    m.BigM = pyo.Suffix()
    m.BigM[None] = 100
    return m


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("curved", "best"), [(False, -8.55), (True, -(50**0.5) * (1 - 0.1 / 1.5))])
def test_a_consistent_model_stays_so(name, curved, best):
    m = tank(curved)
    options = {"cuts": "root"} if name == "gdp.sharp" else {}
    done = transformed(m, name, **options)
    assert_units_consistent(done)
    assert pyomo_nn.solve(done).objective == pytest.approx(best, abs=1e-3)


def test_a_row_has_the_units_of_its_source():
    m, maps = tank(False), pyo.TransformationFactory("gdp.tight_bigm")
    maps.apply_to(m)
    (row,) = maps.get_transformed_constraints(m.mode.disjuncts[1].constraint[2])
    assert_units_equivalent(row.body, units.g)


def test_an_inconsistent_model_is_still_taken():
    m = tank(True)
    m.mode.disjuncts[0].sloppy = pyo.Constraint(expr=m.mass + m.time**2 <= 100)
    assert pyomo_nn.solve(transformed(m, "gdp.cayley")).status == "optimal"
