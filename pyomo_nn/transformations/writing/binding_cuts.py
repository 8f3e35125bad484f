"""Write the cuts that bind at the root as rows, so that any solver has them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nn.expressions.model_bounds import declared_range
from pyomo_nn.programs.cut_loop import binding_cuts
from pyomo_nn.programs.cuts import Member
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.graphs import network_members
from pyomo_nn.transformations.reading.model import Compiled, read_model
from pyomo_nn.transformations.reading.networks import read_networks
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.rows import relations


def write_binding_cuts(
    instance: BlockData, done: list[Choice], of_disjunctions: bool, of_networks: bool
) -> None:
    contents, choices = Contents(instance), {id(choice.part): choice for choice in done}
    compiled = read_model(contents, only=[choice.part for choice in done if of_disjunctions])
    owners = {number: choices[id(part)] for number, part in enumerate(compiled.parts)}
    members = []
    if of_networks:
        compiled, networks = read_networks(contents, compiled)
        for member, owner in _lasting_members(compiled, networks, done):
            members.append(member)
            owners[member.owner] = owner
    cuts = binding_cuts(compiled.program, compiled.pool().with_members(members))
    written = relations(cuts.matrix, cuts.upper, np.zeros(len(cuts), bool), compiled.variables)
    for relation, number in zip(written, cuts.owner.tolist(), strict=True):
        owners[number].add_cut(relation)


def _lasting_members(
    compiled: Compiled, networks: list[Embedded], done: list[Choice]
) -> Iterator[tuple[Member, Choice]]:
    """Families that outlive freeing a variable, each with the choice that gets its rows."""
    box = np.array([declared_range(variable) for variable in compiled.variables]).reshape(-1, 2)
    program = replace(compiled.program, lower=box[:, 0], upper=box[:, 1])
    choices = {choice.record: choice for choice in done}
    networks = [network for network in networks if network.records]  # to hold the rows
    for member, network in network_members(networks, program):
        record = network.records[0]
        while record.outer is not None:  # The rows of a network in a disjunct have moved out.
            record = record.outer
        if record in choices:
            relied_on = np.union1d(member.columns, network.inputs)
            record.assumptions.add_bounds(
                [compiled.variables[j] for j in relied_on], box[relied_on]
            )
            yield member, choices[record]
