"""Monomials of a vector, with one product for each."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Indices
from pyomo_nn.network.tracing.tensor import Value, concatenate


def monomials(x: Value, powers: Indices) -> Value:
    """Π x[j] ** powers[i, j] for each row i. Each is the product of two of lower degree."""
    wanted = [tuple(np.arange(x.size).repeat(row).tolist()) for row in powers]
    halves, pending = {}, list(wanted)
    while pending:
        if len(term := pending.pop()) > 1 and term not in halves:
            # A square has tighter bounds than another product, and is convex.
            is_square = term[::2] == term[1::2]
            halves[term] = (term[::2],) * 2 if is_square else _without_an_odd_factor(term)
            pending += halves[term]

    values = concatenate([np.ones(1), x], axis=0)
    place = {term: k for k, term in enumerate([(), *((j,) for j in range(x.size))])}
    for degree in sorted(set(map(len, halves))):
        terms = sorted(term for term in halves if len(term) == degree)
        left, right = np.array([[place[half] for half in halves[term]] for term in terms]).T
        place |= {term: values.size + k for k, term in enumerate(terms)}
        values = concatenate([values, values[left] * values[right]], axis=0)
    return values[[place[term] for term in wanted]]


def _without_an_odd_factor(term: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    k = next(k for k, j in enumerate(term) if term.count(j) % 2)
    return term[:k] + term[k + 1 :], term[k : k + 1]
