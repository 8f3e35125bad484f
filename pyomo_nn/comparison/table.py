"""Shows a table in a terminal or a notebook, and exports it."""

from __future__ import annotations

import csv
import html
import io
import json
import math
from typing import Any

from pyomo_nn import _markup
from pyomo_nn.comparison.layout import WORDS, as_text, available_width

JSON_VERSION = 1


def number(value: float | None, spec: str = ".6g") -> str:
    """A cell. Noise far below the solvers' tolerances shows as 0."""
    return "-" if value is None else format(value if abs(value) > 1e-9 else 0, spec)


class Table:
    """CSV and JSON hold the records in full. The other forms are rounded, for reading."""

    _HEADINGS: tuple[str, ...]
    _LAST_PART: tuple[str, ...] = ()

    def to_records(self) -> list[dict[str, Any]]:
        """A dict for each row, as `pandas.DataFrame` takes them."""
        raise NotImplementedError

    def _cells(self) -> list[list[str]]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def to_csv(self) -> str:
        records, text = self.to_records(), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(records[0])
        for record in records:
            writer.writerow(map(_for_csv, record.values()))
        return text.getvalue()

    def to_json(self) -> str:
        """`{"version": 1, "rows": [...]}`. JSON has no infinity, so that becomes null."""
        rows = [{key: _for_json(v) for key, v in row.items()} for row in self.to_records()]
        return json.dumps({"version": JSON_VERSION, "rows": rows}, indent=2, allow_nan=False) + "\n"

    def to_markdown(self) -> str:
        lines = [list(map(_markup.markdown, line)) for line in (self._HEADINGS, *self._cells())]
        lines.insert(1, ["---" if heading in WORDS else "---:" for heading in self._HEADINGS])
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([table, *map(_markup.markdown, self._notes())]) + "\n"

    def to_latex(self) -> str:
        """A `tabular` that needs no package, and then the notes as paragraphs."""
        head, *body = (
            " & ".join(map(_markup.latex, line)) + r" \\"
            for line in (self._HEADINGS, *self._cells())
        )
        sides = "".join("l" if heading in WORDS else "r" for heading in self._HEADINGS)
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"]
        table = "\n".join([*lines, r"\end{tabular}"])
        return "\n\n".join([table, *map(_markup.latex, self._notes())]) + "\n"

    def __repr__(self) -> str:
        cells = [list(map(_markup.one_line, line)) for line in self._cells()]
        columns = dict(zip(self._HEADINGS, zip(*cells, strict=True), strict=True))
        notes = list(map(_markup.one_line, self._notes()))
        return as_text(columns, self._LAST_PART, notes, available_width())

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Any) -> str:
            sides = ("left" if heading in WORDS else "right" for heading in self._HEADINGS)
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                    for side, cell in zip(sides, cells, strict=True)
                )
            )

        body = "".join(line("td", cells) for cells in self._cells())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        table = f"<table><thead>{line('th', self._HEADINGS)}</thead><tbody>{body}</tbody></table>"
        # These classes tell a notebook not to read a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'


def _for_csv(value: Any) -> Any:
    return _markup.spreadsheet(_markup.one_line(value)) if isinstance(value, str) else value


def _for_json(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
