"""Formulate again what edits have touched."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain

from pyomo.common.gc_manager import PauseGC
from pyomo.core import TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import blocks_around, blocks_in_use, disjuncts_around, home, label, root_of
from pyomo_nn._pyomo import deactivate_without_fixing, unlink_relaxed
from pyomo_nn.network.rebuild import Rebuild
from pyomo_nn.transformations.edits import logic, networks, rebuilds
from pyomo_nn.transformations.edits.find import edited_records, stale_networks, stale_records
from pyomo_nn.transformations.edits.take_back import TakeBack
from pyomo_nn.transformations.edits.written import Written, are_all_rewritten
from pyomo_nn.transformations.record import IDLE, Recipe, Record, records_on
from pyomo_nn.transformations.writing.undo import restored_on_failure

logger = logging.getLogger("pyomo.gdp.nn")

_DEFAULT = Recipe("gdp.ideal_nonextended", {})


def refresh(model: BlockData) -> dict[str, str]:
    """Bring a transformed model up to date with its edits, so that any solver can take it.

    Only the disjunctions and networks that an edit has touched are formulated again, each as it
    was before. Returns their names, each with the reason. `solve`, `relaxation_bound` and
    `gdp.branch_and_cut` do this by themselves. If it fails, the model stays as it was.

    >>> import pyomo.environ as pyo
    >>> from pyomo.gdp import Disjunction
    >>> m = pyo.ConcreteModel()
    >>> m.flow = pyo.Var(bounds=(0, 10))
    >>> m.pump = Disjunction(expr=[[m.flow == 0], [m.flow >= 4]])
    >>> pyo.TransformationFactory("gdp.tight_bigm").apply_to(m)
    >>> m.flow.setub(15)
    >>> refresh(m)
    {'pump': "Var 'flow' can now leave [0.0, 10.0]"}
    """
    if not isinstance(model, BlockData):
        raise TypeError(f"refresh takes a model or one Block, not a {type(model).__name__}.")
    return follow_edits(Written(model), _DEFAULT)


def follow_edits(written: Written, default: Recipe | None) -> dict[str, str]:
    """`default` is for the disjunctions of a network that had none, and was never transformed."""
    if are_all_rewritten(list(written.block_of)):
        return {}
    written.refuse_rewritten_rows()
    for network in written.networks.values():
        if written.foreign_around(network) is None:
            networks.refuse_edited(network)
    with PauseGC():
        return _Refresh(written, default).run()


class _Refresh:
    """First all that is stale is taken back, until nothing leans on it. Then it is written anew."""

    def __init__(self, written: Written, default: Recipe | None) -> None:
        self.written, self.default = written, default
        self.redone: dict[str, str] = {}
        self.dissolved: set[Record] = set()  # with the network or the logic that they came from
        self.rebuilds: list[tuple[Rebuild, Recipe | None]] = []
        self.targets: list[tuple[ComponentData, Recipe]] = []
        self.logic: list[tuple[BlockData, Recipe]] = []

    @cached_property
    def take(self) -> TakeBack:
        return TakeBack(self.written)

    def run(self) -> dict[str, str]:
        edits = self._edits()
        if (first := next(edits, None)) is None:
            return {}
        with restored_on_failure(root_of(self.written.model)):
            for part, why, take_back in chain([first], edits):
                self.redone.setdefault(
                    label(part) if part.parent_component() is None else part.name, why
                )
                take_back()
            self._write_again()
        self.take.discard()
        for name, why in self.redone.items():
            logger.info("Formulated '%s' again: %s.", name, why)
        return self.redone

    def _edits(self) -> Iterator[tuple[ComponentData, str, Callable[[], None]]]:
        """Each part that is stale, why, and what takes it back. That may make others stale."""
        written = self.written
        for record, why in list(edited_records(written)):
            yield record.disjunction, why, partial(self.take.record, record, why)
        yield from logic.parted_booleans(written.blocks)
        for block in written.blocks:
            for disjunction, *_ in vars(block).get(IDLE) or ():
                if disjunction.active and home(disjunction) is block:
                    yield disjunction, "it was activated", partial(self._wake, block, disjunction)
            if edit := logic.edit_of(block):
                yield block, edit, partial(self._take_back_logic, block, edit)
        left = -1
        while left != len(written.records) + len(written.networks):
            left = len(written.records) + len(written.networks)
            for block, why in stale_networks(written):
                yield block, why, partial(self._take_back_network, block, why)
            for record, why in stale_records(written):
                yield record.disjunction, why, partial(self.take.record, record, why)

    def _take_back_inside(self, parts: list[BlockData], why: str) -> Recipe | None:
        """The disjunctions in these blocks, which are about to go. Returns how they were done."""
        records = [r for part in parts for block in blocks_in_use(part) for r in records_on(block)]
        for record in records:
            self.take.record(record, why)
        self.dissolved.update(records)
        return records[0].recipe if records else None

    def _take_back_network(self, block: BlockData, why: str) -> None:
        layers = rebuilds.layers_to_replace(block, self.written, why)
        recipe = rebuilds.recipe_of(block, self.default)
        self.take.around(block, why)
        self.written.in_use.difference_update(id(b) for each in layers for b in blocks_in_use(each))
        recipe = self._take_back_inside(layers, why) or recipe
        del self.written.networks[id(block)]
        self.rebuilds.append((rebuilds.clear(block), recipe))

    def _take_back_logic(self, block: BlockData, why: str) -> None:
        parts = logic.written_on(block, why)
        for part in parts:
            self.take.around(part, why)
        recipe = self._take_back_inside(parts, why) or self.default or _DEFAULT
        logic.take_back(block, parts)
        self.logic.append((block, recipe))

    def _wake(self, block: BlockData, disjunction: DisjunctionData) -> None:
        self.take.around(disjunction, f"disjunction '{disjunction.name}' was activated")
        idle = vars(block)[IDLE]
        vars(block)[IDLE] = [entry for entry in idle if entry[0] is not disjunction]
        _, disjuncts, recipe = next(entry for entry in idle if entry[0] is disjunction)
        for disjunct in disjuncts:
            unlink_relaxed(disjunct)
        self.targets.append((disjunction, recipe))

    def _write_again(self) -> None:
        self.take.detach_records()
        for record, why in self.take.taken.items():
            if record not in self.dissolved and (block := home(record.disjunction)) is not None:
                self.redone.setdefault(record.disjunction.name, why)
                if record.disjunction.active:
                    self.targets.append((record.disjunction, record.recipe or _DEFAULT))
                else:
                    disjuncts = [d for d in record.disjunction.disjuncts if d.active]
                    for disjunct in disjuncts:
                        deactivate_without_fixing(disjunct)
                    entry = record.disjunction, disjuncts, record.recipe
                    vars(block)[IDLE] = [*(vars(block).get(IDLE) or ()), entry]
        for block, recipe in self.logic:
            self.targets += [(each, recipe) for each in logic.write_again(block)]
        rebuilds.write_again([each for each, _ in self.rebuilds], self.written)
        for rebuild, own in self.rebuilds:
            if own is not None:
                self.targets += [(d, own) for d, _ in rebuild.block._embedding.disjunctions]
                networks.remember_network(rebuild.block, own)
        _transform(self.written.model, self.targets)


def _transform(model: BlockData, targets: list[tuple[ComponentData, Recipe]]) -> None:
    """In one application for each recipe, those with the innermost disjunctions first."""
    groups = defaultdict(list)
    for target, recipe in sorted(targets, key=lambda pair: -len(disjuncts_around(pair[0]))):
        groups[recipe].append(target)
    for recipe, group in groups.items():
        transformation = TransformationFactory(recipe.name)
        if not (active := [each for each in group if _is_waiting(each)]):
            continue
        if hasattr(transformation, "follow"):
            transformation.follow(recipe, model, active)
        else:
            transformation.apply_to(model, targets=active)


def _is_waiting(disjunction: DisjunctionData) -> bool:
    if not disjunction.active or not all(block.active for block in blocks_around(disjunction)):
        return False
    if any(home(disjunct) is None for disjunct in disjunction.disjuncts):
        raise GDP_Error(f"Disjunction '{disjunction.name}' is stale: a disjunct of it was removed.")
    return True
