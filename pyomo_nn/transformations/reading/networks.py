"""The function that the rows of a network's block compute, read from those rows alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork
from pyomo_nn.expressions.linear import NotLinear, Reader, Row
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.program import THIN
from pyomo_nn.transformations.reading.blocks import disjuncts_around, members, networks_among
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled, present_ranges
from pyomo_nn.transformations.reading.smooth_neurons import Companions, SmoothNeuron, narrowed
from pyomo_nn.transformations.record import Part, Record, records_on

_MOST_VARIABLES = 24  # among the inputs, fixed ones included
_MOST_NEURONS = 3_000

MOST_OUTPUTS = 12
"""Of a network's values, how many the rest of the model may see."""


@dataclass(eq=False)
class Embedded:
    """x[computed] = net(x[inputs]), wherever each of the indicators `conditions` is 1.

    The `own_rows` of the program say just that, through the `neurons` and their columns, along with
    the nonlinear constraints whose ids are in `own_nonlinear`. `seen` marks what the other rows or
    the objective mention of `computed`.
    """

    net: ReluNetwork
    inputs: Indices
    computed: Indices
    conditions: Indices
    neurons: list[tuple[Part, Indices]]
    records: list[Record]
    own_rows: Indices
    own_nonlinear: set[int]
    seen: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def indicators(self) -> Indices:
        each = [columns[part.disjunction.domain.size :] for part, columns in self.neurons]
        return np.concatenate([np.zeros(0, dtype=int), *each])


def read_networks(
    contents: Contents, compiled: Compiled, lasting: bool = False
) -> tuple[Compiled, list[Embedded]]:
    """The networks with few inputs; and `compiled`, with columns for their fixed variables.

    If `lasting`, the functions do not depend on any mutable Param.
    """
    reader, disjuncts = Reader(fixed_are_constant=False), Disjuncts(contents, compiled)
    reader.columns(compiled.variables)
    blocks = networks_among(contents.blocks)
    groups = [_Rows(block, reader, disjuncts, lasting) for block in blocks if _is_small(block)]
    row_of = {id(constraint): row for row, constraint in enumerate(compiled.constraints)}
    found = [rows.embedded(row_of) for rows in _merged(groups)]
    networks = [network for network in found if network is not None]
    if not networks:
        return compiled, []

    lower, upper = present_ranges(reader.variables[len(compiled.variables) :]).T
    program = compiled.program.with_columns(lower, upper)
    compiled = replace(compiled, program=program, variables=list(reader.variables))
    uses = np.bincount(program.matrix.indices, minlength=len(program.cost))
    elsewhere = (program.cost != 0) | (program.lower == program.upper)
    inside = set[int]().union(*(network.own_nonlinear for network in networks))
    for component in compiled.nonlinear:
        if id(component) not in inside:
            elsewhere[reader.columns(list(identify_variables(component.expr)))] = True
    for network in networks:
        elsewhere[network.inputs] = True

    def used_outside(rows: Indices) -> Mask:
        return elsewhere | (uses > np.bincount(program.matrix[rows].indices, minlength=len(uses)))

    is_smooth = any(network.net.smooth.any() for network in networks)
    companions = Companions(compiled, contents.records) if is_smooth else None
    for network in networks:
        rows, computed = network.own_rows, network.computed
        seen = used_outside(rows)[computed]
        if companions and network.net.smooth.any():
            seen = companions.of(used_outside(np.union1d(rows, companions.rows)))[computed]
            more = seen | narrowed(network.net, network.inputs, computed, program)
            seen = more if more.sum() <= MOST_OUTPUTS else seen
            network.own_rows = np.union1d(rows, companions.rows_of(computed[~seen]))
        network.seen = np.flatnonzero(seen)
        if used_outside(rows)[network.indicators].any():
            network.own_rows = network.own_rows[:0]  # The function alone would lose them.
    return compiled, [network for network in networks if len(network.seen)]


def _is_small(block: BlockData) -> bool:
    items = getattr(block, "inputs", ())
    variables = (v for item in items if hasattr(item, "is_fixed") for v in identify_variables(item))
    return (
        len({id(v): None for v, _ in zip(variables, range(999), strict=False)}) <= _MOST_VARIABLES
    )


