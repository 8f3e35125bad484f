"""What became of each disjunction."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn.transformations.record import Record, all_records


@dataclass(frozen=True)
class Entry:
    """One disjunction. A guarantee is "ideal", "hereditarily sharp", "sharp" or "valid"."""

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
        lines = [("disjunction", "recognised", "formulation", "rows now", "full family", "notes")]
        for entry in self:
            notes = [f"{entry.cuts} cut{'s' * (entry.cuts > 1)} written"] if entry.cuts else []
            notes += [f"pruned {', '.join(entry.pruned)}"] if entry.pruned else []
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
    """For each disjunction: what was recognised, its formulation, and the guarantees.

    `guarantee` is that of the rows now in the model, and `family_guarantee` that of all the cuts
    which `solve` and `relaxation_bound` can add. Both speak of the disjunction by itself, over
    its domain, with integer variables other than its indicators relaxed.

    With nonlinear rows both are "valid". `nonlinear` is then "big-M" or "perspective", and
    `linear_guarantee` is the `family_guarantee` of the linear rows and the disjuncts' boxes.
    """
    records = {id(record.disjunction): record for record in all_records(model)}
    entries = []
    for disjunction in model.component_data_objects(Disjunction, descend_into=(Block, Disjunct)):
        if id(disjunction) in records:
            entries.append(_entry(records[id(disjunction)]))
        elif disjunction.algebraic_constraint is not None:
            entries.append(Entry(disjunction.name, formulation="another transformation"))
        elif disjunction.active:
            entries.append(Entry(disjunction.name))
    return Report(entries)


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
