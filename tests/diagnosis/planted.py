"""Seeded GDP models with a planted fault, and their true answers by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog


def plant(seed, ugly=False, infeasible=False, choices=3, size=4):
    """Feasible at a hidden point. An `ugly` twin has variables and rows in units 1e-4 to 1e4."""
    random, other = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    unit = (10 ** other.uniform(-4, 4, size) if ugly else np.ones(size)).tolist()
    hidden = random.integers(1, 9, size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), within=pyo.NonNegativeReals, bounds=lambda _, j: (0, 10 * unit[j]))
    m.scale = ComponentMap()

    def line(terms):
        a = np.zeros(size)
        a[random.choice(size, terms, replace=False)] = random.choice([-3, -2, -1, 1, 2, 3], terms)
        return a, sum(float(a[j]) / unit[j] * m.x[j] for j in range(size) if a[j])

    def add(rows, slack):
        (a, body), scale = line(2), float(10 ** other.uniform(-4, 4)) if ugly else 1.0
        limit = scale * float(a @ hidden + slack)
        is_equality = random.random() < 0.15 and slack >= 0
        row = scale * body == scale * float(a @ hidden) if is_equality else scale * body <= limit
        m.scale[rows.add(row)] = scale

    m.limit, m.unit = pyo.ConstraintList(), Disjunct(range(choices), range(2))
    for (_, k), disjunct in m.unit.items():
        disjunct.rule = pyo.ConstraintList()
        for _ in range(2):
            add(disjunct.rule, random.integers(-6, 1) - 0.37 if k else random.integers(0, 3))
    m.choice = Disjunction(range(choices), rule=lambda m, i: [m.unit[i, 0], m.unit[i, 1]])
    m.choice[0].xor = bool(seed % 3)
    m.needs = pyo.LogicalConstraint(
        expr=m.unit[0, 1].indicator_var.implies(m.unit[1, 1].indicator_var)
    )
    for _ in range(2):
        add(m.limit, random.integers(1, 8))
    m.cost = pyo.Objective(expr=line(size)[1], sense=pyo.maximize if seed % 2 else pyo.minimize)
    if infeasible and seed % 4 == 1:
        m.x[0].fix(float(hidden[0] + 0.5) * unit[0])
    if infeasible and seed % 4 == 2:
        m.unit[0, 1].indicator_var.fix(True)
    while infeasible and maximum(m, 0) > -math.inf if not ugly else False:
        add(m.limit, -random.integers(1, 4) - 0.41)
    if infeasible and ugly:
        for _ in range(len(plant(seed, False, True, choices, size).limit) - 2):
            add(m.limit, -random.integers(1, 4) - 0.41)
    m.size = ComponentMap(zip(m.x.values(), unit, strict=True))
    return m


def maximum(m, goal, only=None, off=None):
    """By an LP for each choice of disjuncts. With `only`, over just the items of these names."""

    def has(name):
        return only is None or name in only

    def terms(expression):
        was = [v for v in m.x.values() if v.fixed]
        for v in was:
            v.unfix()
        linear = generate_standard_repn(expression)
        for v in was:
            v.fix()
        a = np.zeros(len(m.x))
        a[[v.index() for v in linear.linear_vars]] = linear.linear_coefs
        return a, linear.constant

    box = [
        (v.value, v.value)
        if v.fixed and has(f"{v}.fixed")
        else (v.lb if has(f"{v}.lb") else None, v.ub if has(f"{v}.ub") else None)
        for v in m.x.values()
    ]
    (cost, offset), best, keys = terms(goal), -math.inf, list(m.unit)
    for values in itertools.product((False, True), repeat=len(keys)):
        on = dict(zip(keys, values, strict=True))
        choices = [i for i, each in m.choice.items() if has(each.name)]
        counts = [(on[i, 0] + on[i, 1], m.choice[i].xor) for i in choices]
        flags = [(d.indicator_var, on[key]) for key, d in m.unit.items()]
        if (
            any(count == 0 or (count == 2 and xor) for count, xor in counts)
            or (has("needs") and on[0, 1] and not on[1, 1])
            or any(y.fixed and has(f"{y}.fixed") and y.value != is_on for y, is_on in flags)
            or (off is not None and on[off.index()])
        ):
            continue
        rows = [row for row in m.limit.values() if has(row.name)]
        rows += [r for k in keys if on[k] and k[0] in choices for r in m.unit[k].rule.values()]
        matrix, sides = [np.zeros(len(m.x))], [0]
        for row in rows:
            a, constant = terms(row.body)
            for sign, limit in ((1, row.ub), (-1, row.lb)):
                if limit is not None:
                    matrix.append(sign * a), sides.append(sign * (limit - constant))
        lp = linprog(-cost, matrix, sides, bounds=box)
        assert lp.status in (0, 2)
        best = max(best, offset - lp.fun) if lp.status == 0 else best
        if best > -math.inf and not cost.any():
            break
    return best


def smallest_m(m, row, side):
    excess = row.body - row.ub if side == "upper" else row.lb - row.body
    return maximum(m, excess, off=row.parent_block())
