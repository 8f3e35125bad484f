"""Bounds through rows, in ugly units, against SciPy's LPs in plain ones."""

from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import sparse
from scipy.optimize import linprog

from pyomo_nn.expressions.linear import Reader
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.transformations.reading.domain import DomainReader


def domain_of(m):
    reader = Reader(False)
    reader.columns(list(m.x.values()))
    return DomainReader(m, reader, [])


def rows_around(point, count, random):
    """Lines (a, b) with a·point ≤ b."""
    a = random.normal(size=(count, len(point))) * (random.random((count, len(point))) < 0.5)
    a[np.arange(count), random.integers(len(point), size=count)] = random.choice([-1, 1], count)
    return np.column_stack([a, a @ point + random.random(count)])


def largest(direction, rows, box):
    result = linprog(-direction, rows[:, :-1], rows[:, -1], bounds=box, options={"presolve": False})
    return {2: -np.inf, 3: np.inf}[result.status] if result.status else -result.fun


def in_pyomo(rows, u, random):
    sizes = 10 ** random.uniform(-6, 6, len(rows))
    return [
        sum(a * each for a, each in zip(row[:-1], u, strict=True) if a) <= row[-1]
        for row in (rows * sizes[:, None]).tolist()
    ]


@pytest.mark.parametrize("seed", range(30))
def test_implied_bounds_hold_and_follow_from_their_reasons(seed):
    random, n = np.random.default_rng(seed), 2 + seed % 3
    point, unit = random.normal(size=n), 10 ** random.uniform(-7, 7, n)
    origin = unit * random.choice([0, 1e4], n)
    box = point[:, None] + np.where(random.random((n, 2)) < 0.3, 1, np.inf) * [-1, 1]
    outer = rows_around(point, 2 * n, random)
    sides = [rows_around(point + k * random.normal(size=n), n, random) for k in range(2)]

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=lambda _, j: tuple((origin[j] + unit[j] * box[j]).tolist()))
    u = [(m.x[j] - float(origin[j])) / float(unit[j]) for j in range(n)]
    m.rows = pyo.Constraint(range(2 * n), rule=dict(enumerate(in_pyomo(outer, u, random))))
    m.either = Disjunction(expr=[in_pyomo(side, u, random) for side in sides])
    domain = domain_of(m)
    for j, axis in enumerate(np.eye(n)):
        ends = (np.array(domain.bounds(j)) - origin[j]) / unit[j] * [-1, 1]
        reasons = [row.constraint for row in domain.implied.reasons([j], set())]
        used = outer[[c.index() for c in reasons if c.parent_component() is m.rows]]
        cases = [used] if len(used) == len(reasons) else [np.vstack([used, s]) for s in sides]
        for end, direction in zip(ends, (-axis, axis), strict=True):
            assert end >= max(largest(direction, rows, box) for rows in cases) - 1e-8
            assert end < np.inf or largest(direction, outer, box) == np.inf


def test_a_long_chain_is_followed_to_its_end_and_round_numbers_stay_round():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(301), bounds=(-1e17, None))
    m.x[0].setub(0.5)
    m.far = pyo.Constraint(range(301), rule=lambda _, t: m.x[t] <= 10 * t + 1)
    m.step = pyo.Constraint(range(300), rule=lambda _, t: m.x[t + 1] <= m.x[t] + 1)
    assert domain_of(m).bounds(300) == (-1e17, 300.5)


def test_values_that_rounding_sets_apart_do_not_drift():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(64))
    x, m.rows = m.x, pyo.ConstraintList()
    for row in (x[0] + 1e6 == 1e6 + 0.1, x[0] == 0.1, x[1] == 3 * x[0], x[2] == 0.2):
        m.rows.add(row)
    for row in (x[1] == x[0] + x[2], x[3] == x[0] + x[1] + x[2], x[3] == 6 * x[0]):
        m.rows.add(row)
    for t in range(63, 3, -1):  # backwards, which takes a sweep for each
        m.rows.add(x[t] == x[t - 1])
    assert domain_of(m).bounds(63) == pytest.approx((0.6, 0.6), abs=1e-8)


def test_a_padded_bound_holds_in_exact_arithmetic():
    for seed in range(100):
        random = np.random.default_rng(seed)
        a, lower, side = (random.normal(size=k) * 10 ** random.uniform(-6, 9, k) for k in (4, 4, 1))
        a, terms = abs(a), [abs(Fraction(w)) * Fraction(x) for w, x in zip(a, lower, strict=True)]
        side, box = abs(side) + a @ lower, (lower, np.full(4, np.inf))
        _, upper = propagate(sparse.csr_array(a[None]), (np.array([-np.inf]), side), box)
        for j, end in enumerate(upper):
            exact = (Fraction(side[0]) - sum(terms) + terms[j]) / Fraction(a[j])
            assert exact <= end <= exact + 1e-14 * (abs(side[0]) + a @ abs(lower)) / a[j]
