"""Random nonlinear GDP models in any units, and their optima from each choice alone."""

import itertools
import math
from functools import cache

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

KINDS = {
    "disc": lambda x, y, a, b: [(x - 4 * a) ** 2 + (y - 4 * b) ** 2 <= 1 + a],
    "hole": lambda x, y, a, b: [(x - 4 * a) ** 2 + (y - 4 * b) ** 2 >= 4 + b, x + y <= 6],
    "log yield": lambda x, y, a, b: [y == (1 + a) * pyo.log(1 + x), x >= b],
    "exp yield": lambda x, y, a, b: [pyo.exp(y / (1 + a)) - 1 <= x, y >= b],
    "quotient": lambda x, y, a, b: [y == 4 * x / (x + 0.5 + a), x <= 3 + b],
    "bilinear": lambda x, y, a, b: [x * y == 1 + 4 * a, x >= b],
    "off": lambda x, y, a, b: [x == 0, y == 0],
}


def curved(seed, unit=1.0, offset=0.0, top=5.0, choice=None, kinds=tuple(KINDS), bend=1):
    """Three variables of size 5 · unit. With a `choice`, those disjuncts' rows and no others."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.v = pyo.Var(range(3), bounds=(offset * unit, (offset + top) * unit))
    x = [v / unit - offset for v in m.v.values()]
    m.rows, m.d = pyo.ConstraintList(), Disjunction(pyo.Any)
    for each in x:
        m.rows.add(each <= 5)
    charges = 0
    for i in range(2):
        own, (*numbers, charge) = random.choice(kinds, 3), random.random((3, 3)).tolist()
        disjuncts = [KINDS[k](x[i], x[i + 1], *ab) for k, *ab in zip(own, *numbers, strict=True)]
        if choice is None:
            m.d[i] = disjuncts
            on = [disjunct.binary_indicator_var for disjunct in m.d[i].disjuncts]
            charges += sum(c * z for c, z in zip(charge, on, strict=True))
        else:
            charges += charge[choice[i]]
            for row in disjuncts[choice[i]]:
                m.rows.add(row)
    weights = random.normal(size=3).tolist()
    cost = sum(w * v + seed % 2 * bend * (v - 2 - w) ** 2 for w, v in zip(weights, x, strict=True))
    m.cost = pyo.Objective(expr=unit * (cost + charges))
    return m


@cache
def best_choice(seed, **options):
    """By Pyomo's own interface to SCIP, in tidy units."""
    solver = SolverFactory("scip_direct", load_solutions=False)
    solver.config.raise_exception_on_nonoptimal_result = False
    choices = itertools.product(range(3), repeat=2)
    models = (curved(seed, choice=choice, **options) for choice in choices)
    values = [solver.solve(model).incumbent_objective for model in models]
    return min((value for value in values if value is not None), default=math.inf)
