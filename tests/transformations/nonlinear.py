"""Random nonlinear GDP models, and their optimum from solving each choice of disjuncts alone."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_nn


def random_rows(random, x, y):
    """A disjunct's rows, over x and y in [0, 4]. Some are undefined in part of that box."""
    a, b, r, s = (float(each) for each in np.round(random.uniform(0.3, 3.5, 4), 2))
    kinds = [
        lambda: [(x - a) ** 2 + (y - b) ** 2 <= r / 2],
        lambda: [(x - a) ** 2 + (y - b) ** 2 >= r, x + y <= 2 + s],
        lambda: [y <= pyo.log(x) + b / 2, x >= a / 4],
        lambda: [y == b * pyo.log(1 + x), x >= a / 2],
        lambda: [pyo.exp(y / 2) - 1 == r * x],
        lambda: [x * y >= r, x + y <= 2.5 + s],
        lambda: [y >= r / x, y <= b + 0.5],
        lambda: [y <= pyo.sqrt(x - a) * r],
        lambda: [x / (y - b) >= r, y - b >= 0.1],
        lambda: [y == r * x**0.6 / 2],
        lambda: [pyo.exp(12 * x) <= 50 * (1 + y)],
        lambda: [y <= 2 + pyo.sin(2 * x + a), y >= b / 2],
        lambda: [x == 0, y == 0],
        lambda: [x + y <= a, x - y >= b - 2],
        lambda: [pyo.log(pyo.sqrt(x - a / 2) + y) >= r / 4, y <= b],
    ]
    return kinds[random.integers(len(kinds))]()


def random_model(seed, unit=1.0, choice=None):
    """Two disjunctions over three variables. With `choice`, only those disjuncts' rows."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4 * unit))
    x = [each if unit == 1 else each / unit for each in m.x.values()]
    rows = [[random_rows(random, x[i], x[i + 1]) for _ in range(3 - i)] for i in range(2)]
    prices = [random.uniform(0, 1, 3 - i).tolist() for i in range(2)]
    cost = sum(float(random.normal()) * each for each in x)
    if choice is None:
        m.choice = Disjunction(range(2), rule=lambda _, i: rows[i])
        for own, disjunction in zip(prices, m.choice.values(), strict=True):
            pairs = zip(own, disjunction.disjuncts, strict=True)
            cost += sum(price * disjunct.binary_indicator_var for price, disjunct in pairs)
    else:
        m.rows = pyo.ConstraintList()
        for i, k in enumerate(choice):
            cost += prices[i][k]
            for row in rows[i][k]:
                m.rows.add(row)
    m.cost = pyo.Objective(expr=cost)
    return m


def by_enumeration(seed):
    choices = itertools.product(range(3), range(2))
    results = [pyomo_nn.solve(random_model(seed, choice=choice)) for choice in choices]
    assert {result.status for result in results} <= {"optimal", "infeasible"}
    return min((r.objective for r in results if r.status == "optimal"), default=None)
