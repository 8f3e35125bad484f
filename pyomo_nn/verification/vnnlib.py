"""Reads a VNN-LIB property: and/or over linear inequalities in inputs X_i and outputs Y_j.

The assertions are multiplied out into alternatives. In each, the inequalities on a single input
make a box and the others a clause. Alternatives with the same box make one question.
"""

from __future__ import annotations

import math
import re
from itertools import chain, pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.layers import Affine
from pyomo_nn.verification.question import Question
from pyomo_nn.verification.smtlib import Term, commands
from pyomo_nn.verification.text import read_lines

# Limits on the property once it is multiplied out.
MAX_ALTERNATIVES = 100_000
MAX_ENTRIES = 50_000_000

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_IGNORED = {"set-logic", "set-info", "set-option", "check-sat", "get-model", "exit"}

# Column → coefficient. The outputs come first, then the inputs.
Linear = dict[int, float]
_CONSTANT = -1


class _Inequality(NamedTuple):
    """Σ coefficient · column + constant ≥ 0, or > 0 if strict."""

    terms: tuple[tuple[int, float], ...]
    constant: float
    strict: bool


Alternatives = list[list[_Inequality]]


def read_vnnlib(path: Path, inputs: int, outputs: int) -> list[Question]:
    """The property for a network of this size. It is satisfiable if any one question is."""
    lines = read_lines(path)
    try:
        reader = _Reader(inputs, outputs)
        return _questions([reader.read(command) for command in commands(lines)], reader)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


class _Reader:
    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.columns: dict[str, int] = {}
        self.declarations: dict[int, Term] = {}

    def read(self, command: Term) -> Alternatives:
        if command.head == "assert" and len(command.parts) == 2:
            return self._formula(command.parts[1])
        if command.head in ("declare-const", "declare-fun"):
            self._declare(command)
        elif command.head not in _IGNORED:
            raise command.error(
                f"cannot read this {command.head!r}; expected (declare-const NAME Real) or "
                "(assert CONDITION), as in VNN-LIB 1"
            )
        return [[]]

    def _declare(self, command: Term) -> None:
        words = [part.word for part in command.parts[1:] if part.word or part.parts]
        match = re.fullmatch(r"([XY])_(\d{1,12})", words[0]) if words else None
        if match is None or words[1:] != ["Real"]:
            raise command.error("declare inputs as X_0, X_1, ... and outputs as Y_0, ..., all Real")
        is_input, index = match[1] == "X", int(match[2])
        size, kind = (self.inputs, "inputs") if is_input else (self.outputs, "outputs")
        if index >= size:
            raise command.error(f"{words[0]} does not fit the network, which has {size} {kind}")
        self.columns[words[0]] = index + is_input * self.outputs
        self.declarations[self.columns[words[0]]] = command

    def _formula(self, term: Term) -> Alternatives:
        operator, operands = term.head, term.parts[1:]
        if operator in ("and", "or") and operands:
            parts = [self._formula(operand) for operand in operands]
        elif operator in ("<=", ">=", "<", ">", "=") and len(operands) >= 2:
            sides = list(pairwise(map(self._linear, operands)))
            signs = {"<": [-1.0], ">": [1.0], "=": [1.0, -1.0]}[operator[0]]
            gaps = [_sum([(s, left), (-s, right)]) for left, right in sides for s in signs]
            return [[_inequality(gap, operator in ("<", ">"), term) for gap in gaps]]
        else:
            raise term.error(
                f"cannot read the condition {operator or term.word!r}; use and, or, or one of "
                "<=, >=, <, >, = between two terms"
            )
        counts = map(len, parts)
        count = sum(counts) if operator == "or" else math.prod(counts)
        longest = [max(map(len, part)) for part in parts]
        size = count * (max(longest) if operator == "or" else sum(longest))
        _check_size(count, size, f"line {term.line}")
        if operator == "or":
            return list(chain(*parts))
        return [list(chain(*choice)) for choice in product(*parts)]

    def _linear(self, term: Term) -> Linear:
        if term.word in self.columns:
            return {self.columns[term.word]: 1.0}
        if _NUMBER.fullmatch(term.word):
            return {_CONSTANT: float(term.word)}
        if term.word:
            raise term.error(
                f"{term.word[:40]!r} is neither a declared variable nor a number such as -1.5e-3"
            )
        operator, operands = term.head, [self._linear(part) for part in term.parts[1:]]
        if operator in ("+", "-") and operands:
            sign = 1.0 if operator == "+" else -1.0
            first = sign if len(operands) == 1 else 1.0
            return _sum([(first, operands[0]), *((sign, other) for other in operands[1:])])
        numbers = [part[_CONSTANT] for part in operands if part.keys() == {_CONSTANT}]
        others = [part for part in operands if part.keys() != {_CONSTANT}]
        if operator == "*" and operands and len(others) <= 1:
            return _sum([(math.prod(numbers), others[0] if others else {_CONSTANT: 1.0})])
        if operator == "/" and len(operands) == 2 and operands[1].keys() == {_CONSTANT}:
            if numbers[-1] == 0:
                raise term.error("division by zero")
            return {column: weight / numbers[-1] for column, weight in operands[0].items()}
        raise term.error(f"this {operator!r} is not a linear term; use +, -, and * or / by numbers")


