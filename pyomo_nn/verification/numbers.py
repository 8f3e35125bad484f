"""A network's input in a text file, as people type it and as spreadsheets save it."""

from __future__ import annotations

import csv
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.verification.text import read_lines

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # But #DIV/0! is a spreadsheet's failed cell.
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,'’\xa0\u202f])\d{3}((?P=mark)\d{3})*")
_FRACTION = re.compile(r"[.,]\d+")


class _Cell(NamedTuple):
    text: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}: {self.text!r}"


def read_numbers(path: Path, count: int) -> Floats:
    """The file's numbers, row by row. That there must be `count` tells what its commas mean."""
    lines = read_lines(path)
    with suppress(ValueError):
        words = " ".join(line.partition("#")[0] for line in lines).replace(",", " ").split()
        if len(words) == count and np.isfinite(numbers := np.array(words, dtype=float)).all():
            return numbers
    lines = [_COMMENT.sub("", line).replace("−", "-") for line in lines]
    body = "\n".join(line for line in lines if re.match(r"""[\s"';,|]*[-+.\d]""", line))
    unquoted = re.sub(r'"[^"]*"', "", body or "\n".join(lines))
    delimiters = [mark for mark in ";\t|" if mark in unquoted][:1] or [",", " "]
    errors = []
    for delimiter in delimiters if "," in unquoted or len(delimiters) == 1 else " ":
        try:
            return _read_table(lines, delimiter, count)
        except (ValueError, csv.Error) as error:
            errors.append(error)
    error_ = next((each for each in errors if "ambiguous" in str(each)), errors[0])
    raise ValueError(f"{path} is not an array of numbers: {error_}")


def _read_table(lines: list[str], delimiter: str, count: int) -> Floats:
    rows = [_cells(line, number, delimiter) for number, line in enumerate(lines, start=1)]
    rows, header = [row for row in rows if any(cell.text for cell in row)], []
    while len(rows) > 1 and not any(_is_number(cell.text) for cell in rows[0]):
        header = rows.pop(0)
    # pandas heads unnamed columns 0, 1, ...; like R, it leaves the index's heading empty.
    first = [cell.text for cell in rows[0] if cell.text] if rows else []
    if first == list(map(str, range(len(first)))) and len(first) * (len(rows) - 1) == count:
        header = rows.pop(0)
    if header and not header[0].text and all(len(row) == len(header) for row in rows):
        rows = [row[1:] for row in rows]
    used = {cell.column for row in rows for cell in row if cell.text}
    span = range(min(used, default=0), max(used, default=-1) + 1)
    cells = [cell for row in rows for cell in row if cell.column in span]
    while cells and not cells[-1].text:  # The last row may be short.
        cells.pop()
    for cell in cells:
        if not _is_number(cell.text):
            raise ValueError(f"{cell} is not a number" if cell.text else f"{cell} is an empty cell")
    if len(cells) != count:
        below = f" below the header {header[0].text!r} on line {header[0].line}" if header else ""
        raise ValueError(f"it has {len(cells)} numbers{below}, and the network takes {count}")
    return _values(cells, delimiter)


def _cells(line: str, number: int, delimiter: str) -> list[_Cell]:
    line = line.strip() if delimiter == " " else line
    texts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [_Cell(text.strip().strip("'"), number, k) for k, text in enumerate(texts, start=1)]


def _is_number(text: str) -> bool:
    if _PLAIN.fullmatch(text):
        return math.isfinite(float(text.replace(",", ".")))
    return _is_grouped(text)


def _is_grouped(text: str) -> bool:
    """Whether it can be read as having marks for thousands."""
    if whole := _GROUPED.match(text):
        rest = text[whole.end() :]
        return not rest or (rest[0] != whole["mark"] and bool(_FRACTION.fullmatch(rest)))
    return False


def _values(cells: list[_Cell], delimiter: str) -> Floats:
    """1,234 may have three decimals or mark thousands. Only the file's other numbers can tell."""
    thousands = {
        grouped["mark"]
        for cell in cells
        if not _PLAIN.fullmatch(cell.text) and (grouped := _GROUPED.match(cell.text))
    }
    texts, doubtful, decimal_marks = [], [], dict[str, _Cell]()
    for cell in cells:
        text, grouped = cell.text, _GROUPED.match(cell.text)
        if grouped and grouped["mark"] in thousands and _is_grouped(text):
            text = text.replace(grouped["mark"], "")
        if _GROUPED.fullmatch(text):
            doubtful.append(cell)
        elif mark := re.search("[.,]", text):
            decimal_marks.setdefault(mark[0], cell)
        texts.append(text.replace(",", "."))
    if len(decimal_marks) > 1:
        point, comma = decimal_marks["."], decimal_marks[","]
        raise ValueError(f"{point} has a decimal point, but {comma} has a decimal comma")
    for both in thousands & decimal_marks.keys():
        raise ValueError(f"{decimal_marks[both]} is ambiguous, as {both!r} also marks thousands")
    # Semicolons come from spreadsheets in which a point, too, may mark thousands.
    decimal = next(iter(decimal_marks), None if delimiter == ";" else ".")
    for cell in doubtful:
        if cell.text[-4] != decimal:
            raise ValueError(
                f"{cell} is ambiguous; write {cell.text}0 if these are decimals, "
                f"or {cell.text[:-4]}{cell.text[-3:]} if they are thousands"
            )
    return np.array(texts, dtype=float)
