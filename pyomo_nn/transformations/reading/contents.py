"""What is active on a model, and what the transformations left on it."""

from __future__ import annotations

from pyomo.core import Block, BooleanVar, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.component import Component, ComponentData
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import values_of
from pyomo_nn._pyomo import components_of
from pyomo_nn.transformations.record import Record, records_on


class Contents:
    """The active components of a model, each once, and the records that it carries.

    `blocks` are the active ones and the transformed Disjuncts. Nothing in those Disjuncts is in
    force by itself: their records are `inner_records`.
    """

    def __init__(self, model: BlockData) -> None:
        self.components: dict[type, list[ComponentData]] = {}
        self.blocks: list[BlockData] = []
        self.records: list[Record] = []
        self.inner_records: list[Record] = []
        self.booleans: list[BooleanVarData] = []
        self._seen = {id(model)}
        self._references: list[tuple[Component, bool]] = []
        self._gather(model, inner=False)
        # These come last, so that a member counts where it is declared.
        for reference, inner in self._references:
            self._take(reference, inner)

    def _gather(self, block: BlockData, inner: bool) -> None:
        self.blocks.append(block)
        for record in records_on(block):
            (self.inner_records if inner or record.outer else self.records).append(record)
        for component in components_of(block):
            if component.ctype is BooleanVar:
                if not hasattr(component, "as_binary"):  # an indicator follows its binary
                    self.booleans += self._unseen(list(component.values()))
            elif hasattr(component, "deactivate") and component.ctype is not Suffix:
                if component.is_reference():
                    self._references.append((component, inner))
                else:
                    self._take(component, inner)

    def _take(self, component: Component, inner: bool) -> None:
        kind = component.ctype
        active = self._unseen([member for member in values_of(component) if member.active])
        if kind is Block:
            for block in active:
                self._gather(block, inner)
        elif active and (kind is Disjunct or not inner):
            self.components.setdefault(kind, []).extend(active)
        if kind is Disjunct:
            done = [d for d in component.values() if _is_transformed(d)]
            for disjunct in self._unseen(done):
                self._gather(disjunct, inner=True)

    def _unseen(self, members: list[ComponentData]) -> list[ComponentData]:
        if not members:
            return []
        new = {id(member): member for member in members if id(member) not in self._seen}
        self._seen.update(new)
        return list(new.values())


def _is_transformed(disjunct: DisjunctData) -> bool:
    return not disjunct.active and disjunct.transformation_block is not None
