"""A Pyomo disjunction as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.expressions.linear import Row, constant_size
from pyomo_nn.expressions.rows import all_columns
from pyomo_nn.formulations.formulate import Analysis
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Nested, Rows, rounding
from pyomo_nn.formulations.region import Region
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.tolerances import ROUNDING
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.domain import DomainReader

_CHAIN_LIMIT = 8  # equalities looked through in a row; a time series may hold thousands


class Unbounded(GDP_Error):
    """A variable lacks a bound, so arrays cannot hold the rows that mention it."""


@dataclass
class Shortcut:
    """A Pyomo expression that equals weights · x[columns] + constant."""

    expression: NumericValue
    columns: Indices
    weights: Floats
    constant: float


@dataclass
class Extracted:
    """An analysed disjunction, whose x are `variables`, at the reader's `columns`.

    It leans on the outside rows `relied_on`, and on implied bounds for the x listed in `implied`.
    """

    analysis: Analysis
    variables: list[VarData]
    columns: list[int]
    declared: Floats
    implied: list[int]
    relied_on: list[Row]
    shortcuts: list[Shortcut]


def extract(
    disjunction: DisjunctionData, alternatives: list[Alternative], domain_reader: DomainReader
) -> Extracted:
    """Analyse a disjunction. If it is a function of a few defined variables, look through them."""
    definitions: dict[int, Row] = {}
    alone = {row.alone for side in alternatives for row in side.rows if row.alone is not None}
    extracted = _assemble(disjunction, alternatives, definitions, alone, domain_reader)
    if extracted.analysis.function is None or any(side.expressions for side in alternatives):
        return extracted
    for _ in range(_CHAIN_LIMIT):
        known, definitions = definitions, _more_definitions(extracted, definitions, domain_reader)
        if len(definitions) == len(known):
            break
        output = _output(extracted)
        deeper = _assemble(disjunction, alternatives, definitions, output, domain_reader)
        if _output(deeper) != output and len(deeper.analysis.kept) > 1:
            break
        extracted = deeper
    return extracted


def _output(extracted: Extracted) -> set[int]:
    """The column that the disjunction gives as a function of the others, if there is one."""
    function = extracted.analysis.function
    return set() if function is None else {extracted.columns[function.output]}


def _more_definitions(
    extracted: Extracted, known: dict[int, Row], domain_reader: DomainReader
) -> dict[int, Row]:
    """`known`, and those of the function's inputs; each comes before those that it mentions."""
    function = extracted.analysis.function
    if function is None:
        return known
    inputs, found = {extracted.columns[i] for i in _few_inputs(function)}, dict(known)
    for column in sorted(inputs):
        barred = _output(extracted) | _defined_by(column, found)
        if row := domain_reader.definition(column, inputs, barred):
            found[column] = row
    return {j: found[j] for j in sorted(found, key=lambda j: len(_defined_by(j, found)))}


def _few_inputs(function: Relu | Maximum) -> list[int]:
    """The inputs of short pieces. Those of a long one are the true x: looking further is dear."""
    if isinstance(function, Maximum):
        slopes = list(function.slopes)
    else:
        base, argument = function.base[:-1], function.argument[:-1]
        slopes = [argument, base, base + function.sign * argument]
    short = (used.tolist() for slope in slopes if len(used := slope.nonzero()[0]) <= 2)
    return [i for used in short for i in used if function.domain.intervals[i]]


def _defined_by(column: int, definitions: dict[int, Row]) -> set[int]:
    """The variables whose definitions lead to this one."""
    reached = [column]
    for j in reached:
        reached += [k for k, row in definitions.items() if j in row.body.terms and k not in reached]
    return set(reached[1:])


def _assemble(
    disjunction: DisjunctionData,
    alternatives: list[Alternative],
    definitions: dict[int, Row],
    likely_outputs: set[int],
    domain_reader: DomainReader,
) -> Extracted:
    reader = domain_reader.reader
    own_rows = [row for alternative in alternatives for row in alternative.rows]
    inner = [(k, part) for k, side in enumerate(alternatives) for part in side.inner]
    columns, domain_rows, one_hot = _scope(alternatives, definitions, domain_reader)
    space = _Space(columns)

    declared = domain_reader.declared(columns)
    lower, upper, implied = _box(disjunction, columns, declared.copy(), domain_reader)
    simplices = tuple(space.of(row.body.terms) for row in one_hot)
    product = Domain(lower, upper, simplices, Rows.none(len(columns)))
    others = [row for row in domain_rows if row not in one_hot]
    cutting = space.rows(others) if others else product.rows
    # The closed forms know neither a defined variable's bounds nor those of a simplex's members.
    places = space.of(definitions)
    for place in [*places.tolist(), *(j for group in simplices for j in group)]:
        cutting += product.bound_row(place)

    defined = [space.solved(row, column, reader.variables) for column, row in definitions.items()]
    disjuncts = [space.rows(side.rows) for side in alternatives]
    any_constant = not all(row.body.terms for row in own_rows) or not product.reach.all()
    if defined or any_constant:
        disjuncts = [
            _substituted(_with_slack(rows, side, product), places, defined, product)
            for rows, side in zip(disjuncts, alternatives, strict=True)
        ]
    if len(cutting):
        cutting = _substituted(cutting, places, defined, product)
        cutting = cutting[~Region(product, product.rows).implies(cutting)]

    arrays = LinearDisjunction(
        Domain(lower, upper, simplices, cutting) if len(cutting) else product,
        tuple(disjuncts),
        tuple(Nested(k, p.disjunction, space.of(reader.columns(p.variables))) for k, p in inner),
    )
    is_part = any(side.expressions for side in alternatives)
    return Extracted(
        domain_reader.analyses.of(arrays, space.of(likely_outputs).tolist(), is_part),
        [reader.variables[j] for j in columns],
        columns,
        declared,
        implied,
        [*domain_rows, *one_hot, *definitions.values()],
        space.shared_sums(own_rows) + defined,
    )


