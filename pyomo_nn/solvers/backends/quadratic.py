"""Quadratic rows and objectives as coefficients, for CPLEX and Gurobi."""

from __future__ import annotations

import itertools
from collections import defaultdict
from functools import reduce
from typing import Any, NamedTuple

from pyomo_nn.expressions.values import Inexpressible
from pyomo_nn.solvers.backends.nonlinear import Function, Functions

_Polynomial = dict[tuple[int, ...], float]  # the coefficient of each product of columns


class Quadratic(NamedTuple):
    """constant + Σ linear[j] · xⱼ + Σ products[i, j] · xᵢxⱼ, with i ≤ j."""

    constant: float
    linear: dict[int, float]
    products: dict[tuple[int, int], float]

    @classmethod
    def of(cls, function: Function) -> Quadratic:
        """It raises `Inexpressible` for any other function."""
        own = [{(j,): 1.0} for j in function.columns.tolist()]
        terms = {key: a for key, a in _polynomial(function.expression(own, _operate)).items() if a}
        linear = {key[0]: a for key, a in terms.items() if len(key) == 1}
        products = {(key[0], key[1]): a for key, a in terms.items() if len(key) == 2}
        return cls(terms.get((), 0.0), linear, products)


def refuse_what_it_cannot_take(solver: str, nonlinear: Functions) -> None:
    """Of nonlinear parts, SCIP takes all, CPLEX and Gurobi the quadratic ones, and HiGHS none."""
    functions = (
        [] if solver == "scip" else list(filter(None, (*nonlinear.rows, nonlinear.objective)))
    )
    for function in functions:
        try:
            Quadratic.of(function)
        except Inexpressible:
            raise ValueError(
                f"'{function.name}' is not linear or quadratic. Use solver='scip', or solve this "
                "model through SolverFactory."
            ) from None
    if functions and solver == "highs":
        raise ValueError(f"'{functions[0].name}' is not linear. Use solver='scip' or 'gurobi'.")


def _operate(name: str, arguments: list[Any]) -> _Polynomial:
    first, last = _polynomial(arguments[0]), arguments[-1]
    if name == "sum":
        total: _Polynomial = defaultdict(float)
        for key, a in itertools.chain.from_iterable(_polynomial(t).items() for t in arguments):
            total[key] += a
        return total
    if name in ("product", "negation"):
        return _product(first, _polynomial(last if name == "product" else -1.0))
    if name == "quotient" and type(last) is float and last:
        return _product(first, {(): 1 / last})
    if name == "power" and last in (0, 1, 2):
        return reduce(_product, [first] * int(last), {(): 1.0})
    raise Inexpressible(name)


def _polynomial(term: float | _Polynomial) -> _Polynomial:
    return term if isinstance(term, dict) else {(): term}


def _product(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    if max(map(len, first)) + max(map(len, second)) > 2:
        raise Inexpressible("a product of three variables")
    product: _Polynomial = defaultdict(float)
    for (left, a), (right, b) in itertools.product(first.items(), second.items()):
        product[tuple(sorted(left + right))] += a * b
    return product