class _Rows:
    """The equalities and the neurons of one block that are in force, and its own variables."""

    def __init__(
        self, block: BlockData, reader: Reader, disjuncts: Disjuncts, lasting: bool
    ) -> None:
        self.disjuncts, self.records, self.own = disjuncts, list[Record](), set[int]()
        self.equalities: list[tuple[ConstraintData | None, dict[int, float], float]] = []
        self.neurons: list[tuple[Part, Indices]] = []
        self.smooth: list[SmoothNeuron] = []
        self.conditions = reader.columns([d.binary_indicator_var for d in disjuncts_around(block)])
        self.intact = True
        for inner in _blocks_in(block):
            for record in records_on(inner):
                self._add_record(record, reader)
            if records_on(inner):
                continue
            self.own.update(reader.columns(members(inner, Var)))
            for row, relation, curve, f, y, *units in vars(inner).get("_curves", ()):
                if row.expr is relation and disjuncts.in_force(row):
                    self.smooth.append(SmoothNeuron(row, curve, *reader.columns([f, y]), *units))
            for constraint in members(inner, Constraint):
                if disjuncts.in_force(constraint):
                    with suppress(NotLinear):
                        row = reader.row(constraint)
                        if _is_equality(row) and not (lasting and row.body.frozen):
                            middle = (row.lower + row.upper) / 2
                            self.equalities.append((constraint, row.body.terms, middle))

    def _add_record(self, record: Record, reader: Reader) -> None:
        self.records.append(record)
        self.intact &= record.disjunction.xor and len(record.parts) == 1
        self.intact &= record.in_force()
        for part in record.parts:
            columns = np.array(reader.columns(part.variables))
            self.neurons.append((part, columns))
            if part.function is None:  # The bounds have left it one piece, or it is no neuron.
                rows = part.disjunction.disjuncts[0]
                self.intact &= len(part.disjunction.disjuncts) == 1
                for a, lower, upper in zip(rows.matrix, rows.lower, rows.upper, strict=True):
                    terms = dict(zip(columns[: len(a)][a != 0].tolist(), a[a != 0], strict=True))
                    self.equalities += [(None, terms, upper)] * bool(lower == upper)

    def read(self) -> set[int]:
        """Every column that its neurons and equalities mention, apart from indicators."""
        columns = {j for _, terms, _ in self.equalities for j in terms}
        for part, own in self.neurons:
            columns.update(own[: part.disjunction.domain.size].tolist())
        return columns.union(*((each.argument, each.output) for each in self.smooth))

    def absorb(self, other: _Rows) -> None:
        self.records += other.records
        self.equalities += other.equalities
        self.neurons += other.neurons
        self.smooth += other.smooth
        self.own |= other.own
        self.intact &= other.intact and other.conditions == self.conditions

    def hidden(self) -> set[int]:
        outputs = {int(c[part.function.output]) for part, c in self.neurons if part.function}
        return outputs | {each.output for each in self.smooth}

    def embedded(self, row_of: dict[int, int]) -> Embedded | None:
        """None unless the rows give each of the block's own variables from a few others."""
        defined = self.hidden() | {j for _, terms, _ in self.equalities for j in terms}
        inputs = sorted(self.read() - (self.own & defined))
        count = sum(len(part.disjunction.disjuncts) - 1 for part, _ in self.neurons)
        count += len(self.smooth)
        if not (self.intact and 0 < count <= _MOST_NEURONS and len(inputs) <= _MOST_VARIABLES):
            return None
        builder = Builder(len(inputs), count)
        values: dict[int, Floats] = dict(zip(inputs, builder.inputs, strict=True))
        used: list[ConstraintData] = []
        neurons = [(part, columns) for part, columns in self.neurons if part.function]
        equalities, smooth = self.equalities, self.smooth
        while True:
            known = len(values)
            equalities = [row for row in equalities if not _solved(*row, values, builder, used)]
            neurons = [each for each in neurons if not _computed(*each, values, builder)]
            smooth = [each for each in smooth if not each.computed(values, builder)]
            if len(values) == known:
                break
        if neurons or smooth:
            return None
        computed = list(values)[len(inputs) :]
        used += [row for record in self.records for row, _ in record.rows]
        used += [cut for record in self.records for cut in record.cuts]
        own = self.disjuncts.standing_for(used + [each.row for each in self.smooth])
        rows = [row_of[key] for key in own if key in row_of]
        return Embedded(
            builder.network(np.array([values[j] for j in computed])),
            np.array(inputs, dtype=int),
            np.array(computed, dtype=int),
            np.array(self.conditions, dtype=int),
            self.neurons,
            self.records,
            np.array(rows, dtype=int),
            own - row_of.keys(),
        )


def _is_equality(row: Row) -> bool:
    """A block ties its scaled variables by ranges that are as thin as rounding."""
    size = max(map(abs, row.body.terms.values()), default=0) + min(abs(row.lower), abs(row.upper))
    return row.upper - row.lower <= THIN * size < np.inf


def _blocks_in(block: BlockData) -> Iterator[BlockData]:
    yield block
    for child in members(block, Block):
        yield from _blocks_in(child) if not records_on(block) else ()


def _merged(groups: list[_Rows]) -> list[_Rows]:
    """One for any that read each other's neurons, as after looking through an output."""
    readers = defaultdict(list)
    for group in groups:
        for column in group.read() - group.own:
            readers[column].append(group)
    leader = {id(group): group for group in groups}
    for group in groups:
        for reader in (reader for column in group.hidden() for reader in readers[column]):
            first, second = leader[id(group)], leader[id(reader)]
            if first is not second:
                first.absorb(second)
                leader = {key: first if each is second else each for key, each in leader.items()}
    return list({id(group): group for group in leader.values()}.values())


def _solved(
    constraint: ConstraintData | None,
    terms: dict[int, float],
    side: float,
    values: dict[int, Floats],
    builder: Builder,
    used: list[ConstraintData],
) -> bool:
    """If the equality has one unknown, give that its value."""
    unknown = terms.keys() - values.keys()
    if len(unknown) != 1:
        return False
    (column,) = unknown
    rest = sum(a * values[j] for j, a in terms.items() if j != column)
    values[column] = (side * builder.one - rest) / terms[column]
    used += [] if constraint is None else [constraint]
    return True


def _computed(part: Part, columns: Indices, values: dict[int, Floats], builder: Builder) -> bool:
    """If the neuron's inputs have values, give its output one."""
    function = part.function
    assert function is not None
    if isinstance(function, Relu):
        pieces = np.array([function.base, function.argument])
    else:
        pieces = np.column_stack([function.slopes, function.offsets])
    reads, output = np.flatnonzero(pieces[:, :-1].any(axis=0)), int(columns[function.output])
    inputs = [values.get(j) for j in columns[reads].tolist()]
    if output in values or any(value is None for value in inputs):
        return False
    pieces = pieces[:, np.append(reads, -1)] @ np.array([*inputs, builder.one])
    if not isinstance(function, Relu):
        values[output] = function.sign * builder.maximum(pieces)
        return True
    ramp = builder.relu(pieces[1:])[0]
    if function.height < np.inf:
        ramp = ramp - builder.relu(pieces[1:] - function.height * builder.one)[0]
    values[output] = pieces[0] + function.sign * ramp
    return True
