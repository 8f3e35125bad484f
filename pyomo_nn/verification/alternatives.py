"""A property multiplied out: alternatives, each a list of inequalities that must all hold.

In each, the inequalities on a single input make a box and the others a clause. Alternatives with
the same box make one question.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn.network.layers import Affine
from pyomo_nn.verification.clock import Clock
from pyomo_nn.verification.question import Question


class Inequality(NamedTuple):
    """Σ coefficient · column + constant ≥ 0, or > 0 if strict. The outputs' columns come first."""

    terms: tuple[tuple[int, float], ...]
    constant: float
    strict: bool


Alternatives = list[list[Inequality]]

_TRUE = Inequality((), 1.0, False)


def combinations(parts: list[Alternatives], clock: Clock) -> Iterator[list[Inequality]]:
    """The alternatives of the parts' conjunction."""
    for choice in product(*parts):
        clock.check()
        yield list(chain(*choice))


class Conjunction:
    """The assertions so far. Most hold in every alternative, and those are stored only once."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.inputs, self.outputs = inputs, outputs
        # The lower bounds, then the upper ones. NumPy is slow at one entry at a time.
        self._box = array("d", [-math.inf] * inputs + [math.inf] * inputs)
        self._shared: list[Inequality] = []
        self._choices: list[Alternatives] = []
        # How many alternatives there are, and the most inequalities that one has.
        self.count, self.longest = 1, 0

    def add(self, assertion: Alternatives) -> None:
        if len(assertion) == 1:
            rows = self._cut(self._box, assertion[0])
            self._shared += rows
            self.longest += len(rows)
        else:
            self._choices.append(assertion)
            self.count *= len(assertion)
            self.longest += max(map(len, assertion))

    def questions(self, clock: Clock) -> list[Question]:
        """A question for each box that is not empty. They share one map to the slacks."""
        numbers: dict[Inequality, int] = {}
        by_box: dict[bytes, list[list[int]]] = {}
        for rows in combinations(self._choices, clock):
            box = self._box[:]
            clause = self._shared + self._cut(box, rows) or [_TRUE]
            numbered = [numbers.setdefault(row, len(numbers)) for row in clause]
            by_box.setdefault(box.tobytes(), []).append(numbered)
        slacks, questions = self._slacks(numbers), []
        for ends, clauses in by_box.items():
            clock.check()
            lower, upper = np.frombuffer(ends).reshape(2, -1)
            if (lower <= upper).all():
                longest = max(map(len, clauses))
                table = [clause + clause[:1] * (longest - len(clause)) for clause in clauses]
                questions.append(Question(lower, upper, slacks, np.array(table)))
        return questions

    def _cut(self, box: array[float], rows: list[Inequality]) -> list[Inequality]:
        """Move the bounds on single inputs into `box`, and return the other rows."""
        others = []
        for row in rows:
            if len(row.terms) != 1 or row.terms[0][0] < self.outputs:
                others.append(row)
                continue
            column, weight = row.terms[0]
            i, end = column - self.outputs, -row.constant / weight + 0.0
            if row.strict:
                end = math.nextafter(end, weight * math.inf)
            if weight > 0:
                box[i] = max(box[i], end)
            else:
                box[self.inputs + i] = min(box[self.inputs + i], end)
        return others

    def _slacks(self, rows: Iterable[Inequality]) -> Affine:
        terms, starts, bias = list[tuple[int, float]](), [0], []
        for row in rows:
            terms += row.terms
            starts.append(len(terms))
            # In floating point, s > 0 is the same as s - (the least step) ≥ 0.
            bias.append(math.nextafter(row.constant, -math.inf) if row.strict else row.constant)
        columns, weights = np.array(terms, dtype=float).reshape(-1, 2).T.copy()
        shape = (len(bias), self.outputs + self.inputs)
        return Affine(
            sparse.csr_array((weights, columns.astype(int), starts), shape), np.array(bias)
        )
