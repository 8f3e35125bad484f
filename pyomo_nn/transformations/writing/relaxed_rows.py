"""Expression rows that bind only while their disjunct is on: as big-M, or as a perspective."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.core import Suffix
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from pyomo.gdp import GDP_Error

from pyomo_nn._blocks import disjuncts_around
from pyomo_nn.expressions.intervals import REALS, Empty, Interval
from pyomo_nn.expressions.linear import NotLinear, Reader, changeable_parts
from pyomo_nn.expressions.rows import ExpressionRow
from pyomo_nn.expressions.walk import NAMED, operation
from pyomo_nn.programs.tolerances import NOISE
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.given_big_m import given_big_m
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.sos import add_slack
from pyomo_nn.transformations.writing.units import units_of, with_units

EPSILON = 2.0**-13
"""Of a perspective. It is near gdp.hull's 1e-4, and (1 − ε) + ε is exactly 1."""

_USELESS = 1e4  # times the user's M. A solver's tolerance on z then opens the row.


def write_big_m(
    choice: Choice,
    own: Alternative,
    row: ExpressionRow,
    argument: Mapping[Any, Any] | None,
) -> None:
    """Each side g(x) ≤ b of the row becomes

        g(x) ≤ b + Σ over the other disjuncts j of (Mⱼ − b) zⱼ,   Mⱼ ≥ g(x) on the box of j.

    Mⱼ comes from intervals. Where they give none, the user's M stands for Mⱼ − b. Without that,
    a linear row becomes g(x) ≤ b + s, with a slack s that is 0 while its disjunct is on.
    """
    others, unit = [side for side in choice.alternatives if side is not own], units_of(row.body)
    extents = [_extent(row, other) for other in others]
    for sign, bound in ((1, row.upper), (-1, row.lower)):
        if math.isinf(bound):
            continue
        given = None if row.derived else given_big_m(row.constraint, sign, argument)
        reliefs = [_relief(row, sign, bound, extent) for extent in extents]
        if given is not None and any(each > _USELESS * abs(value(given)) for each in reliefs):
            choice.record.assumptions.add_frozen(changeable_parts(given))
            reliefs = [min(each, float(value(given))) for each in reliefs]
            choice.record.uses_given_m = True
        terms = [(m, other.indicator) for m, other in zip(reliefs, others, strict=True)]
        if math.inf in reliefs:
            reason = _why_no_big_m(choice, row, others[reliefs.index(math.inf)])
            if not _is_linear(row, choice.reader):
                raise GDP_Error(reason)
            choice.unbounded.append(reason)
            terms = [(1, add_slack(own))]
        relaxed = row.body - sum(sign * m * unit * variable for m, variable in terms if m)
        relation = relaxed <= bound * unit if sign > 0 else relaxed >= bound * unit
        written = choice.add_relation(relation, row)
        if given is not None and disjuncts_around(choice.added.block):
            # The disjunct around this one relaxes the row again, and looks for its M.
            if choice.added.block.component("BigM") is None:
                choice.added.block.BigM = Suffix()
            choice.added.block.BigM[written] = value(given) - sum(min(m, 0) for m in reliefs)


def write_perspective(
    choice: Choice,
    own: Alternative,
    row: ExpressionRow,
    shares: Mapping[int, NumericValue],
) -> None:
    """With v the disjunct's share of x, a row a·x + g(x) ≤ b becomes

        a·v + λ g(c + (v − c z) / λ) − ε g(c) (1 − z) ≤ b z,   λ = (1 − ε) z + ε.

    That is the row itself at z = 1, and 0 ≤ 0 at z = 0. gdp.hull has c = 0. Here c lies in the
    disjunct's box, where g is defined. `solve` takes ε = 1: dividing by a small λ costs SCIP so
    many digits that it cuts off solutions.
    """
    reader, z, linear, curved, constant = choice.reader, own.indicator, 0, 0, 0.0
    for factor, term in _terms(row.body, 1.0):
        try:
            part = reader.linear(term)
        except NotLinear:
            curved = curved + factor * with_units(term, 1)
        else:
            linear = linear + sum(factor * a * shares[j] for j, a in part.terms.items())
            constant += factor * part.constant
    plain, unit = _perspective(curved, own, shares, reader, 1.0), units_of(row.body)
    body = _perspective(curved, own, shares, reader, EPSILON)
    sides = {-1: row.lower, 1: row.upper} if row.lower < row.upper else {1: row.upper}
    for sign, bound in sides.items():
        if math.isfinite(bound):
            rest = linear - (bound - constant) * z if bound != constant else linear
            left, twin = (sign * (rest + each) * unit for each in (body, plain))
            written = choice.add_relation(left == 0 if row.lower == row.upper else left <= 0, row)
            choice.record.simpler_bodies += ((written, twin),)


def _perspective(
    g: NumericValue,
    own: Alternative,
    shares: Mapping[int, NumericValue],
    reader: Reader,
    epsilon: float,
) -> NumericValue:
    z = own.indicator
    weight = 1 if epsilon == 1 else (1 - epsilon) * z + epsilon
    stretched, anchors = {}, {}
    for variable in identify_variables(g, include_fixed=not reader.fixed_are_constant):
        j, unit = reader.column(variable), units_of(variable)
        c = own.anchor[j]
        anchors[id(variable)] = c * unit
        stretched[id(variable)] = (c + (shares[j] - (c * z if c else 0)) / weight) * unit
    stretch = weight * replace_expressions(g, stretched)
    at_anchor = value(replace_expressions(g, anchors))
    return stretch - epsilon * at_anchor * (1 - z) if at_anchor else stretch


def _terms(node: NumericValue, factor: float) -> Iterator[tuple[float, NumericValue]]:
    """The terms of a sum, each with its sign."""
    if (name := operation(node)) in ("sum", "negation", NAMED):
        for argument in node.args:
            yield from _terms(argument, -factor if name == "negation" else factor)
    else:
        yield factor, node


def _extent(row: ExpressionRow, other: Alternative) -> tuple[Interval, float]:
    """The range and the size of the row's body on the other disjunct's box."""
    assert other.box is not None
    try:
        ranges = row.formula.ranges(other.box)
    except Empty:
        return REALS, 0.0
    return ranges[row.formula.root], row.formula.size(ranges)


def _relief(row: ExpressionRow, sign: int, bound: float, extent: tuple[Interval, float]) -> float:
    """How far the row can be broken there."""
    ends, size = extent
    relief, noise = sign * (ends[sign > 0] - bound), NOISE * (size + abs(bound))
    if math.isnan(relief):
        raise ValueError(f"Constraint '{row.constraint.name}' holds a NaN or an infinite number.")
    return 0.0 if abs(relief) <= noise < math.inf else relief


def _is_linear(row: ExpressionRow, reader: Reader) -> bool:
    try:
        reader.linear(row.body)
    except NotLinear:
        return False
    return True


def _why_no_big_m(choice: Choice, row: ExpressionRow, other: Alternative) -> str:
    assert other.box is not None
    name, advice = choice.record.disjunction.name, "M in a BigM Suffix or as bigM="
    for j in row.columns:
        ends = zip(("lower", "upper"), other.box[j], strict=True)
        if missing := [word for word, end in ends if math.isinf(end)]:
            return (
                f"Variable '{choice.reader.variables[j].name}' in disjunction '{name}' has no "
                f"{' or '.join(missing)} bound, and the model implies none. Give it finite bounds, "
                f"or give {advice}."
            )
    return (
        f"Intervals give no bound on constraint '{row.constraint.name}' while disjunct "
        f"'{other.disjunct.name}' is on. Give its {advice}."
    )
