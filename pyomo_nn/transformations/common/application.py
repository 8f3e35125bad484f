"""One application of a transformation: read, analyse and write each disjunction."""

from __future__ import annotations

import contextlib
import logging
from collections import defaultdict
from collections.abc import Callable

from pyomo.common.config import ConfigDict
from pyomo.core import Constraint, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import active_in
from pyomo_nn._progress import progress
from pyomo_nn.expressions.linear import Reader, present_range
from pyomo_nn.formulations.formulate import IDEAL, VALID
from pyomo_nn.transformations.common.boxes import with_boxes
from pyomo_nn.transformations.common.noting import AssumptionNotes
from pyomo_nn.transformations.common.pending import PendingSnapshot
from pyomo_nn.transformations.reading.disjunct import Alternative, Unsupported, read_disjunct
from pyomo_nn.transformations.reading.disjunction import Extracted, Unbounded, extract
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.reading.huge_bounds import without_huge_bounds, without_huge_sides
from pyomo_nn.transformations.record import Recipe, Record, attach
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.relaxed_rows import write_big_m
from pyomo_nn.transformations.writing.rows import TransformationBlock
from pyomo_nn.transformations.writing.sos import write_sets

logger = logging.getLogger("pyomo.gdp.nn")

AUTO = "auto"
"""The default `fallback`: nonlinear rows are ours, and other components go to gdp.bigm."""

Formulate = Callable[[Choice, ConfigDict], None]


class Application:
    """`with_inner` keeps nested disjunctions as such in the arrays, for the separators."""

    def __init__(
        self, recipe: Recipe, instance: BlockData, config: ConfigDict, with_inner: bool
    ) -> None:
        self.recipe, self.name, self.instance = recipe, recipe.name, instance
        self.config, self.with_inner = config, with_inner
        self.reader = Reader(config.assume_fixed_vars_permanent)
        self.domain_reader = DomainReader(instance, self.reader, config.domain or [])
        self.fallback = "gdp.bigm" if config.fallback == AUTO else config.fallback
        self.notes = AssumptionNotes(self.domain_reader)
        self.choices: list[Choice] = []
        self._left_over: list[Record] = []

    def transform(self, disjunctions: list[DisjunctionData], formulate: Formulate) -> None:
        """Transform disjunctions of which none is inside another."""
        by_block, left_over = defaultdict(list), []
        linear_only = self.config.fallback != AUTO
        for disjunction in disjunctions:
            record = Record(disjunction, self.name, recipe=self.recipe)
            active = [disjunct for disjunct in disjunction.disjuncts if disjunct.active]
            try:
                alternatives = [
                    read_disjunct(d, self.reader, self.with_inner, linear_only) for d in active
                ]
            except Unsupported as reason:
                self._leave_to_fallback(record, str(reason))
                left_over.append(record)
                alternatives = []
            _refuse_free_indicators(disjunction)
            record.assumptions.add_deactivated(disjunction)
            by_block[disjunction.parent_block()].append((record, alternatives))

        # All before any is written, as two disjunctions may share a disjunct.
        blocks = [TransformationBlock(block, self.name) for block in by_block]
        groups = list(zip(blocks, by_block.values(), strict=True))
        snapshot = PendingSnapshot([record for _, own in groups for record, _ in own])
        every = [(added, *member) for added, members in groups for member in members]
        for added, record, alternatives in progress(every, self.name):
            attach(added.block, record)
            if record.fallback_reason is None:
                self._write(record, alternatives, added, formulate)
        for added in blocks:
            added.close()
        if left_over:
            self._apply_fallback(left_over)
        snapshot.take()

    def warn(self) -> None:
        """Say once what went to the fallback, and once which rows have no M."""
        if self._left_over:
            logger.warning(self._handed_over(self._left_over))
        if unbounded := [reason for choice in self.choices for reason in choice.unbounded]:
            logger.warning(
                f"{unbounded[0]} Until then, {self.name} relaxes such rows by SOS1 constraints, "
                "which SCIP, CPLEX and Gurobi take, and HiGHS does not."
            )

    def warn_of_frozen_values(self) -> None:
        if names := self.notes.frozen_names():
            logger.warning(
                f"{self.name} built the present value of {', '.join(names)} into its rows. "
                "pyomo_nn.solve follows a change of a mutable Param or fixed value. Before any "
                "other solver, call pyomo_nn.refresh(model)."
            )

    def _write(
        self,
        record: Record,
        alternatives: list[Alternative],
        added: TransformationBlock,
        formulate: Formulate,
    ) -> None:
        disjunction = record.disjunction
        exclusive = _exclusive_choices(record, alternatives, added)
        # Extract first: implied bounds may come from this very disjunction, while it is active.
        prepared = [self._extract(record, sides, added) for sides in exclusive]
        for alternative in alternatives:
            added.retire(alternative)
        record.rows.append((added.choose(disjunction), []))

        for every, (sides, extracted) in zip(exclusive, prepared, strict=True):
            self.notes.note(record, sides, extracted)
            record.rows += [(row, []) for row in added.state_implied_bounds(extracted)]
            kept = {id(sides[k].indicator) for k in extracted.analysis.kept}
            for side in every:
                if id(side.indicator) not in kept:
                    record.rows.append((added.add_row(side.indicator == 0), side.constraints))
                    record.pruned.append(side.disjunct)
            if kept:
                choice = Choice(record, added, sides, extracted, self.reader)
                formulate(choice, self.config)
                for side, row in choice.expressions:
                    write_big_m(choice, side, row, self.config.bigM)
                for side in choice.alternatives:
                    write_sets(choice, side)
                choice.map_redundant_rows()
                record.parts.append(choice.part)
                self.choices.append(choice)
            extracted.analysis.regions.clear()  # Each may hold an LP solver.
        _describe(record, alternatives, prepared)

    def _extract(
        self, record: Record, sides: list[Alternative], added: TransformationBlock
    ) -> tuple[list[Alternative], Extracted]:
        """The sides that their boxes do not prove empty, and their linear part as arrays."""
        if not any(side.expressions for side in sides):
            with contextlib.suppress(Unbounded):
                return sides, extract(record.disjunction, sides, self.domain_reader)
        self.notes.note_boxes(record, sides)
        sides = [s for s in with_boxes(sides, self.domain_reader, added) if s.box is not None]
        return sides, extract(record.disjunction, sides, self.domain_reader)

    def _leave_to_fallback(self, record: Record, reason: str) -> None:
        if self.config.fallback is None:
            raise GDP_Error(
                f"{self.name} cannot take disjunction '{record.disjunction.name}': "
                f"{reason}. Pass fallback='gdp.bigm' to hand it to that transformation."
            )
        record.formulation, record.fallback_reason = self.fallback, reason
        self.notes.note_fallback(record)
        self._left_over.append(record)

    def _apply_fallback(self, records: list[Record]) -> None:
        fallback = TransformationFactory(self.fallback)
        options = "assume_fixed_vars_permanent", "bigM"
        shared = {
            key: self.config[key] for key in options if key in getattr(fallback, "CONFIG", ())
        }
        variables = [variable for record in records for variable in record.assumptions.variables]
        disjuncts = [d for record in records for d in record.disjunction.disjuncts if d.active]
        constraints = [each for disjunct in disjuncts for each in active_in(disjunct, Constraint)]
        try:
            with without_huge_bounds(variables), without_huge_sides(constraints):
                fallback.apply_to(self.instance, targets=[r.disjunction for r in records], **shared)
        except GDP_Error as error:
            raise GDP_Error(
                f"{self._handed_over(records)} That failed: {error}\n"
                "Bound the variables, or give M in a BigM Suffix. If a product is nonlinear only "
                "through a fixed variable, pass assume_fixed_vars_permanent=True."
            ) from None

    def _handed_over(self, records: list[Record]) -> str:
        first, *rest = records
        others = f" and {len(rest)} more (see pyomo_nn.report)" if rest else ""
        return (
            f"{self.name} handed disjunction '{first.disjunction.name}'{others} to "
            f"{first.formulation}: {first.fallback_reason}."
        )