def _sum(parts: list[tuple[float, Linear]]) -> Linear:
    result: Linear = {}
    for factor, part in parts:
        for column, weight in part.items():
            result[column] = result.get(column, 0.0) + factor * weight
    return result


def _inequality(gap: Linear, strict: bool, term: Term) -> _Inequality:
    if not all(map(math.isfinite, gap.values())):
        raise term.error("a number is too large")
    constant = gap.pop(_CONSTANT, 0.0)
    return _Inequality(tuple(sorted(item for item in gap.items() if item[1])), constant, strict)


def _check_size(alternatives: int, entries: int, where: str) -> None:
    if alternatives > MAX_ALTERNATIVES or entries > MAX_ENTRIES:
        raise ValueError(
            f"{where}: multiplied out, this passes the limit of {MAX_ALTERNATIVES:,} alternatives "
            f"or {MAX_ENTRIES:,} entries; split the property into several"
        )


def _questions(assertions: list[Alternatives], reader: _Reader) -> list[Question]:
    inputs, outputs = reader.inputs, reader.outputs
    declared = sum(column >= outputs for column in reader.declarations)
    if declared < inputs:
        last = max((term.line for term in reader.declarations.values()), default=1)
        raise ValueError(f"line {last}: {declared} inputs are declared; the network has {inputs}")
    # Most assertions hold in every alternative, and are read only once.
    everywhere = np.array([np.full(inputs, -np.inf), np.full(inputs, np.inf)])
    certain = [row for options in assertions if len(options) == 1 for row in options[0]]
    shared = _cut_box(everywhere, certain, outputs)
    choices = [options for options in assertions if len(options) > 1]
    count = math.prod(map(len, choices))
    longest = inputs + len(shared) + sum(max(map(len, options)) for options in choices)
    _check_size(count, count * longest, "all assertions together")

    by_box: dict[bytes, tuple[Floats, Alternatives]] = {}
    for choice in product(*choices):
        box = everywhere.copy()
        clause = shared + _cut_box(box, list(chain(*choice)), outputs)
        if (box[0] <= box[1]).all():
            by_box.setdefault(box.tobytes(), (box, []))[1].append(clause)
    for box, _ in by_box.values():
        for side, i in np.argwhere(np.isinf(box))[:1]:
            message = f"X_{i} has no {('lower', 'upper')[side]} bound; every input needs both"
            raise reader.declarations[outputs + i].error(message)
    if not any(
        column < outputs for row in chain(certain, *chain(*choices)) for column, _ in row.terms
    ):
        raise ValueError("at its end: no assertion mentions an output; is the file truncated?")
    return [_question(box, clauses, outputs + inputs) for box, clauses in by_box.values()]


def _cut_box(box: Floats, rows: list[_Inequality], outputs: int) -> list[_Inequality]:
    """Move the bounds on single inputs into `box`, and return the other rows."""
    others = []
    for row in rows:
        if len(row.terms) != 1 or row.terms[0][0] < outputs:
            others.append(row)
            continue
        column, weight = row.terms[0]
        i, end = column - outputs, -row.constant / weight
        if row.strict:
            end = math.nextafter(end, weight * math.inf)
        if weight > 0:
            box[0, i] = max(box[0, i], end)
        else:
            box[1, i] = min(box[1, i], end)
    return others


def _question(box: Floats, clauses: Alternatives, width: int) -> Question:
    clauses = [clause or [_Inequality((), 1.0, False)] for clause in clauses]
    number = {row: k for k, row in enumerate(dict.fromkeys(chain(*clauses)))}
    weight = sparse.dok_array((len(number), width))
    for row, k in number.items():
        for column, coefficient in row.terms:
            weight[k, column] = coefficient
    # In floating point, s > 0 is the same as s - (the least step) ≥ 0.
    bias = [math.nextafter(r.constant, -math.inf) if r.strict else r.constant for r in number]
    longest = max(map(len, clauses))
    table = [np.resize([number[row] for row in clause], longest) for clause in clauses]
    return Question(box[0], box[1], Affine(weight.tocsr(), np.array(bias)), np.array(table))
