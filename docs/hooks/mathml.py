"""A MkDocs hook that typesets mathematics as MathML, so that the manual needs no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves for $...$ and for $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# `explain` writes these, and latex2mathml lacks them.
_STAND_INS = {
    r"\allowbreak": "",
    r"\begin{aligned}": r"\begin{array}{rl}",
    r"\begin{gathered}": r"\begin{array}{c}",
    r"\end{aligned}": r"\end{array}",
    r"\end{gathered}": r"\end{array}",
}


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_typeset, content)


def _typeset(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    for command, stand_in in _STAND_INS.items():
        latex = latex.replace(command, stand_in)
    return convert(latex, display="block" if formula[1] == "div" else "inline")
