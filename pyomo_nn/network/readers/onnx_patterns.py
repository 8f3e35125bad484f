"""Activations that exporters spell out in several nodes: GELU, and torch's softplus.

The results of the nodes in the middle, such as x³ or erf x, are `Pending` until a later node
completes the activation, in whatever order the products are taken. If none does, a plain
polynomial is multiplied out, and anything else is refused.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pyomo_nn.enclosures.curves import CUBIC
from pyomo_nn.network.tracing.smooth import ratio, through
from pyomo_nn.network.tracing.tensor import Tensor, Value

# From this threshold on, the jump of torch's softplus is below the rounding of float32.
_LEAST_THRESHOLD = 14

Terms = dict[tuple[int, int], float]


@dataclass(frozen=True)
class Pending:
    """`refusal` is the error for the node that began it, should no activation come of it."""

    refusal: str
    x: Tensor

    @property
    def has_value(self) -> bool:
        return isinstance(self, Polynomial) and not self.curve


@dataclass(frozen=True)
class Above(Pending):
    """x > threshold."""

    threshold: float


@dataclass(frozen=True)
class Polynomial(Pending):
    """Σ terms[p, q] · xᵖ · sᵠ, for the s with  t · (1 + s) / 2 = curve(t)  at t = scale · x."""

    terms: Terms
    curve: str = ""
    scale: float = 1.0


def computed(value: Any) -> Any:
    """A polynomial as products. Any other value stays as it is."""
    if not isinstance(value, Polynomial):
        return value
    return sum((value.x**p * c for (p, _), c in value.terms.items()), value.x * 0.0)


def begin(name: str, values: list[Any], origin: str) -> Pending | Value | None:
    """What this node makes of tensors, if it may be the start of an activation."""
    x, refusal = values[0] if values else None, f"{origin}: {_REFUSALS.get(name)}"
    if not isinstance(x, Tensor):
        return None
    if name == "Erf":
        return Polynomial(refusal, x, {(0, 1): 1.0}, "gelu", math.sqrt(2))
    if name == "Greater" and (threshold := _number(values[1], x)) is not None:
        return Above(refusal, x, threshold)
    if name == "Pow" or (name == "Mul" and isinstance(values[1], Tensor)):
        return _continued(Polynomial(refusal, x, {}), name, values)
    return None


def proceed(name: str, values: list[Any]) -> Pending | Value | None:
    """What this node makes of values of which some are pending; None if it spoils the pattern."""
    pending = [value for value in values if isinstance(value, Pending)]
    if name == "Identity":
        return values[0]
    if isinstance(values[0], Above) and name == "Where":
        return _softplus(*values)
    polynomials = [each for each in pending if isinstance(each, Polynomial)]
    if len(polynomials) < len(pending):
        return None
    return _continued(max(polynomials, key=lambda each: each.curve), name, values)


def _softplus(above: Above, line: Any, curve: Any) -> Value | None:
    slope, factor = ratio(line, above.x), ratio(curve, through("softplus", above.x))
    if slope is None or factor is None or not math.isclose(slope, factor, rel_tol=1e-6):
        return None
    if above.threshold < _LEAST_THRESHOLD:
        raise ValueError(
            f"a softplus with threshold={above.threshold:g} jumps there by "
            f"{abs(slope) * np.logaddexp(-above.threshold, 0):.2g}; "
            f"set its threshold to {_LEAST_THRESHOLD} or more"
        )
    return curve


def _continued(base: Polynomial, name: str, values: list[Any]) -> Polynomial | Value | None:
    operands = [terms for value in values if (terms := _terms(value, base)) is not None]
    if len(operands) < len(values):
        return None
    first, last = operands[0], operands[-1]
    number = last[0, 0] if last.keys() == {(0, 0)} else None
    if name == "Tanh":
        return _gate(base, first)
    if name in ("Add", "Sub"):
        sign = 1 if name == "Add" else -1
        terms = {key: first.get(key, 0) + sign * last.get(key, 0) for key in first | last}
    elif name == "Mul":
        terms = _times(first, last)
    elif name == "Div" and number:
        terms = _times(first, {(0, 0): 1 / number})
    elif name == "Pow" and number in (2, 3):
        terms = _times(first, first if number == 2 else _times(first, first))
    else:
        return None
    if (1, 1) in terms and terms.keys() <= {(1, 1), (1, 0)}:
        gated = through(base.curve, base.x * base.scale) * (2 * terms[1, 1] / base.scale)
        return gated + base.x * (terms.get((1, 0), 0) - terms[1, 1])
    return replace(base, terms=terms) if max(map(sum, terms)) <= 3 else None


def _gate(base: Polynomial, terms: Terms) -> Polynomial | None:
    """The tanh of GELU's cubic, whose constants a file has only to a few digits."""
    if terms.keys() != {(1, 0), (3, 0)} or not (scale := terms[1, 0] / CUBIC[0]):
        return None
    if not math.isclose(terms[3, 0], CUBIC[0] * CUBIC[1] * scale**3, rel_tol=1e-5):
        return None
    return replace(base, terms={(0, 1): 1.0}, curve="gelu_tanh", scale=scale)


def _terms(value: Any, base: Polynomial) -> Terms | None:
    """`value` as a polynomial in the x and the s of `base`."""
    if isinstance(value, Polynomial):
        k = ratio(value.x, base.x)
        if k is None or (value.curve and value is not base):
            return None
        return {(p, q): c * k**p for (p, q), c in value.terms.items()}
    if isinstance(value, Tensor):
        return None if (k := ratio(value, base.x)) is None else {(1, 0): k}
    return None if (number := _number(value, base.x)) is None else {(0, 0): number}


def _times(a: Terms, b: Terms) -> Terms:
    terms: Terms = defaultdict(float)
    for (p, q), (r, s) in product(a, b):
        terms[p + r, q + s] += a[p, q] * b[r, s]
    return dict(terms)


def _number(value: Any, x: Tensor) -> float | None:
    single = isinstance(value, np.ndarray) and value.size == 1 and value.ndim <= x.ndim
    return float(value.item()) if single else None


_REFUSALS = {
    "Erf": "it is supported only as a part of GELU",
    "Greater": "a comparison of values that depend on the inputs is not supported",
    **dict.fromkeys(["Mul", "Pow"], "it begins what resembles GELU, but does not end as GELU"),
}
