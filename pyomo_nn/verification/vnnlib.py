"""Reads a VNN-LIB property: and/or over linear inequalities in inputs X_i and outputs Y_j."""

from __future__ import annotations

import math
import re
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_nn.verification.alternatives import Alternatives, Conjunction, Inequality, combinations
from pyomo_nn.verification.clock import Clock
from pyomo_nn.verification.question import Question
from pyomo_nn.verification.smtlib import Tokens
from pyomo_nn.verification.text import read_text

# Limits on the property once it is multiplied out.
MAX_ALTERNATIVES = 100_000
MAX_ENTRIES = 50_000_000

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_VARIABLE = re.compile(r"([XY])_(\d{1,12})")
_IGNORED = {"set-logic", "set-info", "set-option", "check-sat", "get-model", "exit"}
# Each sign s says that s · (left − right) is not negative.
_SIGNS = {"<=": (-1.0,), "<": (-1.0,), ">=": (1.0,), ">": (1.0,), "=": (1.0, -1.0)}

# Column → coefficient. The outputs come first, then the inputs.
Linear = dict[int, float]
_CONSTANT = -1


def read_vnnlib(
    path: Path, inputs: int, outputs: int, clock: Clock | None = None
) -> list[Question]:
    """The property for a network of this size. It is satisfiable if any one question is."""
    reader = _Reader(read_text(path), inputs, outputs, clock or Clock())
    try:
        with PauseGC():
            return reader.read()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