def _scope(
    alternatives: list[Alternative], definitions: dict[int, Row], domain_reader: DomainReader
) -> tuple[list[int], list[Row], list[Row]]:
    """The columns that a disjunction involves, its `domain=` rows and its one-hot groups."""
    mentioned: dict[int, Any] = {}
    for alternative in alternatives:
        for row in alternative.rows:
            mentioned.update(row.body.terms)
        for j in all_columns(alternative.expressions) if alternative.expressions else ():
            if all(map(math.isfinite, domain_reader.bounds(j))):
                mentioned[j] = None
        for part in alternative.inner:
            mentioned.update(dict.fromkeys(domain_reader.reader.columns(part.variables)))
    for row in definitions.values():
        mentioned.update(row.body.terms)
    domain_rows = domain_reader.domain_rows(mentioned)
    for row in domain_rows:
        mentioned.update(row.body.terms)
    one_hot = domain_reader.one_hot_rows(mentioned)
    one_hot = [row for row in one_hot if definitions.keys().isdisjoint(row.body.terms)]
    for row in one_hot:
        mentioned.update(row.body.terms)
    return sorted(mentioned), domain_rows, one_hot


def _with_slack(rows: Rows, side: Alternative, domain: Domain) -> Rows:
    """A row of constants alone, such as 0.1 + 0.2 ≤ 0.3, must not prune a disjunct by rounding."""
    constant = np.flatnonzero(domain.sizes(rows.matrix) == 0)
    slack = np.zeros(len(rows))
    slack[constant] = [ROUNDING * constant_size(side.rows[i].constraint.expr) for i in constant]
    return rows.widened(slack)


def _substituted(rows: Rows, places: Indices, defined: list[Shortcut], domain: Domain) -> Rows:
    """The rows without the defined variables, and rid of those that then hold by themselves."""
    size = domain.sizes(rows.matrix)
    if not defined and size.all():
        return rows
    for place, definition in zip(places, defined, strict=True):
        slope = np.zeros(domain.size)
        slope[definition.columns] = definition.weights
        rows = rows.substituted(place, slope, definition.constant)
    return rows.without_constant(domain, rounding(size))


def _box(
    disjunction: DisjunctionData, columns: list[int], bounds: Floats, domain_reader: DomainReader
) -> tuple[Floats, Floats, list[int]]:
    """Finite bounds for these variables, and which of them needed implied ones."""
    implied = sorted(set(np.isinf(bounds).nonzero()[0].tolist()))
    for i in implied:
        bounds[i] = domain_reader.bounds(columns[i])
        missing = np.array(["lower", "upper"])[np.isinf(bounds[i])]
        if len(missing):
            raise Unbounded(
                f"Variable '{domain_reader.reader.variables[columns[i]].name}' in disjunction "
                f"'{disjunction.name}' has no {' or '.join(missing)} bound, and the model implies "
                "none. Give it finite bounds."
            )
    return bounds[:, 0].copy(), bounds[:, 1].copy(), implied


class _Space:
    """A sorted choice of the reader's columns."""

    def __init__(self, columns: list[int]) -> None:
        self._columns = np.array(columns, dtype=int)
        self._places = dict(zip(columns, range(len(columns)), strict=True))

    def of(self, columns: Any) -> Indices:
        return self._columns.searchsorted(np.fromiter(columns, int, len(columns)))

    def rows(self, rows: list[Row]) -> Rows:
        matrix = np.zeros((len(rows), len(self._columns)))
        for i, row in enumerate(rows):
            terms = row.body.terms
            if len(terms) <= 4:  # quicker than making arrays of them
                for column, weight in terms.items():
                    matrix[i, self._places[column]] = weight
            else:
                matrix[i][self.of(terms)] = np.fromiter(terms.values(), float, len(terms))
        return Rows(
            matrix, np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
        )

    def solved(self, equality: Row, column: int, variables: list[VarData]) -> Shortcut:
        """One variable of an equality, in terms of the others."""
        others = dict(equality.body.terms)
        own = others.pop(column)
        weights = np.array(list(others.values())) / -own
        return Shortcut(variables[column], self.of(others), weights, equality.upper / own)

    def shared_sums(self, rows: list[Row]) -> list[Shortcut]:
        """The long sums in these rows, which new rows can point to."""
        sums = {id(node): (node, linear) for row in rows for node, linear in row.body.sums}
        shortcuts = []
        for node, linear in sums.values():
            terms = linear.terms
            # A term that cancelled in every row is not in this space.
            if terms and all(terms.values()) and self._places.keys() >= terms.keys():
                weights = np.fromiter(terms.values(), float, len(terms))
                shortcuts.append(Shortcut(node, self.of(terms), weights, linear.constant))
        return shortcuts
