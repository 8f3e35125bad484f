"""Shift and scale columns, rows and objectives to unit size, where a solver's tolerances apply.

Every factor is a power of two, so scaling rounds nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.programs.tolerances import NEGLIGIBLE, NOISE

WEAK = 2.0**10
"""A range this many times what a column's rows deal in says nothing about its size."""

_SPREAD = 2.0**20  # the most that a scaled coefficient may be
_DIGITS = 2.0**-23  # of a value: a tolerance on any less would be rounding
_PASSES = 12
_FEW_ROWS = 4  # Up to so many, any one may be the only row that tells a column's size.


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = origin + unit · u. An `integer` column stays as it is."""

    origin: Floats
    unit: Floats
    integer: Mask

    @classmethod
    def of(cls, lower: Floats, upper: Floats, sizes: Floats, integer: Mask) -> Scaling:
        """For columns of these sizes. One that is farther than that from zero is shifted."""
        nearest = np.clip(0.0, lower, upper)
        sizes = np.where(
            np.isfinite(sizes), np.maximum(sizes, _DIGITS * abs(nearest)), abs(nearest)
        )
        origin = np.where((abs(nearest) > sizes) & ~integer, nearest, 0.0)
        return cls(origin, np.where(integer, 1.0, unit_of(sizes)), integer)

    def only(self, columns: Indices | Mask) -> Scaling:
        return Scaling(self.origin[columns], self.unit[columns], self.integer[columns])

    def with_columns(self, count: int) -> Scaling:
        """With further continuous columns of unit size."""
        more = (0, count)
        unit = np.pad(self.unit, more, constant_values=1)
        return Scaling(np.pad(self.origin, more), unit, np.pad(self.integer, more))

    def scaled(self, x: Floats) -> Floats:
        return (x - self.origin) / self.unit

    def unscaled(self, u: Floats) -> Floats:
        return self.origin + self.unit * u

    def row_units(self, matrix: sparse.csr_array) -> Floats:
        """A row's largest continuous term; failing that, its smallest integer one.

        A big M does not count, or it would widen the tolerance on all the rest of its row.
        """
        terms, integer = abs(matrix.data) * self.unit[matrix.indices], self.integer[matrix.indices]
        sizes = by_row(np.maximum, matrix, terms * ~integer)
        if integer.any():
            sizes = np.where(sizes > 0, sizes, by_row(np.minimum, matrix, terms))
            sizes = np.maximum(sizes, by_row(np.maximum, matrix, terms) / _SPREAD)
        return unit_of(sizes)

    def rows(
        self, matrix: sparse.csr_array, lower: Floats, upper: Floats
    ) -> tuple[sparse.csr_array, Floats, Floats, Floats]:
        """lower ≤ matrix · x ≤ upper in u, and what each row was divided by."""
        units, shift = self.row_units(matrix), matrix @ self.origin
        data = matrix.data * self.unit[matrix.indices] / units[row_numbers(matrix)]
        # SciPy sorts a matrix's indices in place, so two must not share them.
        scaled = sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)
        return scaled, (lower - shift) / units, (upper - shift) / units, units

    def cost_unit(self, cost: Floats, largest: tuple[float, float] = (64, _SPREAD)) -> float:
        """The smallest term, lest a penalty hide it; as far as the `largest` stays in its range."""
        terms = abs(cost * self.unit)
        if not (most := terms.max(initial=0)):
            return 1.0
        least = terms[terms > 1e-14 * most].min()
        return float(power_of_two(np.clip(least, most / largest[1], most / largest[0])))


def column_sizes(
    matrix: sparse.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    integer: Mask,
) -> Floats:
    """Each column's range; but where that is `WEAK` or infinite, what its rows deal in.

    A row speaks for the size at which the column would balance the rest of it. That starts from
    the rows' constants, and spreads to the columns that have none. The largest size counts, so
    that a row such as x ≥ 1e-9 misleads nobody. But among many rows, or between columns that all
    have a guess, what is typical counts: some weight is always small by chance.
    """
    widths, row, column = box[1] - box[0], row_numbers(matrix), matrix.indices
    nearest = np.clip(0.0, *box) * ~integer
    nearest[np.isfinite(widths) & (abs(nearest) < NOISE * widths)] = 0  # as of a saturated sigmoid
    constants = _constants(matrix, sides, nearest, np.nan_to_num(widths, posinf=0), integer)
    weights = abs(matrix.data) * ~integer[column]
    sizes, unsure = np.zeros(len(widths)), ~integer & (widths > 0)
    for number in range(_PASSES):
        terms = weights * sizes[column]
        guessed = terms * unsure[column]
        # A column that has a guess hears the others' guesses only by their mean.
        heeded = _of_the_others(row, terms), _of_the_others(row, terms - guessed)
        rest = constants[row] + np.where(guessed > 0, heeded[1], heeded[0])
        speaks = (rest > NEGLIGIBLE * terms) & (weights > 0) & unsure[column]
        most, typical, count = _by_column(column, rest, weights, speaks, len(widths))
        said = np.where(count > _FEW_ROWS, np.minimum(most, _FEW_ROWS * typical), most)
        others, guesses = _of_the_others(row, guessed), _of_the_others(row, 1.0 * (guessed > 0))
        speaks = (guessed > 0) & (others > NEGLIGIBLE * guessed)
        said = np.maximum(said, _by_column(column, others, guesses * weights, speaks, len(said))[1])
        heard = said > 16 * sizes  # Only news of another order counts.
        sizes[heard] = said[heard]
        unsure &= widths > WEAK * sizes
        silent = unsure & (sizes == 0) & np.isfinite(widths)
        if not heard.any() or number == _PASSES // 2:
            unsure &= ~silent
        sizes = np.where(unsure | integer, sizes, widths)
        if not unsure.any() or not (heard.any() or silent.any()):
            break
    return np.where(unsure & (sizes > 0), sizes, widths)


def _of_the_others(row: Indices, terms: Floats) -> Floats:
    return np.bincount(row, terms)[row] - terms


def _by_column(
    column: Indices, rest: Floats, weights: Floats, chosen: Mask, width: int
) -> tuple[Floats, Floats, Indices]:
    """The largest rest / weight among the chosen non-zeros, its geometric mean, and their count."""
    column, ratios, most = column[chosen], rest[chosen] / weights[chosen], np.zeros(width)
    np.maximum.at(most, column, ratios)
    ratios = np.maximum(ratios, most[column] / WEAK)  # A constant may be mere rounding.
    count = np.bincount(column, minlength=width)
    mean = np.exp(np.bincount(column, np.log(ratios), width) / np.maximum(count, 1))
    return most, mean * (count > 0), count


def _constants(
    matrix: sparse.csr_array,
    sides: tuple[Floats, Floats],
    origin: Floats,
    widths: Floats,
    integer: Mask,
) -> Floats:
    """What each row leaves for its continuous terms, at the least; zero if it does not tell."""
    row, shift = row_numbers(matrix), matrix @ origin
    noise = 1e-12 * np.bincount(row, abs(matrix.data * origin[matrix.indices]), len(shift))
    noise += 1e-13 * (abs(matrix) @ integer)  # what is left where big Ms were subtracted
    # Or where biases cancel. Only up to a range of 1: beside a bound of 1e15, a side of 1 is meant.
    noise += 1e-13 * np.minimum(abs(matrix) @ (widths * ~integer), 1)
    least = np.full(len(shift), np.inf)
    for side in sides:
        left = side - shift
        one_on = abs(left[row] - matrix.data * integer[matrix.indices])
        size = np.minimum(abs(left), by_row(np.minimum, matrix, one_on))
        least = np.minimum(least, np.where(size > noise + 1e-14 * abs(left), size, np.inf))
    return np.where(np.isfinite(least), least, 0.0)


def row_numbers(matrix: sparse.csr_array) -> Indices:
    """The row of each non-zero."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def by_row(operation: np.ufunc, matrix: sparse.csr_array, values: Floats) -> Floats:
    """Reduce a value for each non-zero to one for each row; zero for an empty row."""
    result, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled])
    return result


def power_of_two(sizes: Floats) -> Floats:
    """A power of two near each size; one for zero."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def unit_of(sizes: Floats) -> Floats:
    """As `power_of_two`, but what is about 1 already stays as it is."""
    return np.where((sizes >= 1 / 16) & (sizes <= 16), 1.0, power_of_two(sizes))
