"""The standard examples of a course on GDP. Each returns a model with a disjunction `choice`."""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction


def with_disjuncts(block, **disjuncts):
    for name, rows in disjuncts.items():
        block.add_component(name, Disjunct())
        block.component(name).rows = pyo.ConstraintList()
        for row in rows:
            block.component(name).rows.add(row)
    block.choice = Disjunction(expr=[block.component(name) for name in disjuncts])
    return block


def fixed_charge():
    m = pyo.ConcreteModel()
    m.q, m.cost = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 600))
    m.Y = Disjunct([1, 2])
    m.Y[1].capacity = pyo.Constraint(expr=m.q <= 40)
    m.Y[1].price = pyo.Constraint(expr=m.cost == 50 + 5 * m.q)
    m.Y[2].idle = pyo.Constraint(expr=m.q == 0)
    m.Y[2].free = pyo.Constraint(expr=m.cost == 0)
    m.choice = Disjunction(expr=[m.Y[1], m.Y[2]])
    return m


def job_shop():
    m = pyo.ConcreteModel()
    m.start = pyo.Var(["A", "B"], bounds=(0, 20))
    a, b = m.start.values()
    return with_disjuncts(m, A_first=[a + 5 <= b], B_first=[b + 2 <= a])


def strip_packing():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([1, 2], bounds=(0, 12)), pyo.Var([1, 2], bounds=(0, 7))
    pairs = [(m.x, 1, 2, 4), (m.x, 2, 1, 3), (m.y, 1, 2, 2), (m.y, 2, 1, 3)]
    m.choice = Disjunction(expr=[[v[i] + size <= v[j]] for v, i, j, size in pairs])
    return m


def circles():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(-1, 5))
    centres = [(0, 0), (4, 1), (2, 4)]
    m.choice = Disjunction(expr=[[(m.x[1] - a) ** 2 + (m.x[2] - b) ** 2 <= 1] for a, b in centres])
    return m


def log_yield(shift=1, least=0):
    m = pyo.ConcreteModel()
    m.feed, m.out, m.cost = (pyo.Var(bounds=(0, most)) for most in (10, 5, 30))
    on = [m.out == 1.2 * pyo.log(shift + m.feed), m.cost == 3 + 2 * m.feed, m.feed >= least]
    return with_disjuncts(m, on=on, off=[m.feed == 0, m.out == 0, m.cost == 0])


def guarded():
    return log_yield(shift=0, least=2)


def ranges(scale=1.0, offset=0.0):
    m = pyo.ConcreteModel()
    m.T = pyo.Var(bounds=(offset, offset + 10 * scale))
    ends = [(offset + a * scale, offset + b * scale) for a, b in [(1, 2.5), (4, 5), (7, 9)]]
    m.choice = Disjunction(expr=[[pyo.inequality(a, m.T, b)] for a, b in ends])
    return m


def tiny():
    return ranges(scale=1e-6)


def far():
    return ranges(offset=1e6)


def nested():
    m = pyo.ConcreteModel()
    m.q, m.cost = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 600))
    with_disjuncts(m, build=[m.q >= 10], skip=[m.q == 0, m.cost == 0])
    with_disjuncts(
        m.build, small=[m.q <= 40, m.cost == 50 + 5 * m.q], large=[m.cost == 200 + 2 * m.q]
    )
    return m


def inclusive():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.choice = Disjunction(expr=[[m.x + 2 * m.y <= 4], [m.x >= 3]], xor=False)
    return m


def given_m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
    m.BigM = pyo.Suffix()
    m.BigM[None] = 500
    return with_disjuncts(m, low=[m.x <= 2 * m.y - 1], high=[m.x >= 8, m.y <= 3])


def with_units():
    m, u = pyo.ConcreteModel(), pyo.units
    m.Δp = pyo.Var(bounds=(0, 9), units=u.bar)
    m.flow = pyo.Var(bounds=(0, 4), units=u.kg / u.s)
    m.slope = pyo.Param(initialize=2, units=u.bar * u.s / u.kg)
    return with_disjuncts(
        m, pump=[m.Δp == m.slope * m.flow + 1 * u.bar], bypass=[m.Δp <= 0.5 * u.bar]
    )


def with_logic():
    m = fixed_charge()
    m.cooled, m.stirred = pyo.BooleanVar(), pyo.BooleanVar()
    m.Y[1].needs = pyo.LogicalConstraint(expr=m.cooled.implies(m.stirred))
    return m
