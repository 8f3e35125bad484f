"""The table that `compare` returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from pyomo_nn.comparison.table import Table, number


@dataclass
class Row:
    """What one method gave. Whatever it did not get to is None."""

    name: str
    status: str = "error"
    continuous: int | None = None
    binary: int | None = None
    rows: int | None = None
    nonzeros: int | None = None
    lp_as_written: float | None = None
    lp_bound: float | None = None
    lp_complete: bool | None = None
    gap_closed: float | None = None
    cuts: int | None = None
    transform_seconds: float | None = None
    solve_seconds: float | None = None
    nodes: int | None = None
    objective: float | None = None
    bound: float | None = None
    sense: str | None = None
    disagrees: bool = False
    reason: str | None = None

    @property
    def solved(self) -> bool:
        return self.status in ("optimal", "infeasible", "unbounded")

    @property
    def sign(self) -> float:
        return 1.0 if self.sense == "maximize" else -1.0


class Comparison(Table):
    """A row for each method. It prints as a table, and `to_records` gives the numbers."""

    _HEADINGS: tuple[str, ...] = (
        *("method", "cont.", "binary", "rows", "non-zeros", "LP as written", "LP bound"),
        *("gap closed", "cuts", "transform s", "solve s", "nodes", "objective", "status"),
    )
    _LAST_PART = ("LP as written", "LP bound", "gap closed", "solve s", "objective", "status")

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = [replace(row) for row in rows]
        self._conflicts = _flag_conflicts(self._rows)
        if not self._conflicts:
            _fill_gap_closed(self._rows)

    @property
    def agree(self) -> bool:
        """False if one method found a solution that another method's bound rules out."""
        return not self._conflicts

    def to_records(self) -> list[dict[str, Any]]:
        return [asdict(row) for row in self._rows]

    def _cells(self) -> list[list[str]]:
        return [
            [
                row.name,
                *(number(n, ",") for n in (row.continuous, row.binary, row.rows, row.nonzeros)),
                number(row.lp_as_written),
                number(row.lp_bound) + ("*" if row.lp_complete is False else ""),
                number(row.gap_closed, ".0%"),
                number(row.cuts, ","),
                number(row.transform_seconds, ".2f"),
                number(row.solve_seconds, ".2f"),
                number(row.nodes, ","),
                number(row.objective) + ("!" if row.disagrees else ""),
                row.status,
            ]
            for row in self._rows
        ]

    def _notes(self) -> list[str]:
        by_reason: dict[str | None, list[str]] = {}
        for row in self._rows:
            by_reason.setdefault(row.reason, []).append(row.name)
        notes = [f"{', '.join(names)}: {reason}" for reason, names in by_reason.items() if reason]
        if any(row.lp_complete is False for row in self._rows):
            notes.append("* The LP or its rounds of cuts stopped early, so the bound may be weak.")
        return notes + [f"! The optima disagree: {conflict}." for conflict in self._conflicts]


def _flag_conflicts(rows: list[Row]) -> list[str]:
    """Hold the best solution that any method found against every method's bounds."""

    def found(row: Row) -> float:
        if row.status == "unbounded":
            return math.inf
        return -math.inf if row.objective is None else row.sign * row.objective

    best = max(rows, key=found)
    value = found(best)
    slack = 1e-5 + 1e-4 * abs(value) if math.isfinite(value) else 0.0
    conflicts = []
    for row in rows:
        bounds = [row.sign * bound for bound in (row.bound, row.lp_bound) if bound is not None]
        bound = min(bounds, default=math.inf)
        if bound < value - slack:
            row.disagrees = best.disagrees = True
            claim = "any solution" if math.isinf(bound) else f"beating {number(row.sign * bound)}"
            conflicts.append(
                f"{best.name} reaches {number(best.sign * value)}, but {row.name} rules out {claim}"
            )
    return conflicts


def _fill_gap_closed(rows: list[Row]) -> None:
    """The share of the way from the weakest LP in the table to the optimum."""
    optima = [
        r.sign * r.objective for r in rows if r.status == "optimal" and r.objective is not None
    ]
    written = [r.sign * r.lp_as_written for r in rows if r.lp_as_written is not None]
    written = [bound for bound in written if math.isfinite(bound)]
    if not optima or not written:
        return
    gap = max(written) - max(optima)
    if gap <= 1e-9 + 1e-7 * abs(max(optima)):
        return
    for row in rows:
        if row.lp_bound is not None:
            row.gap_closed = min(max(0.0, (max(written) - row.sign * row.lp_bound) / gap), 1.0)