class _Reader:
    def __init__(self, text: str, inputs: int, outputs: int, clock: Clock) -> None:
        self.inputs, self.outputs, self.clock = inputs, outputs, clock
        self.tokens, self.assertions = Tokens(text, clock), Conjunction(inputs, outputs)
        self.columns: dict[str, int] = {}
        self.declared_at: dict[int, int] = {}
        self.mentions_an_output = False

    def read(self) -> list[Question]:
        for command in self.tokens.commands():
            if command == "assert":
                self._assert()
            elif command in ("declare-const", "declare-fun"):
                self._declare()
            elif command in _IGNORED:
                self.tokens.skip()
            else:
                raise self._bad_command(command)
        declared = sum(column >= self.outputs for column in self.declared_at)
        if declared < self.inputs:
            message = f"{declared} inputs are declared; the network has {self.inputs}"
            raise self.tokens.error(message, max(self.declared_at.values(), default=0))
        questions = self.assertions.questions(self.clock)
        self._check_bounded(questions)
        if not self.mentions_an_output:
            raise ValueError("at its end: no assertion mentions an output; is the file truncated?")
        return questions

    def _bad_command(self, command: str, position: int | None = None) -> ValueError:
        return self.tokens.error(
            f"cannot read this {command[:40]!r}; expected (declare-const NAME Real) or "
            "(assert CONDITION), as in VNN-LIB 1",
            position,
        )

    def _declare(self) -> None:
        position = self.tokens.position
        # declare-fun has an empty list of arguments between the name and the sort.
        items = (word for word in self.tokens.items() if word != "(" or self.tokens.skip())
        match = _VARIABLE.fullmatch(next(items, ""))
        if match is None or next(items, "") != "Real" or next(items, ""):
            message = "declare inputs as X_0, X_1, ... and outputs as Y_0, ..., all Real"
            raise self.tokens.error(message, position)
        name, is_input, index = match[0], match[1] == "X", int(match[2])
        size, kind = (self.inputs, "inputs") if is_input else (self.outputs, "outputs")
        if index >= size:
            raise self.tokens.error(f"{name} does not fit the network, which has {size} {kind}")
        self.columns[name] = index + is_input * self.outputs
        self.declared_at[self.columns[name]] = position

    def _assert(self) -> None:
        position, first = self.tokens.position, self.tokens.take()
        if first == ")":
            raise self._bad_command("assert")
        self.assertions.add(self._condition(first))
        if self.tokens.skip():
            raise self._bad_command("assert", position)
        self._check_size(self.assertions.count, self.assertions.longest)

    def _condition(self, first: str) -> Alternatives:
        operator = self.tokens.take() if first == "(" else first
        if first == "(" and operator in _SIGNS:
            sides = list(map(self._linear, self.tokens.items()))
            if len(sides) >= 2:
                return [self._inequalities(operator, sides)]
        elif first == "(" and operator in ("and", "or") and (parts := self._operands(operator)):
            return list(chain(*parts) if operator == "or" else combinations(parts, self.clock))
        raise self.tokens.error(
            f"cannot read the condition {operator[:40]!r}; use and, or, or one of "
            "<=, >=, <, >, = between two terms"
        )

    def _operands(self, operator: str) -> list[Alternatives]:
        """The conditions in an `and` or an `or`, for as long as they keep within the limits."""
        parts, count, longest = [], int(operator == "and"), 0
        for first in self.tokens.items():
            parts.append(part := self._condition(first))
            if operator == "or":
                count, longest = count + len(part), max(longest, *map(len, part))
            else:
                count, longest = count * len(part), longest + max(map(len, part))
            if count > 1:
                self._check_size(self.assertions.count * count, self.assertions.longest + longest)
        return parts

    def _inequalities(self, operator: str, sides: list[Linear]) -> list[Inequality]:
        rows = []
        for left, right in pairwise(sides):
            for sign in _SIGNS[operator]:
                gap = _sum([(sign, left), (-sign, right)])
                if not all(map(math.isfinite, gap.values())):
                    raise self.tokens.error("a number is too large")
                constant = gap.pop(_CONSTANT, 0.0)
                terms = sorted([term for term in gap.items() if term[1]])
                if terms and terms[0][0] < self.outputs:
                    self.mentions_an_output = True
                rows.append(Inequality(tuple(terms), constant, operator in ("<", ">")))
        return rows

    def _linear(self, first: str) -> Linear:
        if first in self.columns:
            return {self.columns[first]: 1.0}
        if _NUMBER.fullmatch(first):
            return {_CONSTANT: float(first)}
        if first != "(":
            raise self.tokens.error(
                f"{first[:40]!r} is neither a declared variable nor a number such as -1.5e-3"
            )
        operator = self.tokens.take()
        known = operator in ("+", "-", "*", "/")
        operands = list(map(self._linear, self.tokens.items())) if known else []
        if operator in ("+", "-") and operands:
            sign = 1.0 if operator == "+" else -1.0
            lead = sign if len(operands) == 1 else 1.0
            return _sum([(lead, operands[0]), *((sign, other) for other in operands[1:])])
        numbers = [part[_CONSTANT] for part in operands if part.keys() == {_CONSTANT}]
        others = [part for part in operands if part.keys() != {_CONSTANT}]
        if operator == "*" and operands and len(others) <= 1:
            return _sum([(math.prod(numbers), others[0] if others else {_CONSTANT: 1.0})])
        if operator == "/" and len(operands) == 2 and operands[1].keys() == {_CONSTANT}:
            if numbers[-1] == 0:
                raise self.tokens.error("division by zero")
            return {column: weight / numbers[-1] for column, weight in operands[0].items()}
        raise self.tokens.error(
            f"this {operator[:40]!r} is not a linear term; use +, -, and * or / by numbers"
        )

    def _check_size(self, alternatives: int, longest: int) -> None:
        if alternatives > MAX_ALTERNATIVES or alternatives * (self.inputs + longest) > MAX_ENTRIES:
            raise self.tokens.error(
                f"multiplied out, this passes the limit of {MAX_ALTERNATIVES:,} alternatives "
                f"or {MAX_ENTRIES:,} entries; split the property into several"
            )

    def _check_bounded(self, questions: list[Question]) -> None:
        for side in ("lower", "upper"):
            open_ends = np.isinf([getattr(question, side) for question in questions])
            for _, i in np.argwhere(open_ends)[:1]:
                message = f"X_{i} has no {side} bound; every input needs both"
                raise self.tokens.error(message, self.declared_at[self.outputs + i])


def _sum(parts: list[tuple[float, Linear]]) -> Linear:
    result: Linear = {}
    for factor, part in parts:
        for column, weight in part.items():
            result[column] = result.get(column, 0.0) + factor * weight
    return result
