"""A Pyomo disjunction as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, LogicalConstraint, Suffix
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.formulate import Analysis, analyse
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Nested, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.transformations.linear import Nonlinear, Reader, Row
from pyomo_nn.transformations.record import Part, records_on
from pyomo_nn.transformations.surroundings import Surroundings

_EXPECTED = {Block, Constraint, Disjunct, Disjunction, LogicalConstraint, Suffix}


class Unsupported(Exception):
    """Why a disjunction has to go to the fallback."""


@dataclass
class Alternative:
    """One side of a disjunction: its rows, its binary, and the disjunctions inside it."""

    disjunct: Any
    indicator: Any
    rows: list[Row] = field(default_factory=list)
    inner: list[Part] = field(default_factory=list)


@dataclass
class Shortcut:
    """A Pyomo expression that equals weights · x[columns] + constant."""

    expression: Any
    columns: Indices
    weights: Floats
    constant: float


@dataclass
class Extracted:
    """An analysed disjunction. Its x are the reader's `columns`; `relied_on` are outside rows."""

    analysis: Analysis
    columns: list[int]
    relied_on: list[Row]
    shortcuts: list[Shortcut]


def read_disjunct(disjunct: Any, reader: Reader, with_inner: bool) -> Alternative:
    alternative = Alternative(disjunct, disjunct.binary_indicator_var)
    blocks = [disjunct]
    for block in blocks:
        if with_inner:
            alternative.inner += [p for r in records_on(block) if r.in_force() for p in r.parts]
        for component in block.component_objects(descend_into=False):
            if not hasattr(component, "deactivate") or not component.active:
                continue
            if component.ctype is Block:
                blocks += [child for child in component.values() if child.active]
            elif component.ctype is Constraint:
                alternative.rows += [_row(c, reader) for c in component.values() if c.active]
            elif component.ctype not in _EXPECTED:
                raise Unsupported(f"'{component.name}' is a {component.ctype.__name__}")
    return alternative


def _row(constraint: Any, reader: Reader) -> Row:
    try:
        return reader.row(constraint)
    except Nonlinear:
        raise Unsupported(f"constraint '{constraint.name}' is not linear") from None


def extract(disjunction: Any, alternatives: list[Alternative], around: Surroundings) -> Extracted:
    """Analyse a disjunction. If it is a function of a few defined variables, look through them."""
    definitions: dict[int, Row] = {}
    extracted = _assemble(disjunction, alternatives, definitions, around)
    while found := _further_definitions(extracted, definitions, around):
        definitions |= found
        deeper = _assemble(disjunction, alternatives, definitions, around)
        if deeper.analysis.function is None and len(deeper.analysis.kept) > 1:
            break
        extracted = deeper
    return extracted


def _further_definitions(
    extracted: Extracted, known: dict[int, Row], around: Surroundings
) -> dict[int, Row]:
    function = extracted.analysis.function
    if function is None:
        return {}
    slopes = function.slopes if isinstance(function, Maximum) else function.argument[None, :-1]
    used = np.flatnonzero(slopes.any(axis=0) & function.domain.intervals)
    if len(used) > len(extracted.analysis.kept):
        return {}
    inputs = {extracted.columns[i] for i in used}
    barred = {extracted.columns[function.output], *known}
    found = {}
    for column in sorted(inputs):
        if row := around.definition(column, inputs, barred):
            found[column] = row
            barred.add(column)
    return found