def _refuse_free_indicators(disjunction: DisjunctionData) -> None:
    """A deactivated disjunct gets no rows."""
    for disjunct in disjunction.disjuncts:
        if not disjunct.active and present_range(disjunct.binary_indicator_var)[1] > 0:
            raise GDP_Error(
                f"Disjunct '{disjunct.name}' of '{disjunction.name}' is deactivated or already "
                "transformed, but its indicator_var is not fixed to False."
            )


def _exclusive_choices(
    record: Record, alternatives: list[Alternative], added: TransformationBlock
) -> list[list[Alternative]]:
    """The disjunction itself; or with `xor=False`, each disjunct against its being off."""
    if record.disjunction.xor:
        return [alternatives]
    choices = []
    for on in alternatives:
        off, row = added.complement(on.indicator)
        record.rows.append((row, []))
        choices.append([on, Alternative(on.disjunct, off)])
    return choices


def _describe(
    record: Record,
    alternatives: list[Alternative],
    prepared: list[tuple[list[Alternative], Extracted]],
) -> None:
    """Say what was recognised. Guarantees hold for one exclusive choice, not for several."""
    nested = any(alternative.nested for alternative in alternatives)
    analysis = prepared[0][1].analysis if prepared else None
    if not record.disjunction.xor or analysis is None:
        record.recognised = "inclusive disjunction"
    elif nested and analysis.function is None:
        record.recognised = "nested disjunction"
    else:
        record.recognised = analysis.description
    if nested or not record.disjunction.xor:
        record.guarantee = record.family_guarantee = VALID
    elif not record.parts:
        record.guarantee = record.family_guarantee = IDEAL
    if any(side.expressions for side in alternatives):
        if record.disjunction.xor and not nested:
            sides, analysis = prepared[0][0], prepared[0][1].analysis
            is_unit = len(sides) == 2 and any(
                not sides[analysis.kept[k]].expressions for k in analysis.idle
            )
            record.recognised = "nonlinear on/off unit" if is_unit else "nonlinear disjunction"
        record.nonlinear = record.nonlinear or "big-M"
        record.linear_guarantee = record.family_guarantee
    if any(side.expressions or side.sets for sides, _ in prepared for side in sides):
        record.guarantee = record.family_guarantee = VALID
