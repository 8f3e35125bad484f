"""Einstein sums in which at most one operand depends on the inputs."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_nn.network.tracing.indexing import common_shape, positions
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Tensor, Value, combine

Term = list[int]  # a number for the index of each axis


def einsum(*operands: Value, equation: str) -> Value:
    terms, result = _parse(equation, [operand.ndim for operand in operands])
    lengths: dict[int, int] = {}
    for operand, term in zip(operands, terms, strict=True):
        for index, length in zip(term, operand.shape, strict=True):
            (lengths[index],) = common_shape((lengths.get(index, 1),), (length,))
    pairs = list(zip(operands, terms, strict=True))
    variables = [pair for pair in pairs if isinstance(pair[0], Tensor)]
    constants = [(_widened(x), term) for x, term in pairs if not isinstance(x, Tensor)]
    if len(variables) > 1:
        raise ValueError("not piecewise linear: it multiplies operands that depend on the inputs")
    summed = sorted({index for _, term in variables for index in term} - set(result))
    check_size([lengths[index] for index in result + summed], "a layer's matrix")
    if not variables:
        return _contract(constants, result)

    ((x, term),) = variables
    weights = _contract([(np.ones(()), []), *constants], result + summed)
    entries = _contract([(positions(x.shape), term)], result + summed)
    shape = (*(lengths[index] for index in result), math.prod(lengths[index] for index in summed))
    entries, weights = (array.reshape(shape) for array in np.broadcast_arrays(entries, weights))
    return combine(x, entries, weights)


def _widened(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.dtype.kind in "iu" else array.astype(float)


def _contract(pairs: Sequence[tuple[Any, Term]], axes: Term) -> NDArray[Any]:
    """The sum over all other indices. An axis that no operand has gets length 1."""
    present = [index for index in axes if any(index in term for _, term in pairs)]
    arguments: list[Any] = [part for pair in pairs for part in pair]
    array = np.einsum(*arguments, present, optimize=len(pairs) > 2)
    return np.expand_dims(array, [k for k, index in enumerate(axes) if index not in present])


def _parse(equation: str, ranks: Sequence[int]) -> tuple[list[Term], Term]:
    """The operands' terms and the result's, with each ellipsis written out."""
    left, arrow, right = equation.replace(" ", "").partition("->")
    texts = left.split(",")
    misfit = ValueError(f"the equation {equation!r} does not fit operands of ranks {list(ranks)}")
    well_formed = all(re.fullmatch(r"[a-zA-Z]*(\.{3})?[a-zA-Z]*", text) for text in [*texts, right])
    if len(texts) != len(ranks) or not well_formed:
        raise misfit
    hidden = [rank - len(text.replace("...", "")) for text, rank in zip(texts, ranks, strict=True)]
    if any(n < 0 or (n and "..." not in text) for text, n in zip(texts, hidden, strict=True)):
        raise misfit
    letters = sorted(filter(str.isalpha, set(left)))
    if not arrow:
        right = "..." + "".join(letter for letter in letters if left.count(letter) == 1)
    if any(letter not in letters or right.count(letter) > 1 for letter in right.replace(".", "")):
        raise misfit

    def numbered(text: str, count: int) -> Term:
        before, dots, after = text.partition("...")
        middle = [len(letters) + k for k in reversed(range(count))] if dots else []
        return [*map(letters.index, before), *middle, *map(letters.index, after)]

    return list(map(numbered, texts, hidden)), numbered(right, max(hidden))
