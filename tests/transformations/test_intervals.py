"""Ranges and boxes hold every sampled point, in any units."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_nn.expressions.intervals import Empty, Intervals
from pyomo_nn.expressions.linear import Reader

NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
UNARY = [getattr(pyo, name) for name in NAMES.split()] + [abs, lambda x: -x, lambda x: x * x]
UNARY += [lambda x, p=p: x**p for p in (2, 3, 4, 0.5, 0.6, 1.5, -1, -2, -0.5)]
UNARY += [lambda x: 2**x, lambda x: 0.5**x, lambda x: 3 * x - 1, lambda x: 1 / x]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**b,
    lambda a, b: pyo.Expr_if(a >= b, a, b + 1),
]


def random_expression(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))]
    operations, count = (UNARY, 1) if random.random() < 0.6 else (BINARY, 2)
    arguments = [random_expression(random, leaves, depth - 1) for _ in range(count)]
    return operations[random.integers(len(operations))](*arguments)


def value_at(expression, variables, point):
    for variable, number in zip(variables, point, strict=True):
        variable.set_value(float(number))
    try:
        number = expression()
    except (ValueError, ZeroDivisionError, OverflowError, TypeError):
        return None
    return number if isinstance(number, int | float) and abs(number) < 1e100 else None


@pytest.mark.parametrize("unit", [1, 1e-9, 1e7])
def test_no_point_is_lost(unit, seeds=range(400)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    variables, reader, shrunk = list(m.x.values()), Reader(False), 0
    reader.columns(variables)
    for seed in seeds:
        random = np.random.default_rng(seed)
        body = random_expression(random, [x / unit for x in variables], random.integers(1, 4))
        ends = np.sort(random.integers(-6, 9, (2, 2)) / 2, axis=1) * unit
        shares = np.where(random.random((12, 2)) < 0.4, *random.random((2, 12, 2)))
        shares[:6] = np.round(2 * shares[:6]) / 2  # corners, zeros and other round numbers
        for point in np.clip(ends[:, 0] + shares * (ends[:, 1] - ends[:, 0]), *ends.T):
            if (number := value_at(body, variables, point)) is None:
                continue
            for sides in ((number, number), (-math.inf, number), (number, math.inf)):
                box = dict(enumerate(map(tuple, ends.tolist())))
                Intervals(box, reader).narrow(body, sides)
                for j, (low, high) in box.items():
                    assert low - 1e-12 * unit <= point[j] <= high + 1e-12 * unit, (seed, str(body))
                shrunk += list(box.values()) != list(map(tuple, ends.tolist()))
    assert shrunk > 5 * len(seeds)


def test_a_circle_gives_its_box_and_misses_a_far_one():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    reader, circle = Reader(False), (m.x - 3) ** 2 + m.y * m.y
    box = dict.fromkeys(reader.columns([m.x, m.y]), (-math.inf, math.inf))
    Intervals(box, reader).narrow(circle, (-math.inf, 4))
    assert np.allclose(list(box.values()), [(1, 5), (-2, 2)], rtol=1e-12)
    with pytest.raises(Empty):
        Intervals({0: (5.001, 9), 1: (-1, 1)}, reader).narrow(circle, (-math.inf, 4))
