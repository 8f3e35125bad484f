"""Variables and linear rows as a person would write them, in text and in LaTeX."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyomo.core import Transformation
from pyomo.core.base.var import VarData
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn import _markup
from pyomo_nn._arrays import Floats
from pyomo_nn.teaching.specimen import Formulated

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "=": "="}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}


@dataclass(frozen=True)
class Written:
    """The same thing twice. `latex` is for maths mode."""

    text: str
    latex: str


def symbols(formulated: Formulated) -> list[Written]:
    """A name for each column: the user's own, z[k] for an indicator, x^(k) for a copy of x."""
    variables, disjuncts = formulated.variables, formulated.specimen.disjuncts
    names = {j: _symbol(variables[j].name) for j in formulated.x}
    taken = {variables[j].name.partition("[")[0] for j in formulated.x + formulated.new}
    z, v = (_unused(letters, taken) for letters in ("zst", "vuw"))
    names |= {j: _symbol(f"{z}[{k}]") for k, j in enumerate(formulated.z)}
    numbers = itertools.count()
    for j in formulated.new:
        variable, disjunct = _source(formulated.transformation, variables[j])
        owners = [k for k, each in enumerate(disjuncts) if each is disjunct]
        if variable is not None and owners and not variable.name.startswith("_"):
            base, k = _symbol(variable.name), owners[0]
            names[j] = Written(f"{base.text}^({k})", f"{base.latex}^{{({k})}}")
        elif variables[j].name.startswith("_") or "._" in variables[j].name:
            names[j] = _symbol(f"{v}[{next(numbers)}]")
        else:
            names[j] = _symbol(variables[j].name)
    return [names[j] for j in range(len(variables))]


def decimal(value: float) -> str:
    return f"{value + 0.0:.6g}"


def relation(
    row: Floats, sense: str, side: float, names: list[Written], left: list[int]
) -> Written:
    """row · v (sense) side, with the columns `left` on the left, and the rest moved over."""
    if left:
        # One variable is solved for. Several only start with a plus sign.
        factor = row[left[0]] if len(left) == 1 else np.sign(row[left[0]])
        row, side, sense = row / factor, side / factor, sense if factor > 0 else _MIRRORED[sense]
    lhs = _sum((row[j], names[j]) for j in left)
    moved = [(-row[j], names[j]) for j in np.flatnonzero(row).tolist() if j not in left]
    terms: list[tuple[float, Written | None]] = [*moved, (side, None)]
    if moved and moved[0][0] < 0 < side:  # 1 - x reads better than -x + 1.
        terms.insert(0, terms.pop())
    rhs = _sum(terms)
    return Written(
        f"{lhs.text} {sense} {rhs.text}", f"{lhs.latex} &{_RELATIONS[sense]} {rhs.latex}"
    )


def interval(lower: float, name: Written, upper: float) -> Written:
    low, high = decimal(lower), decimal(upper)
    return Written(
        f"{low} <= {name.text} <= {high}",
        rf"{_latex_number(low)} &\le {name.latex} \le {_latex_number(high)}",
    )


def _sum(terms: Iterable[tuple[float, Written | None]]) -> Written:
    text, latex = "", ""
    for weight, name in terms:
        if weight:
            sign = (" - " if weight < 0 else " + ") if text else "-" * bool(weight < 0)
            size = decimal(abs(weight))
            factors = [] if size == "1" and name else [Written(size, _latex_number(size))]
            factors += [name] if name else []
            text += sign + " ".join(factor.text for factor in factors)
            latex += sign + r"\,".join(factor.latex for factor in factors)
    return Written(text or "0", latex or "0")


def _latex_number(text: str) -> str:
    digits, _, power = text.replace("inf", r"\infty").partition("e")
    return rf"{digits} \cdot 10^{{{int(power)}}}" if power else digits


def _symbol(name: str) -> Written:
    """x[1] becomes x with the subscript 1."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", name)
    if match is None:
        return Written(_markup.one_line(name), _word(name))
    return Written(_markup.one_line(name), f"{_word(match[1])}_{{{_word(match[2])}}}")


def _word(word: str) -> str:
    """Underscores and the like go outside \\text, where TeX, MathJax and KaTeX all take them."""
    if re.fullmatch(r"[A-Za-z]|[0-9,]+", word):
        return word
    special = {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}"}
    special |= {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "<>|[]"}
    pieces = re.split(r"([\\^~&%$#_{}<>|\[\]])", _markup.one_line(word))
    return "{" + "".join(special.get(p) or rf"\text{{{p}}}" for p in pieces if p) + "}"


def _unused(letters: str, taken: set[str]) -> str:
    candidates = (letter * n for n in itertools.count(1) for letter in letters)
    return next(candidate for candidate in candidates if candidate not in taken)


def _source(
    transformation: Transformation, variable: VarData
) -> tuple[VarData, DisjunctData] | tuple[None, None]:
    """If this is one disjunct's copy of a variable: that variable, and the disjunct."""
    block = variable.parent_block()
    while block is not None and not hasattr(block, "src_disjunct"):
        block = block.parent_block()
    if block is not None and hasattr(transformation, "get_src_var"):
        with suppress(GDP_Error, KeyError):
            return transformation.get_src_var(variable), block.src_disjunct
    return None, None
