"""Lays a table out as text. One that is too wide for the terminal is cut into parts."""

from __future__ import annotations

import io
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

NAMES = ("instance", "method")  # Every part repeats these columns.
WORDS = (*NAMES, "status")  # The other columns hold numbers, and align right.
_GAP = 2
_UNLIMITED = 10_000


def available_width() -> int:
    """A pipe or a file has no edge, so there a row stays on one line unless COLUMNS is set."""
    if "COLUMNS" in os.environ or (sys.stdout is not None and sys.stdout.isatty()):
        return max(shutil.get_terminal_size().columns, 30)
    return _UNLIMITED


def as_text(
    columns: Mapping[str, Sequence[str]], last_part: Sequence[str], notes: Sequence[str], width: int
) -> str:
    """The cells under their headings, and then the notes. No number is dropped or shortened.

    `last_part` has the headings that belong together at the bottom if the table must be cut.
    """
    # Headings of several words take two lines, to keep the table narrow.
    headers = {heading: "\n".join(heading.rsplit(" ", 1)) for heading in columns}
    widths = {
        heading: max(map(cell_len, [*headers[heading].split("\n"), *cells]))
        for heading, cells in columns.items()
    }
    names = [heading for heading in columns if heading in NAMES]
    figures = [heading for heading in columns if heading not in NAMES]

    def fits(part: Sequence[str]) -> bool:
        return sum(widths[heading] + _GAP for heading in (*names, *part)) - _GAP <= width

    def halved(part: Sequence[str]) -> Iterator[Sequence[str]]:
        if len(part) > 1 and not fits(part):
            yield from halved(part[: len(part) // 2])
            yield from halved(part[len(part) // 2 :])
        elif part:
            yield part

    def drawn(part: Sequence[str]) -> str:
        table = Table(box=None, padding=(0, _GAP, 0, 0))
        for heading in (*names, *part):
            table.add_column(
                headers[heading],
                justify="left" if heading in WORDS else "right",
                width=widths[heading],
                overflow="fold",
            )
        for cells in zip(*(columns[heading] for heading in (*names, *part)), strict=True):
            table.add_row(*map(Text, cells))
        text = io.StringIO()
        Console(file=text, width=_UNLIMITED, color_system=None, force_jupyter=False).print(table)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    parts: list[Sequence[str]] = [figures]
    if not fits(figures):
        for name in names:  # A long name folds, to leave the figures half of the width.
            widths[name] = min(widths[name], width // (2 * len(names)))
        parts = [*halved([each for each in figures if each not in last_part]), *halved(last_part)]
    wrapped = [
        textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in notes
    ]
    return "\n\n".join(filter(None, [*map(drawn, parts), "\n".join(wrapped)]))
