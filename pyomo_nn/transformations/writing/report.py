"""What became of each disjunction and each logical proposition."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from pyomo.core import Block, LogicalConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.logical_constraint import LogicalConstraintData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn._blocks import blocks_around, members
from pyomo_nn._pyomo import active_flag
from pyomo_nn.formulations.formulate import VALID
from pyomo_nn.transformations.record import Record, all_records
from pyomo_nn.transformations.record.snapshot import LOGIC, Flag

_LOGIC_BLOCKS = "_logical_to_disjunctive", "logic_to_linear"  # where Pyomo writes propositions


@dataclass(frozen=True)
class Entry:
    """One disjunction, or one proposition, whose name is in `disjunction`.

    A guarantee is "ideal", "hereditarily sharp", "sharp" or "valid".
    """

    disjunction: str
    recognised: str | None = None
    formulation: str | None = None
    guarantee: str | None = None
    family_guarantee: str | None = None
    cuts: int = 0
    pruned: tuple[str, ...] = ()
    fallback_reason: str | None = None
    nonlinear: str | None = None
    linear_guarantee: str | None = None
    uses_given_m: bool = False


class Report(tuple[Entry, ...]):
    """A tuple of entries that prints as a table."""

    def to_records(self) -> list[dict[str, Any]]:
        return [asdict(entry) for entry in self]

    def __repr__(self) -> str:
        lines = [("name", "kind", "formulation", "as written", "with all cuts", "notes")]
        for entry in self:
            notes = [f"{entry.cuts} cut{'s' * (entry.cuts > 1)} written"] if entry.cuts else []
            notes += [f"{', '.join(entry.pruned)} can never hold"] if entry.pruned else []
            notes += [f"fallback: {entry.fallback_reason}"] if entry.fallback_reason else []
            if entry.nonlinear:
                notes += [f"nonlinear rows as {entry.nonlinear}"]
                notes += [f"linear rows and boxes {entry.linear_guarantee}"]
            notes += ["valid if the given M is"] if entry.uses_given_m else []
            lines.append(
                (
                    entry.disjunction,
                    entry.recognised or "-",
                    entry.formulation or "not transformed",
                    entry.guarantee or "-",
                    entry.family_guarantee or "-",
                    "; ".join(notes),
                )
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def report(model: BlockData) -> Report:
    """For each disjunction, then each proposition: its kind, its formulation, and the guarantees.

    `guarantee` is that of the rows now in the model, and `family_guarantee` that of all the cuts
    which `solve` and `relaxation_bound` can add. Both speak of the disjunction by itself, over
    its domain, with integer variables other than its indicators relaxed.

    With nonlinear rows both are "valid". `nonlinear` is then "big-M" or "perspective", and
    `linear_guarantee` is the `family_guarantee` of the linear rows and the disjuncts' boxes.
    """
    records = {id(record.disjunction): record for record in all_records(model)}
    entries, inside = [], (Block, Disjunct)
    for disjunction in model.component_data_objects(Disjunction, descend_into=inside):
        if any(map(_holds_logic, blocks_around(disjunction))):
            continue  # Pyomo made it for a proposition, which has its own entry.
        if id(disjunction) in records:
            entries.append(_entry(records[id(disjunction)]))
        elif disjunction.algebraic_constraint is not None:
            entries.append(Entry(disjunction.name, formulation="another transformation"))
        elif disjunction.active:
            entries.append(Entry(disjunction.name))
    propositions = model.component_data_objects(LogicalConstraint, descend_into=inside)
    return Report([*entries, *filter(None, map(_logic_entry, propositions))])


def _holds_logic(block: BlockData) -> bool:
    return bool(block.parent_component().local_name.startswith(_LOGIC_BLOCKS))


def _logic_entry(proposition: LogicalConstraintData) -> Entry | None:
    """None if the user has deactivated it."""
    name, kind, block = proposition.name, "logical proposition", proposition.parent_block()
    if proposition.active:
        return Entry(name, kind)
    if active_flag(proposition) is Flag.RETIRED:
        return Entry(name, kind, "linear rows", VALID, VALID)
    # Pyomo's transformations leave no sign of which ones they took.
    if LOGIC not in vars(block) and any(map(_holds_logic, members(block, Block))):
        return Entry(name, kind, "another transformation, if any")
    return None


def _entry(record: Record) -> Entry:
    return Entry(
        record.disjunction.name,
        record.recognised or None,
        record.formulation,
        record.guarantee,
        record.family_guarantee,
        len(record.cuts),
        tuple(disjunct.name for disjunct in record.pruned),
        record.fallback_reason,
        record.nonlinear,
        record.linear_guarantee,
        record.uses_given_m,
    )
