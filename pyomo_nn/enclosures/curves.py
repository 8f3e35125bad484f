"""Smooth activations, and the two lines between which each lies on an interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import NOISE

LARGEST_EXPONENT = 300.0
"""Beyond this, exp goes on along its tangent, so that a weak bound does not overflow."""

CUBIC = (math.sqrt(2 / math.pi), 0.044715)
"""GELU's tanh form is t/2 · (1 + tanh(a · (t + b·t³)))."""

FIT_ERROR = 2e-8
"""The most by which t · σ(normal_logit(t)) differs from GELU."""

_FIT = (1.595769214987, 1.744120738716, 1.700259263299, 0.250137818792, -1.202556420813)
_FIT_LAST, _FIT_SCALE = 3.843689952431, 24.0
_SHORTEST_CHORD = 1e-7  # Rounding would drown the slope of a shorter one.


def cubic_logit(t: Any) -> Any:
    """The q(t) for which t · σ(q(t)) is GELU's tanh form. It rises."""
    return 2 * CUBIC[0] * (t + CUBIC[1] * t**3)


def normal_logit(t: Any) -> Any:
    """A minimax fit q(t), for which σ(q(t)) is the normal distribution function. It rises.

    It is t times a polynomial in t² / (t² + 24), so it grows no faster than a line.
    """
    u, polynomial = 1 - _FIT_SCALE / (t**2 + _FIT_SCALE), _FIT_LAST
    for coefficient in reversed(_FIT):
        polynomial = coefficient + u * polynomial
    return t * polynomial


LOGITS: dict[str, Callable[[Any], Any]] = {
    "silu": lambda t: t,
    "gelu_tanh": cubic_logit,
    "gelu_fit": normal_logit,
}


class _Form(NamedTuple):
    """The bend changes its sign only at the `inflections`. `bends` has it between them."""

    value: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inflections: tuple[float, ...]
    bends: tuple[float, ...]


