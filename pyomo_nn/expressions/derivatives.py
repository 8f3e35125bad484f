"""Values and exact gradients at many points at once, by reverse-mode differentiation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.expressions.values import NUMPY, Operate
from pyomo_nn.programs.lp import EPSILON

# dy/dt, for y = f(t).
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "negation": lambda t, y: -1.0,
    "abs": lambda t, y: np.sign(t),
    "floor": lambda t, y: 0.0,
    "ceil": lambda t, y: 0.0,
    "exp": lambda t, y: y,
    "log": lambda t, y: 1 / t,
    "log10": lambda t, y: 1 / (t * np.log(10)),
    "sqrt": lambda t, y: 0.5 / y,
    "sigmoid": lambda t, y: y * NUMPY["sigmoid"](-t),
    "sin": lambda t, y: np.cos(t),
    "cos": lambda t, y: -np.sin(t),
    "tan": lambda t, y: 1 + y**2,
    "sinh": lambda t, y: np.cosh(t),
    "cosh": lambda t, y: np.sinh(t),
    "tanh": lambda t, y: np.cosh(t) ** -2,
    "asin": lambda t, y: (1 - t**2) ** -0.5,
    "acos": lambda t, y: -((1 - t**2) ** -0.5),
    "atan": lambda t, y: 1 / (1 + t**2),
    "asinh": lambda t, y: (t**2 + 1) ** -0.5,
    "acosh": lambda t, y: (t**2 - 1) ** -0.5,
    "atanh": lambda t, y: 1 / (1 - t**2),
}


class Tape:
    """The operations of a function of `size` inputs, recorded once so that they run fast.

    An int stands for the input or the result at that place, and a float for itself.
    """

    def __init__(self, size: int, function: Callable[[Sequence[int], Operate], Any]) -> None:
        self._size, self._steps = size, list[tuple[str, list[Any]]]()
        if not isinstance(last := function(range(size), self._record), int):
            last = self._record("sum", [last])
        self._output: int = last

    def values(self, inputs: Floats) -> Floats:
        """Given a row of values for each input. NaN where the function has none."""
        with np.errstate(all="ignore"):
            return self._forward(inputs)[self._output] + np.zeros(inputs.shape[1:])

    def tangents(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Its values, and a row of slopes for each input. Those are not finite where it has none.

        At a kink, such as that of |x| or of √(x² + y²), the slope is one between the two sides'.
        """
        with np.errstate(all="ignore"):
            results = self._forward(inputs)
            values = results[self._output] + np.zeros(inputs.shape[1:])
            adjoints = self._backward(results, np.multiply, 0 * values)
            if np.isnan(adjoints[: self._size]).any():
                adjoints = self._backward(results, _unless_flat, 0 * values)
        return values, adjoints[: self._size]

    def rounding(self, inputs: Floats) -> Floats:
        """How far its values are off, to first order, if each input and result is rounded once."""
        with np.errstate(all="ignore"):
            results = self._forward(inputs)
            zero = np.zeros(inputs.shape[1:])
            effects = self._backward(results, _unless_flat, zero) * [
                each + zero for each in results
            ]
        return EPSILON * np.where(np.isfinite(effects), abs(effects), 0).sum(axis=0)

    def _record(self, name: str, arguments: list[Any]) -> int:
        self._steps.append((name, arguments))
        return self._size + len(self._steps) - 1

    def _forward(self, inputs: Floats) -> list[Any]:
        results = list(np.asarray(inputs, dtype=float))
        for name, arguments in self._steps:
            results.append(NUMPY[name](*[results[a] if type(a) is int else a for a in arguments]))
        return results

    def _backward(self, results: list[Any], times: Callable[..., Any], zero: Floats) -> Floats:
        """The chain rule, from the output back. An adjoint is d output / d result."""
        adjoints = {self._output: zero + 1}
        for place, (name, arguments) in reversed(list(enumerate(self._steps, self._size))):
            if (adjoint := adjoints.get(place)) is None:  # it was multiplied by the constant 0
                continue
            x, y = [results[a] if type(a) is int else a for a in arguments], results[place]
            for k, a in enumerate(arguments):
                if type(a) is int:
                    share = adjoint if name == "sum" else times(adjoint, _partial(name, k, x, y))
                    adjoints[a] = adjoints[a] + share if a in adjoints else share
        return np.array([adjoints.get(j, zero) for j in range(len(results))])


def _partial(name: str, k: int, x: list[Any], y: Any) -> Any:
    """∂y/∂xₖ, for the result y of the operation of this name on the arguments x."""
    if name == "product":
        return x[1 - k]
    if name == "quotient":
        return np.divide(-y if k else 1.0, x[1])
    if name == "power":
        return y * np.log(x[0]) if k else x[1] * np.power(x[0], x[1] - 1)
    if name in ("max", "min"):
        return (x[k] == y) / sum(each == y for each in x)
    return _SLOPES[name](x[0], y)


def _unless_flat(adjoint: Any, partial: Any) -> Any:
    """Their product, with ∞ · 0 = 0: a root's infinite slope does not reach what is flat."""
    return np.where(np.isinf(adjoint) & (partial == 0), 0.0, adjoint * partial)
