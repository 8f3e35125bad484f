"""The forward pass that a model holds, rebuilt from its recognised disjunctions.

Each of them computes its output from other variables, and so does each row `v == expression`.
Given the remaining variables, the inputs, that gives every output and every indicator.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.transformations.reading.model import Compiled


class ForwardPass:
    """Works on many points at once, one to a column."""

    def __init__(self, compiled: Compiled) -> None:
        program = compiled.program
        self.program, width = program, len(program.cost)
        relus: list[tuple[Relu, Indices]] = []
        maxima: list[tuple[Maximum, Indices]] = []
        computed = program.integer | (program.lower == program.upper)
        for part, columns in zip(compiled.parts, compiled.columns, strict=True):
            function = part.function
            if function is not None and not computed[columns[function.output]]:
                computed[columns[function.output]] = True
                if isinstance(function, Relu):
                    relus.append((function, columns))
                else:
                    maxima.append((function, columns))
        rows, defined = _definitions(compiled, computed)
        steps: list[_Step] = [_Definitions(program.matrix[rows], program.row_upper[rows], defined)]
        steps += [_Relus.of(relus, width)] if relus else []
        for count in sorted({len(function.offsets) for function, _ in maxima}):
            steps.append(
                _Maxima.of([each for each in maxima if len(each[0].offsets) == count], width)
            )
        self.levels = _in_order(steps, width)
        self.is_input = ~program.integer
        for step in self.levels:
            self.is_input[step.output] = False

    def complete(self, points: Floats) -> Floats:
        """The points with everything but their inputs recomputed."""
        points = points.copy()
        for step in self.levels:
            step.forward(points)
        return points

    def gradient(self, points: Floats) -> Floats:
        """Of the objective with respect to the inputs, at completed points."""
        gradient = np.repeat(self.program.cost[:, None], points.shape[1], axis=1)
        for step in reversed(self.levels):
            step.backward(points, gradient)
        return gradient * self.is_input[:, None]


def _definitions(compiled: Compiled, computed: Mask) -> tuple[Indices, Indices]:
    """Equalities, and the column that each gives: the one that stands alone on its side.

    Failing that, it is the only one that nothing else gives, and that no neuron reads.
    """
    program, defined = compiled.program, compiled.defined.copy()
    defined[computed[defined]] = -1
    known = computed.copy()
    for columns in compiled.columns:
        known[columns] = True
    unmarked = np.flatnonzero((compiled.defined < 0) & (program.row_lower == program.row_upper))
    pattern = 1.0 * (program.matrix[unmarked] != 0)
    for _ in range(3):
        known[defined[defined >= 0]] = True
        single = (pattern @ ~known == 1) & (defined[unmarked] < 0)
        defined[unmarked[single]] = (pattern @ (np.arange(len(known)) * ~known))[single]
    rows = np.flatnonzero(defined >= 0)
    rows = rows[np.unique(defined[rows], return_index=True)[1]]
    return rows, defined[rows]


class _Definitions:
    """v = slopes · x + offsets, from rows with `sides` on the right."""

    def __init__(self, rows: sparse.csr_array, sides: Floats, output: Indices) -> None:
        self._given = rows, sides
        self.output, numbers = output, np.arange(len(output))
        own = rows[numbers, output] if len(output) else np.zeros(0)
        itself = sparse.csr_array((own, (numbers, output)), shape=rows.shape)
        self.reads = sparse.diags_array(1 / own) @ (itself - rows) if len(own) else rows
        self.offsets = (sides / own)[:, None]
        self._transposed = self.reads.T

    def only(self, chosen: Indices) -> _Definitions:
        return _Definitions(self._given[0][chosen], self._given[1][chosen], self.output[chosen])

    def forward(self, points: Floats) -> None:
        points[self.output] = self.reads @ points + self.offsets

    def backward(self, points: Floats, gradient: Floats) -> None:
        gradient += self._transposed @ gradient[self.output]


class _Relus:
    """y = base + sign · clip(t, 0, height). `z` names the indicators below, on and above."""

    def __init__(
        self, base: sparse.csr_array, argument: sparse.csr_array, numbers: Floats, columns: Indices
    ) -> None:
        self.base, self.argument, self._numbers, self._columns = base, argument, numbers, columns
        self.base_offset, self.argument_offset, self.sign, self.height = numbers.T[:, :, None]
        self.output, *self.z = columns.T
        self.reads = abs(base) + abs(argument)
        self._transposed = base.T, argument.T

    @classmethod
    def of(cls, relus: list[tuple[Relu, Indices]], width: int) -> _Relus:
        return cls(
            _spread([(relu.base[:-1], columns) for relu, columns in relus], width),
            _spread([(relu.argument[:-1], columns) for relu, columns in relus], width),
            np.array([(r.base[-1], r.argument[-1], r.sign, r.height) for r, _ in relus]),
            np.array(
                [
                    c[[r.output, *(r.domain.size + r.pieces[i] for i in (0, 1, -1))]]
                    for r, c in relus
                ]
            ),
        )

    def only(self, chosen: Indices) -> _Relus:
        return _Relus(
            self.base[chosen], self.argument[chosen], self._numbers[chosen], self._columns[chosen]
        )

    def forward(self, points: Floats) -> None:
        t = self.argument @ points + self.argument_offset
        clipped = np.clip(t, 0, self.height)
        points[self.output] = self.base @ points + self.base_offset + self.sign * clipped
        below, on, above = self.z
        points[above] = t > self.height  # with two pieces this is `on`, which is set next
        points[on] = (t > 0) & (t <= self.height)
        points[below] = t <= 0

    def backward(self, points: Floats, gradient: Floats) -> None:
        own = gradient[self.output]
        gradient += self._transposed[1] @ (own * self.sign * points[self.z[1]])
        if self.base.nnz:
            gradient += self._transposed[0] @ own


class _Maxima:
    """sign · y = the largest of d pieces, whose rows follow one another."""

    def __init__(
        self, slopes: sparse.csr_array, offsets: Floats, sign: Floats, columns: Indices
    ) -> None:
        self.slopes, self.offsets, self.sign, self._columns = slopes, offsets, sign, columns
        self.output, self.z = columns[:, 0], columns[:, 1:]
        together = sparse.kron(sparse.eye_array(len(sign)), np.ones((1, offsets.shape[1])))
        self.reads = sparse.csr_array(together @ abs(slopes))

    @classmethod
    def of(cls, maxima: list[tuple[Maximum, Indices]], width: int) -> _Maxima:
        return cls(
            _spread([(slope, columns) for m, columns in maxima for slope in m.slopes], width),
            np.array([m.offsets for m, _ in maxima]),
            np.array([m.sign for m, _ in maxima]),
            np.array([[columns[m.output], *columns[m.domain.size :]] for m, columns in maxima]),
        )

    def only(self, chosen: Indices) -> _Maxima:
        pieces = np.arange(self.offsets.size).reshape(self.offsets.shape)[chosen].ravel()
        return _Maxima(
            self.slopes[pieces], self.offsets[chosen], self.sign[chosen], self._columns[chosen]
        )

    def forward(self, points: Floats) -> None:
        values = (self.slopes @ points).reshape(*self.z.shape, -1) + self.offsets[:, :, None]
        points[self.output] = self.sign[:, None] * values.max(axis=1)
        points[self.z] = values.argmax(axis=1)[:, None] == np.arange(self.z.shape[1])[:, None]

    def backward(self, points: Floats, gradient: Floats) -> None:
        own = (self.sign[:, None] * gradient[self.output])[:, None] * points[self.z]
        gradient += self.slopes.T @ own.reshape(self.z.size, -1)


_Step = _Definitions | _Relus | _Maxima


def _spread(vectors: list[tuple[Floats, Indices]], width: int) -> sparse.csr_array:
    """A row for each vector, with its entries at the given columns."""
    used = [np.flatnonzero(vector) for vector, _ in vectors]
    values = np.concatenate([vector[at] for (vector, _), at in zip(vectors, used, strict=True)])
    places = np.concatenate([columns[at] for (_, columns), at in zip(vectors, used, strict=True)])
    return sparse.csr_array((values, places, np.cumsum([0, *map(len, used)])), (len(used), width))


def _in_order(steps: list[_Step], width: int) -> list[_Step]:
    """Split the steps so that each reads only what comes before it. Cycles are left out."""
    pending = np.zeros(width)
    for step in steps:
        pending[step.output] = 1
    reads, levels = [abs(step.reads) for step in steps], list[_Step]()
    while True:
        ready = [
            np.flatnonzero((pending[step.output] > 0) & (matrix @ pending == 0))
            for step, matrix in zip(steps, reads, strict=True)
        ]
        if not any(map(len, ready)):
            return levels
        for step, chosen in zip(steps, ready, strict=True):
            if len(chosen):
                levels.append(step.only(chosen))
                pending[step.output[chosen]] = 0