@dataclass(frozen=True, order=True)
class Curve:
    """A function g of one variable. `alpha` is that of ELU, or the negative exponent of a power.

    >>> Curve("sigmoid")(np.zeros(1))
    array([0.5])
    """

    name: str
    alpha: float = 1.0

    def __call__(self, t: Floats) -> Floats:
        return _form(self).value(t)

    def slope(self, t: Floats) -> Floats:
        """At a kink, from the left."""
        return _form(self).slope(t)

    @property
    def as_written(self) -> Curve:
        """The function that its row states. Pyomo has no erf."""
        return Curve("gelu_fit") if self.name == "gelu" else self

    def chord(self, low: Floats, high: Floats) -> Floats:
        """The slope from end to end, or the tangent's where the ends are too close."""
        wide = high - low > _SHORTEST_CHORD
        rise = (self(high) - self(low)) / np.where(wide, high - low, 1)
        return rise if wide.all() else np.where(wide, rise, self.slope(low))

    def offsets(self, slope: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Two numbers for each interval, with  least ≤ g(t) − slope·t ≤ most  all over it.

        Where g is convex, the difference is greatest at an end, and lies above its tangent at any
        point. So a table only has to suggest a good point. The bounds also cover `as_written`.
        """
        form = _form(self)
        knots = [low, *(np.minimum(np.maximum(t, low), high) for t in form.inflections), high]
        heights = [form.value(t) - slope * t for t in knots]
        least, most = np.minimum.reduce(heights), np.maximum.reduce(heights)
        for (start, end), bend, table in zip(
            pairwise(knots), form.bends, _tables(self), strict=True
        ):
            if bend:
                t = np.fmin(np.fmax(np.interp(bend * slope, *table), start), end)
                tilt = form.slope(t) - slope
                drop = np.minimum(bend * tilt * (start - t), bend * tilt * (end - t))
                extreme = form.value(t) - slope * t + bend * drop
                least, most = np.minimum(least, extreme), np.maximum(most, extreme)
        sizes = abs(slope) * np.maximum(abs(low), abs(high)) + np.maximum(abs(least), abs(most))
        pad = NOISE * (sizes + 1) + FIT_ERROR * (self.name == "gelu")
        return least - pad, most + pad

    def band(self, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """g(t) is within `radius` of slope · t + offset. The radius falls as the width squared."""
        slope = self.chord(low, high)
        least, most = self.offsets(slope, low, high)
        return slope, (least + most) / 2, (most - least) / 2

    def steepest(self, low: Floats, high: Floats) -> Floats:
        """The largest |g′| on each interval."""
        inside = (np.clip(t, low, high) for t in _form(self).inflections)
        return abs(self.slope(np.array([low, high, *inside]))).max(axis=0)


@cache
def _form(curve: Curve) -> _Form:
    name, alpha = curve.name, curve.alpha
    if name == "tanh":
        return _Form(np.tanh, lambda t: 4 * _bell(2 * t), (0.0,), (1, -1))
    if name == "sigmoid":
        return _Form(expit, _bell, (0.0,), (1, -1))
    if name == "softplus":
        return _Form(lambda t: np.logaddexp(t, 0), expit, (), (1,))
    if name == "exp":
        return _Form(lambda t: _exp(t) * (1 + np.maximum(t - LARGEST_EXPONENT, 0)), _exp, (), (1,))
    if name == "elu":
        return _Form(
            lambda t: np.maximum(t, 0) + alpha * np.expm1(np.minimum(t, 0)),
            lambda t: np.where(t > 0, 1.0, alpha * _exp(t)),
            (0.0,),
            (float(np.sign(alpha)), 0),
        )
    if name == "square":  # Beyond ±1 it is a line, or weak bounds would square layer by layer.
        return _Form(
            lambda t: np.clip(t, -1, 1) * (2 * t - np.clip(t, -1, 1)),
            lambda t: 2 * np.clip(t, -1, 1),
            (-1.0, 1.0),
            (0, 1, 0),
        )
    if name == "power":  # Below 1 it is a line, so that it has no pole.
        return _Form(
            lambda t: np.maximum(t, 1) ** alpha + alpha * np.minimum(t - 1, 0),
            lambda t: alpha * np.maximum(t, 1) ** (alpha - 1),
            (1.0,),
            (0, 1),
        )
    if name == "gelu":
        return _gated(ndtr, lambda t: np.exp(-t * t / 2) / math.sqrt(2 * math.pi))
    logit = LOGITS[name]
    # A step along the imaginary axis gives the derivative with no cancellation.
    return _gated(
        lambda t: expit(logit(t)), lambda t: _bell(logit(t)) * logit(t + 1e-20j).imag * 1e20
    )


def _gated(gate: Callable[[Any], Any], density: Callable[[Any], Any]) -> _Form:
    """t · gate(t) is convex between two points ±c, and concave outside them."""

    def slope(t: Any) -> Any:
        return gate(t) + t * density(t)

    c = brentq(lambda t: slope(t - 1e-5) - slope(t + 1e-5), -3, -1, xtol=1e-12)
    return _Form(lambda t: t * gate(t), slope, (c, -c), (-1, 1, -1))


def _bell(t: Floats) -> Floats:
    """σ′(t)."""
    small = np.exp(-abs(t))
    return small / (1 + small) ** 2


def _exp(t: Floats) -> Floats:
    return np.exp(np.minimum(t, LARGEST_EXPONENT))


@cache
def _tables(curve: Curve) -> list[tuple[Floats, Floats]]:
    """Between each two inflections: the slope times the bend, which rises, and where it is met."""
    form, tables = _form(curve), []
    ends = np.arcsinh([-LARGEST_EXPONENT, *form.inflections, LARGEST_EXPONENT])
    for (start, end), bend in zip(pairwise(ends), form.bends, strict=True):
        t = np.sinh(np.linspace(start, end, 8192))
        slopes, first = np.unique(np.maximum.accumulate(bend * form.slope(t)), return_index=True)
        t = t[first]
        # A slope that is never met belongs at the very end, where the tangent loses nothing.
        t[0], t[-1] = (
            -1e300 if start == ends[0] else t[0],
            1e300 if end == ends[-1] else t[-1],
        )
        tables.append((slopes, t))
    return tables