def _assemble(
    disjunction: Any,
    alternatives: list[Alternative],
    definitions: dict[int, Row],
    around: Surroundings,
) -> Extracted:
    reader = around.reader
    own_rows = [row for alternative in alternatives for row in alternative.rows]
    inner = [(k, part) for k, side in enumerate(alternatives) for part in side.inner]
    mentioned: dict[int, Any] = {}
    for row in [*own_rows, *definitions.values()]:
        mentioned.update(row.body.terms)
    for _, part in inner:
        mentioned.update(dict.fromkeys(reader.columns(part.variables)))
    domain_rows = around.domain_rows(mentioned)
    for row in domain_rows:
        mentioned.update(row.body.terms)
    one_hot = around.one_hot_rows(mentioned)
    one_hot = [row for row in one_hot if definitions.keys().isdisjoint(row.body.terms)]
    for row in one_hot:
        mentioned.update(row.body.terms)
    columns = sorted(mentioned)
    space = _Space(columns)

    lower, upper = _box(disjunction, columns, around)
    simplices = tuple(space.of(row.body.terms) for row in one_hot)
    product = Domain(lower, upper, simplices, Rows.none(len(columns)))
    cutting = space.rows([row for row in domain_rows if row not in one_hot])
    # The closed forms know neither a defined variable's bounds nor those of a simplex's members.
    for column in [*space.of(definitions), *(j for group in simplices for j in group)]:
        cutting += product.bound_row(column)

    disjuncts = [space.rows(alternative.rows) for alternative in alternatives]
    shortcuts = space.shared_sums(own_rows)
    for column, row in definitions.items():
        (place,), equation = space.of([column]), space.rows([row])
        slope, offset = (
            -equation.matrix[0] / row.body.terms[column],
            row.upper / row.body.terms[column],
        )
        slope[place] = 0
        disjuncts = [rows.substituted(place, slope, offset) for rows in disjuncts]
        cutting = cutting.substituted(place, slope, offset)
        used = np.flatnonzero(slope)
        shortcuts.append(Shortcut(reader.variables[column], used, slope[used], offset))
    if len(cutting):
        cutting = cutting[~Region(product, product.rows).implies(cutting)]

    arrays = LinearDisjunction(
        Domain(lower, upper, simplices, cutting) if len(cutting) else product,
        tuple(disjuncts),
        tuple(Nested(k, p.disjunction, space.of(reader.columns(p.variables))) for k, p in inner),
    )
    likely_outputs = space.of({row.alone for row in own_rows if row.alone is not None})
    relied_on = [*domain_rows, *one_hot, *definitions.values()]
    return Extracted(analyse(arrays, likely_outputs.tolist()), columns, relied_on, shortcuts)


def _box(disjunction: Any, columns: list[int], around: Surroundings) -> tuple[Floats, Floats]:
    bounds = around.declared_box(columns)
    for i in np.flatnonzero(np.isinf(bounds).any(axis=1)):
        bounds[i] = lower, upper = around.bounds(columns[i])
        if math.isinf(lower) or math.isinf(upper):
            side = (
                "upper bound"
                if lower > -math.inf
                else "lower bound"
                if upper < math.inf
                else "bounds"
            )
            raise GDP_Error(
                f"Variable '{around.reader.variables[columns[i]].name}' in disjunction "
                f"'{disjunction.name}' has no {side}, and the model implies none. "
                "Give it finite bounds."
            )
    return bounds[:, 0].copy(), bounds[:, 1].copy()


class _Space:
    """A sorted choice of the reader's columns."""

    def __init__(self, columns: list[int]) -> None:
        self._columns = np.array(columns, dtype=int)

    def of(self, columns: Any) -> Indices:
        return np.searchsorted(self._columns, np.fromiter(columns, int, len(columns)))

    def rows(self, rows: list[Row]) -> Rows:
        matrix = np.zeros((len(rows), len(self._columns)))
        for line, row in zip(matrix, rows, strict=True):
            terms = row.body.terms
            line[self.of(terms)] = np.fromiter(terms.values(), float, len(terms))
        return Rows(
            matrix, np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
        )

    def shared_sums(self, rows: list[Row]) -> list[Shortcut]:
        sums = {id(node): (node, linear) for row in rows for node, linear in row.body.sums}
        shortcuts = []
        for node, linear in sums.values():
            terms = linear.terms
            columns, weights = np.fromiter(terms, int), np.fromiter(terms.values(), float)
            places = np.searchsorted(self._columns, columns).clip(max=len(self._columns) - 1)
            # A term that cancelled in every row is not in this space.
            if len(self._columns) and weights.all() and (self._columns[places] == columns).all():
                shortcuts.append(Shortcut(node, places, weights, linear.constant))
        return [shortcut for shortcut in shortcuts if len(shortcut.columns)]
