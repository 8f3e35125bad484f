"""The bracketed syntax of SMT-LIB, in which VNN-LIB is written."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

MAX_NESTING = 100


class Term(NamedTuple):
    """A word, or a list in brackets, and the line on which it starts."""

    line: int
    word: str
    parts: list[Term]

    @property
    def head(self) -> str:
        """The operator of a list."""
        return self.parts[0].word if self.parts else ""

    def error(self, message: str) -> ValueError:
        return ValueError(f"line {self.line}: {message}")


def commands(lines: Iterable[str]) -> Iterator[Term]:
    """The outermost lists."""
    opened: list[Term] = []
    for number, line in enumerate(lines, start=1):
        for token in re.findall(r"[()]|[^\s()]+", line.partition(";")[0]):
            if token == "(":
                opened.append(Term(number, "", []))
                if len(opened) > MAX_NESTING:
                    raise opened[-1].error(f"brackets nest deeper than the limit of {MAX_NESTING}")
            elif not opened:
                raise ValueError(f"line {number}: expected '(', not {token[:40]!r}")
            else:
                term = opened.pop() if token == ")" else Term(number, token, [])
                if opened:
                    opened[-1].parts.append(term)
                else:
                    yield term
    if opened:
        raise opened[0].error("this bracket is never closed; is the file truncated?")
