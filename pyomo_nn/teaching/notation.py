"""Names, numbers and expressions as a person would write them, in text and in LaTeX."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from pyomo_nn import _markup
from pyomo_nn.teaching.algebra import Node, Operation, Relation, Sum, Symbol

_SIGNS = {
    "≤": r"\le",
    "≥": r"\ge",
    "=": "=",
    "∈": r"\in",
    "∧": r"\wedge",
    "∨": r"\vee",
    "⊻": r"\mathbin{\underline{\vee}}",
    "⇒": r"\Rightarrow",
    "⇔": r"\Leftrightarrow",
}
CONNECTIVES = {"and": "∧", "or": "∨", "xor": "⊻", "implies": "⇒", "iff": "⇔"}
NOT = "Logical Negation"  # Pyomo's name for it
_LONGEST_UNBROKEN = 24  # characters in a fraction, a root or braces, where TeX breaks no line
_PLAIN = 1e-4, 1e12  # numbers in this range are written without a power of ten


@dataclass(frozen=True)
class Written:
    """The same thing twice. `latex` is for maths mode."""

    text: str
    latex: str

    def __add__(self, other: Written) -> Written:
        return Written(self.text + other.text, self.latex + other.latex)

    def join(self, parts: Iterable[Written]) -> Written:
        parts = list(parts)
        return Written(
            self.text.join(p.text for p in parts), self.latex.join(p.latex for p in parts)
        )


COMMA = Written(", ", r",\allowbreak ")
_TIMES = Written(" ", r"\,")


def decimal(value: float) -> str:
    return f"{value + 0.0:.6g}"


def named(name: str, key: int = 0) -> Symbol:
    """x[1] becomes x with the subscript 1. Text has subscripts only for whole numbers."""
    name = _markup.one_line(name)
    text = re.sub(r"\[([0-9,]+)\]", lambda match: _markup.lowered(match[1]), name)
    return Symbol(text, _subscripted(name), key)


def _subscripted(name: str) -> str:
    match = re.fullmatch(r"([^\[\]]+)\[((?:[^\[\]]|\[[^\[\]]*\])+)\](.*)", name)
    if match is None:
        return _markup.maths(name)
    base = _markup.maths(match[1])
    base = f"{{{base}}}" if re.search(r"(?<!\\)[_^]", base) else base
    return f"{base}_{{{_subscripted(match[2])}}}{_subscripted(match[3])}"


def marked(symbol: Symbol, mark: str, key: int) -> Symbol:
    """The symbol with a superscript in brackets."""
    own = named(mark)
    is_number = mark.isascii() and mark.isdecimal()
    text = _markup.raised(f"({mark})") if is_number else f"^({own.text})"
    base = f"{{{symbol.latex}}}" if "^" in symbol.latex else symbol.latex
    return Symbol(symbol.text + text, f"{base}^{{({own.latex})}}", key)


def sign(text: str) -> Written:
    return Written(f" {text} ", f" {_SIGNS[text]} ")


def words(text: str) -> Written:
    """Our own words inside a formula."""
    return Written(text, rf"\text{{{text}}}")


def written(node: Node) -> Written:
    match node:
        case Symbol(text, latex):
            return Written(text, latex)
        case Sum():
            return _sum(node)
        case Relation(sense, sides):
            return sign(sense).join(map(written, sides))
    return _operation(node)


def _number(size: float) -> Written:
    """Six digits; but a number that was typed with more keeps them, and a large one its units."""
    digits = 12 if float(f"{size:.10g}") == float(f"{size:.14g}") else 6
    if 1e3 <= size < math.inf:
        digits = max(digits, min(int(math.log10(size)) + 4, 12))
    text = f"{size:.{digits}g}"
    mantissa, _, power = text.replace("inf", r"\infty").partition("e")
    if not power:
        return Written(text, mantissa)
    factor = "" if mantissa == "1" else rf"{mantissa} \cdot "
    return Written(f"{mantissa}e{int(power)}", f"{factor}10^{{{int(power)}}}")


def _sum(node: Sum) -> Written:
    result = Written("", "")
    for factor, part in node.terms:
        if result.text:
            result += Written(" − ", " - ") if factor < 0 else Written(" + ", " + ")
        elif factor < 0:
            result += Written("−", "-")
        size = _number(abs(factor))
        if part is None:
            result += size
        else:
            result += _factor(part) if size.text == "1" else _product(size, _factor(part))
    return result if result.text else Written("0", "0")


def _product(left: Written, right: Written) -> Written:
    if right.text[0].isdigit():
        return left + Written(" · ", r" \cdot ") + right
    is_tight = right.text[0] == "(" and left.text[-1] in "0123456789)"
    return left + right if is_tight else left + _TIMES + right


def _operation(node: Operation) -> Written:
    name, arguments = node.name, node.arguments
    if name == "*":
        return _product(*map(_factor, arguments))
    if name == "/":
        above, below = map(written, arguments)
        flat = _factor(arguments[0]) + Written("/", "/") + _tight(arguments[1])
        if max(len(above.text), len(below.text)) > _LONGEST_UNBROKEN:
            return flat
        return Written(flat.text, rf"\frac{{{above.latex}}}{{{below.latex}}}")
    if name == "^":
        base, power = _tight(arguments[0]), written(arguments[1])
        if isinstance(arguments[0], Symbol) and "^" in base.latex:  # a copy
            base = _bracketed(base)
        raised = _markup.raised(power.text) if power.text.isdecimal() else ""
        text = base.text + (raised or f"^{_tight(arguments[1]).text}")
        return Written(text, f"{base.latex}^{{{power.latex}}}")
    if name in CONNECTIVES:
        return sign(CONNECTIVES[name]).join(map(_clause, arguments))
    if name == NOT:
        return Written("¬", r"\neg ") + _clause(arguments[0])
    if name == "sqrt" and len((inner := written(arguments[0])).text) <= _LONGEST_UNBROKEN:
        return Written(f"sqrt({inner.text})", rf"\sqrt{{{inner.latex}}}")
    function = Written(name, _markup.maths(name))
    return function + _bracketed(COMMA.join(map(written, arguments)))


def _factor(node: Node) -> Written:
    return (
        _bracketed(written(node)) if isinstance(node, Sum) and not _is_size(node) else written(node)
    )


def _tight(node: Node) -> Written:
    """As the base of a power, or below a stroke."""
    binds_weakly = isinstance(node, Operation) and node.name in ("*", "/", "^")
    return _bracketed(written(node)) if binds_weakly else _factor(node)


def _clause(node: Node) -> Written:
    is_compound = isinstance(node, Operation) and node.name in CONNECTIVES
    return _bracketed(written(node)) if is_compound or isinstance(node, Relation) else written(node)


def _is_size(node: Sum) -> bool:
    return all(part is None and _PLAIN[0] <= factor < _PLAIN[1] for factor, part in node.terms)


def _bracketed(inner: Written) -> Written:
    """Not with \\left and \\right, between which TeX cannot break a line."""
    opening, closing = (r"\Bigl(", r"\Bigr)") if r"\frac" in inner.latex else "()"
    if len(inner.text) <= _LONGEST_UNBROKEN:
        opening, closing = "{" + opening, closing + "}"
    return Written("(", opening) + inner + Written(")", closing)
