"""Random expressions: ranges and boxes hold every sampled point, and slopes are exact."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_nn.expressions.intervals import Empty, Formula
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.solvers.backends.nonlinear import Function

NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil"
UNARY = [getattr(pyo, name) for name in NAMES.split()] + [abs, lambda x: -x, lambda x: x * x]
UNARY += [lambda x, p=p: x**p for p in (2, 3, 4, 0.5, 0.6, 1.5, -1, -2, -0.5)]
UNARY += [lambda x: 2**x, lambda x: 0.5**x, lambda x: 3 * x - 1, lambda x: 1 / x]
UNARY += [lambda x: 3 / (1 + pyo.exp(x))]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**b,
    lambda a, b: MaxExpression((a, b)),
    lambda a, b: MinExpression((a, b, 1)),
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
        variable.set_value(np.float64(number))
    try:
        with np.errstate(all="raise"):  # A power that underflows to 0 is not truly 0.
            number = expression()
    except (ValueError, ArithmeticError, TypeError):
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
                Formula(body, reader).narrow(box, sides)
                for j, (low, high) in box.items():
                    assert low - 1e-12 * unit <= point[j] <= high + 1e-12 * unit, (seed, str(body))
                shrunk += list(box.values()) != list(map(tuple, ends.tolist()))
    assert shrunk > 5 * len(seeds)


def test_a_circle_gives_its_box_and_misses_a_far_one():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    reader, circle = Reader(False), (m.x - 3) ** 2 + m.y * m.y
    box = dict.fromkeys(reader.columns([m.x, m.y]), (-math.inf, math.inf))
    Formula(circle, reader).narrow(box, (-math.inf, 4))
    assert np.allclose(list(box.values()), [(1, 5), (-2, 2)], rtol=1e-12)
    with pytest.raises(Empty):
        Formula(circle, reader).narrow({0: (5.001, 9), 1: (-1, 1)}, (-math.inf, 4))


def function_of(m, body):
    m.row = pyo.Constraint(expr=body <= 0)
    return Function.of(m.row, {id(x): j for j, x in m.x.items()})


def test_gradients_match_the_differences_of_pyomos_values():
    agree = []
    for seed in range(400):
        random, m = np.random.default_rng(seed), pyo.ConcreteModel()
        m.x = pyo.Var(range(2))
        body = random_expression(random, list(m.x.values()), random.integers(1, 4))
        if "Expr_if" in str(body):
            continue
        origin, unit = random.normal(size=2), 10 ** random.uniform(-9, 9, 2)
        f = function_of(m, body).scaled(origin, unit, 0.5, 4.0)
        points = random.uniform(-1, 2, (len(f.columns), 4))
        own = (points - f.origins[:, None]) / f.units[:, None]
        for point, value, slopes in zip(points.T, f.at(own), f.gradient(own).T, strict=True):
            for axis, slope in zip(np.eye(len(point)), slopes / f.units, strict=True):
                steps = [point + h * axis for h in (-1e-6, 0, 1e-6)]
                near = [value_at(body, f.variables, each) for each in steps]
                if None in near or max(map(abs, near)) > 1e3:
                    continue
                below, above = np.diff(near) / 1e-6
                if below == pytest.approx(above, rel=1e-3, abs=1e-5):  # no kink, and not too bent
                    assert 4 * value + 0.5 == pytest.approx(near[1], abs=1e-9), (seed, str(body))
                    expected = pytest.approx((below + above) / 2, rel=1e-4, abs=1e-6)
                    agree.append(4 * slope == expected)
                    assert agree[-1] or np.isnan(slope), (seed, str(body))
    assert sum(agree) > max(1000, 0.99 * len(agree))  # NaN is for the likes of (−1)^(x − x)


def test_the_slope_at_a_kink_lies_between_those_of_its_sides():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    cone = function_of(m, pyo.sqrt(m.x[0] ** 2 + m.x[1] ** 2) + abs(m.x[0]) + 3 * m.x[1])
    assert cone.gradient(np.zeros(2)).tolist() == [0, 3]
