"""Lay an explanation out: for a terminal, for a LaTeX document, and for a notebook."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_nn import _markup
from pyomo_nn.teaching.notation import Written

COLUMNS = 79
_WIDEST_IN_BRACKETS = 36  # characters. A longer line is left to TeX to break.
_INDENT = "    "
_BREAK = r"(?= (?:[-−+∨∧≤≥=⇒⇔]|[<>]=) )|(?<=,)(?= )"
_TIE = "\0"  # a space at which no line ends

Prose = tuple[str | Written, ...]
"""Words, with mathematics among them."""

Spelling = Callable[[str], str]


@dataclass(frozen=True)
class Brackets:
    """A disjunction: the lines of each disjunct, of which the first is its indicator."""

    disjuncts: list[list[Written]]


@dataclass(frozen=True)
class Paragraph:
    """A heading over rows or over a disjunction, or a sentence by itself."""

    words: Prose
    body: list[Written] | Brackets | None = None
    is_title: bool = False  # of one part among several


def as_text(paragraphs: list[Paragraph], spell: Spelling) -> str:
    lines: list[str] = []
    for before, paragraph in zip([None, *paragraphs], paragraphs, strict=False):
        words = "".join(
            spell(_markup.one_line(part))
            if isinstance(part, str)
            else re.sub("(?<!,) ", _TIE, spell(part.text))
            for part in paragraph.words
        )
        lines += [""] * bool(before and (before.body or paragraph.body or paragraph.is_title))
        wrapped = textwrap.wrap(words, COLUMNS, break_long_words=False, break_on_hyphens=False)
        lines += [line.replace(_TIE, " ") for line in wrapped]
        lines += ["-" * len(lines[-1])] * paragraph.is_title
        if isinstance(paragraph.body, Brackets):
            lines += _brackets_as_text(paragraph.body, spell)
        elif paragraph.body:
            for row in paragraph.body:
                lines += [_INDENT + line for line in _broken(spell(row.text), COLUMNS - 4)]
    return "\n".join(lines)


def as_latex(paragraphs: list[Paragraph]) -> str:
    """Each row is a paragraph of its own, so that TeX breaks it at any width of the text."""
    blocks = []
    for paragraph in paragraphs:
        words = _prose(paragraph.words, _markup.latex)
        words = rf"\textbf{{{words}}}" if paragraph.is_title else words
        blocks.append(rf"\hangindent=0pt {words}\par")
        if isinstance(paragraph.body, Brackets):
            rows = [_brackets_as_latex(paragraph.body, may_break=True)]
        else:
            rows = [row.latex for row in paragraph.body or ()]
        blocks += [r"\nopagebreak\smallskip"] * bool(rows)
        blocks += [rf"\hspace*{{1.5em}}\hangindent=3.5em $\displaystyle {row}$\par" for row in rows]
        blocks.append(r"\medskip" if rows else r"\smallskip")
    opening = r"\begin{flushleft}\lineskiplimit=3pt \lineskip=3pt"
    return "\n".join([opening, *blocks, r"\end{flushleft}"]) + "\n"


def as_markdown(paragraphs: list[Paragraph]) -> str:
    blocks = []
    for paragraph in paragraphs:
        words = _prose(paragraph.words, _markup.markdown)
        blocks.append(f"**{words}**" if paragraph.is_title else words)
        if isinstance(paragraph.body, Brackets):
            blocks.append(f"$$\n{_brackets_as_latex(paragraph.body, may_break=False)}\n$$")
        elif paragraph.body:
            rows = " \\\\\n".join(f"& {row.latex}" for row in paragraph.body)
            blocks.append("\n".join(["$$", r"\begin{aligned}", rows, r"\end{aligned}", "$$"]))
    return "\n\n".join(blocks) + "\n"


def _prose(words: Prose, escape: Spelling) -> str:
    return "".join(escape(part) if isinstance(part, str) else f"${part.latex}$" for part in words)


def _broken(text: str, width: int) -> list[str]:
    """Lines that go on, indented, with a sign or after a comma; outside brackets if possible."""
    terms = [""]
    for piece in re.split(_BREAK, text):
        terms += [""] * (terms[-1].count("(") == terms[-1].count(")"))
        terms[-1] += piece
    lines = [""]
    for term in filter(None, terms):
        for piece in [term] if len(_INDENT + term) <= width else re.split(_BREAK, term):
            if lines[-1] and len(lines[-1] + piece) > width:
                lines.append(_INDENT[1:])
            lines[-1] += piece
    return lines


def _brackets_as_text(brackets: Brackets, spell: Spelling) -> list[str]:
    """Side by side if they fit, and else one below the other."""
    either = f" {spell('∨')} "
    columns = [
        [line for row in rows for line in _broken(spell(row.text), COLUMNS - 12)]
        for rows in brackets.disjuncts
    ]
    height = max(map(len, columns))
    boxes = [_boxed(lines + [""] * (height - len(lines)), spell) for lines in columns]
    beside = [
        _INDENT + (either if number == (height - 1) // 2 else " " * len(either)).join(parts)
        for number, parts in enumerate(zip(*boxes, strict=True))
    ]
    if len(beside[0]) <= COLUMNS:
        return beside
    return [
        (either.rjust(4) if k and number == (len(lines) - 1) // 2 else _INDENT) + line
        for k, lines in enumerate(columns)
        for number, line in enumerate(_boxed(lines, spell))
    ]


def _boxed(lines: list[str], spell: Spelling) -> list[str]:
    width = max(map(len, lines))
    edges = ["[]"] if len(lines) == 1 else ["⎡⎤", *["⎢⎥"] * (len(lines) - 2), "⎣⎦"]
    pairs = zip(map(spell, edges), lines, strict=True)
    return [f"{edge[0]} {line.ljust(width)} {edge[1]}" for edge, line in pairs]


def _brackets_as_latex(brackets: Brackets, may_break: bool) -> str:
    def bracket(rows: list[Written]) -> str:
        cells = [
            rf"\parbox{{0.7\linewidth}}{{\centering$\displaystyle {row.latex}$}}"
            if may_break and len(row.text) > _WIDEST_IN_BRACKETS
            else row.latex
            for row in rows
        ]
        return r"\left[\begin{gathered} " + r" \\ ".join(cells) + r" \end{gathered}\right]"

    return " \\vee\n".join(map(bracket, brackets.disjuncts))
