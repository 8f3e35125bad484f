"""A diagnosis as text. Long names fold, and long lists are cut short."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint
from pyomo.gdp import Disjunction
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pyomo_nn.diagnosis.results import BigM, Bound, Diagnosis, RootGap
from pyomo_nn.programs.tolerances import FEASIBLE

_WIDTH = 80
_LINES, _CONFLICT_LINES = 5, 30  # of one table; the fields have the rest
_KINDS = {
    Constraint: "constraint",
    LogicalConstraint: "proposition",
    SOSConstraint: "special ordered set",
    Disjunction: "disjunction",
    Block: "network, within its inputs' bounds",
}
Part = str | Table


def as_text(found: Diagnosis) -> str:
    parts = list(_conflict(found) if found.feasible is False else _big_m(found))
    parts += _gap(found.gap) if found.gap else []
    parts += [_table(["Undecided:"], [[each] for each in found.undecided], 1, math.inf)]
    text = io.StringIO()
    console = Console(
        file=text,
        width=_WIDTH,
        height=25,
        color_system=None,
        force_jupyter=False,
        legacy_windows=False,
    )
    for part in parts:
        if isinstance(part, str) or part.row_count:
            console.print(Text(part) if isinstance(part, str) else part)
            console.print()
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines()).strip()


def _conflict(found: Diagnosis) -> Iterator[Part]:
    def kind(item: Any) -> str:
        if not isinstance(item, Bound):
            return _KINDS[item.ctype]
        sign = {"lower": ">=", "upper": "<=", "fixed": "="}[item.side]
        return f"{sign} {item.value if isinstance(item.value, bool) else _number(item.value)}"

    rest = "Without any one, the rest can." if found.minimal else "The set may not be minimal."
    yield f"Infeasible: these cannot hold together. {rest}"
    rows = [[item.name, kind(item)] for item in found.conflict]
    yield _table(["item", "what it is"], rows, 2, _CONFLICT_LINES)


def _big_m(found: Diagnosis) -> Iterator[Part]:
    def name(row: BigM) -> str:
        has_two = row.constraint.has_lb() and row.constraint.has_ub()
        return row.constraint.name + (f" ({row.side})" if has_two else "")

    def table(title: str, rows: list[BigM]) -> Table:
        lines = []
        for row in rows:
            smallest = {math.inf: "none", -math.inf: "any"}.get(
                row.smallest, _number(row.smallest, 1)
            )
            if not row.exact:
                smallest = "unknown" if row.smallest == math.inf else f"<= {smallest}"
            in_use = "none" if row.in_use == math.inf else _number(row.in_use)
            point = ", ".join(f"{v} = {_number(x)}" for v, x in list(row.cuts_off.items())[:3])
            lines.append([name(row), point or str(row.bound or "-"), in_use, smallest])
        second = "cuts off" if rows and rows[0].too_small else "decided by"
        return _table([title, second, "M in use", "smallest\nvalid"], lines, 2)

    if found.feasible:
        is_sound = found.big_m and all(row.too_small is False for row in found.big_m)
        yield "Feasible." + (" No constraint has too small an M." if is_sound else "")
    for title, verdict in (
        ("M too small", True),
        ("M perhaps too small", None),
        ("loosest M", False),
    ):
        yield table(title, [row for row in found.big_m if row.too_small is verdict])
    rows = [
        [b.name, _number(b.value), _number(to, 1 if b.side == "upper" else -1), str(count)]
        for b, to, count in found.bounds
    ]
    yield _table(["bound to tighten", "now", "keeps every optimum", "Ms"], rows, 1)


def _gap(gap: RootGap) -> Iterator[Part]:
    def line(name: str, bound: float) -> list[str]:
        whole = 0.0 if gap.best is None else gap.best - gap.root
        closed = f"{abs((bound - gap.root) / whole):.0%}" if 0 < abs(whole) < math.inf else "-"
        return [name, _number(bound), closed]

    best = "No solution was found" if gap.best is None else f"Best objective {_number(gap.best)}"
    yield f"{best}; {gap.formulation} has the root bound {_number(gap.root)}."
    rows = [line(choice.name, bound) for (choice,), bound in gap.disjunctions]
    yield _table(["enforcing only", "bound", "gap closed"], rows, 1)
    if gap.hull is not None:
        if not rows:
            yield "No single disjunction was found to hold 1% of the gap."
        rows = [line("the hull (gdp.cayley)", gap.hull)]
        for parts, bound in gap.basic_steps:
            names = [part.name for part in parts]
            shown = max(_LINES, sum(part.ctype is Disjunction for part in parts))
            more = f" and {len(names) - shown} more" if names[shown:] else ""
            rows.append(line(f"+ basic step on {', '.join(names[:shown])}{more}", bound))
        yield _table(["reformulating", "bound", "gap closed"], rows, 1)


def _table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], words: int, most: float = _LINES
) -> Table:
    """The first columns hold `words`, which fold. The others hold numbers, which never do."""
    table = Table(box=None, padding=(0, 2, 0, 0), pad_edge=False)
    for k, heading in enumerate(headings):
        side: Any = "left" if k < words else "right"
        table.add_column(heading, justify=side, overflow="fold", no_wrap=k >= words)
    if len(rows) > most + 1:
        rows = [*rows[: int(most)], [f"and {len(rows) - int(most)} more"]]
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _number(number: float | None, towards: int = 0) -> str:
    """Six digits. Advice is rounded `towards` its safe side, beyond the solver's tolerance."""
    if towards and number is not None:
        rounding = Context(6, ROUND_CEILING if towards > 0 else ROUND_FLOOR)
        nearest = float(f"{number:.6g}")
        is_safe = not towards * (number - nearest) > FEASIBLE * abs(number)
        number = nearest if is_safe else float(rounding.create_decimal(number))
    return "none" if number is None else f"{number + 0.0:.6g}"
