"""The networks that a model's blocks have embedded, in the columns and rows of its program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._arrays import Indices
from pyomo_nn._blocks import disjuncts_around, networks_among
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.network.migration import embedding_of
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.copies import Copies
from pyomo_nn.transformations.reading.embedded import Embedded, in_order_of_flow
from pyomo_nn.transformations.reading.model import Compiled, present_ranges

_MOST_VARIABLES = 24  # among the inputs, fixed ones included: beyond, LPs on pieces stop paying
_MOST_NEURONS = 3_000  # The numeric form is dense.
_SAMPLES = 16

MOST_OUTPUTS = 12
"""Of a network's values, how many the rest of the model may see."""


def read_networks(contents: Contents, compiled: Compiled) -> tuple[Compiled, list[Embedded]]:
    """The networks with few inputs, each after those that it reads.

    Also `compiled`, with columns for their fixed variables.
    """
    reading = _Reading(contents, compiled)
    networks = list(filter(None, map(reading.embedded, networks_among(contents.blocks))))
    if not networks:
        return compiled, []
    variables = reading.reader.variables
    program = compiled.program.with_columns(*present_ranges(variables[len(compiled.variables) :]).T)
    compiled = replace(compiled, program=program, variables=list(variables))
    edited = [n for n, groups in reading.migrated.items() if not _has_its_rows(n, groups, program)]
    networks = [network for network in networks if network not in edited]
    networks = in_order_of_flow(networks, program)

    elsewhere = (program.cost != 0) | (program.lower == program.upper)
    inside = set[int]().union(*(network.own_nonlinear for network in networks))
    for component in compiled.nonlinear:
        if id(component) not in inside:
            elsewhere[reading.reader.columns(list(identify_variables(component.expr)))] = True
    others = np.ones(len(program.row_lower), dtype=bool)
    for network in networks:
        elsewhere[network.inputs], others[network.own_rows] = True, False
    used = elsewhere | (others @ program.magnitudes > 0)

    # A solver does poorly on smooth rows, so it pays to take more care that they can be left out.
    if any(network.net.smooth.any() for network in networks):
        copies = Copies(compiled, contents.records)
        others[copies.rows] = False
        used_itself = copies.of(elsewhere | (others @ program.magnitudes > 0))
    for network in networks:
        computed, (lower, upper) = network.computed, network.box.T
        seen = (used_itself if network.net.smooth.any() else used)[computed]
        more = seen | (program.lower[computed] > lower) | (program.upper[computed] < upper)
        network.seen = np.flatnonzero(more if more.sum() <= MOST_OUTPUTS else seen)
        if network.net.smooth.any():
            network.own_rows = np.union1d(network.own_rows, copies.rows_of(network.hidden))
        if used[network.indicators].any():
            network.own_rows = network.own_rows[:0]  # The function alone would lose them.
    return compiled, [network for network in networks if len(network.seen)]


class _Reading:
    def __init__(self, contents: Contents, compiled: Compiled) -> None:
        self.reader, self.disjuncts = (
            Reader(fixed_are_constant=False),
            Disjuncts(contents, compiled),
        )
        self.reader.columns(compiled.variables)
        self.migrated: dict[Embedded, list[Indices]] = {}  # with their one-hot groups
        self._records = {id(r.disjunction): r for r in contents.records + contents.inner_records}
        self._row_of = {id(constraint): r for r, constraint in enumerate(compiled.constraints)}

    def embedded(self, block: BlockData) -> Embedded | None:
        """None unless it is small, and its rows are as it wrote them and as we transformed them."""
        if len(block._given.columns) > _MOST_VARIABLES or not (embedding := embedding_of(block)):
            return None
        if not np.isfinite(block._given.domain.box).all():
            return None
        if not 0 < (embedding.count_neurons() or 0) <= _MOST_NEURONS:
            return None
        found = [self._records.get(id(disjunction)) for disjunction, _ in embedding.disjunctions]
        records = [r for r in found if r is not None and len(r.parts) == 1 and r.in_force()]
        parts = [record.parts[0] for record in records]
        if len(records) < len(found) or not embedding.is_as_written():
            return None
        if not all(part.function or len(part.disjunction.disjuncts) == 1 for part in parts):
            return None
        if not all(map(self.disjuncts.in_force, embedding.rows)):
            return None
        net, columns = embedding.function(), self.reader.columns
        reads = abs(np.vstack([net.arguments, net.outputs])).sum(axis=0)[1 : 1 + net.input_size] > 0
        written = [row for record in records for row, _ in record.rows]
        written += [cut for record in records for cut in record.cuts]
        own = self.disjuncts.standing_for(embedding.rows + written)
        network = Embedded(
            net.with_inputs_fixed(~reads, np.zeros(len(reads))),
            np.array(columns(embedding.inputs), dtype=int)[reads],
            np.array(columns(embedding.variables), dtype=int),
            np.vstack([values.box for values in embedding.values]),
            np.array(columns([d.binary_indicator_var for d in disjuncts_around(block)]), dtype=int),
            [(part, np.array(columns(part.variables))) for part in parts],
            records,
            np.array([self._row_of[key] for key in own if key in self._row_of], dtype=int),
            own - self._row_of.keys(),
        )
        if embedding.bounds is None:
            inputs = np.array(columns(embedding.inputs))
            self.migrated[network] = [inputs[group] for group in block._given.simplices]
        return network


def _has_its_rows(network: Embedded, one_hot: list[Indices], program: Program) -> bool:
    """By samples, for a block whose release did not note the rows that it wrote."""
    inputs, known = network.inputs, np.zeros(len(program.cost), dtype=bool)
    known[np.concatenate([inputs, network.computed, network.conditions])] = True
    for part, columns in network.neurons:  # It may have looked through a row of the user's.
        x, z = np.split(columns, [part.disjunction.domain.size])
        known[z] = known[x].all()
    rows = np.zeros(len(program.row_lower), dtype=bool)
    rows[network.own_rows] = True
    own = program.only(rows & (program.magnitudes @ ~known == 0), np.ones_like(known))
    own = replace(own, lower=own.lower - np.inf, upper=own.upper + np.inf).scaled_by(
        program.scaling
    )
    point, rng = np.clip(1.0, program.lower, program.upper), np.random.default_rng(0)
    for _ in range(_SAMPLES):
        point[inputs] = rng.uniform(program.lower[inputs], program.upper[inputs])
        for group in one_hot:
            point[group] = group == rng.choice(group)
        if own.violation(network.forward_pass(point)) > 1e-6:
            return False
    return True
