"""Read Pyomo's linear expressions as numbers.

Pyomo's own readers treat fixed variables and mutable Params as plain numbers and say nothing.
This one can keep the first as variables, and lists whatever it did freeze.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import Binary, Reals
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._pyomo import bounds_and_domain
from pyomo_nn.programs.lp import INFINITE

_NUMBERS = (float, int)
_LONG = 8  # a sum with more terms is read once, however many rows share it


class NotLinear(Exception):
    """The expression is not linear."""


@dataclass(slots=True)
class Linear:
    """Σ terms[column] · variable + constant.

    `frozen` holds the Params, fixed variables and named Expressions that it depends on.
    `sums` holds the long sums inside it, which new rows can share instead of spelling them out.
    """

    terms: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    frozen: list[ComponentData] = field(default_factory=list)
    sums: list[tuple[NumericValue, Linear]] = field(default_factory=list)

    def add(self, other: Linear, factor: float) -> None:
        clashes = {j: self.terms[j] for j in self.terms.keys() & other.terms.keys()}
        scaled = other.terms if factor == 1 else {j: factor * a for j, a in other.terms.items()}
        self.terms.update(scaled)
        for column, before in clashes.items():
            self.terms[column] += before
        self.constant += factor * other.constant
        self.frozen += other.frozen
        self.sums += other.sums


@dataclass(slots=True, eq=False)
class Row:
    """A linear constraint: lower ≤ Σ body.terms ≤ upper.

    `alone` is the variable that an equality has by itself on one side, as in `v == w·x + b`.
    A `derived` row only follows from `constraint`, and does not stand for it.
    """

    constraint: ConstraintData
    body: Linear
    lower: float
    upper: float
    alone: int | None
    derived: bool = False

    @property
    def columns(self) -> Collection[int]:
        return self.body.terms.keys()

    @property
    def frozen(self) -> list[ComponentData]:
        return self.body.frozen


class Reader:
    """Numbers variables in the order that it meets them."""

    def __init__(self, fixed_are_constant: bool) -> None:
        self.variables: list[VarData] = []
        self.fixed_are_constant = fixed_are_constant
        self._columns: dict[int, int] = {}
        self._met: dict[int, int] = {}  # those of `_columns` known not to be constants
        self._sums: dict[int, tuple[NumericValue, Linear]] = {}

    def column(self, variable: VarData) -> int:
        column = self._columns.setdefault(id(variable), len(self.variables))
        if column == len(self.variables):
            self.variables.append(variable)
        return column

    def columns(self, variables: list[VarData]) -> list[int]:
        known = self._columns
        return [known[id(v)] if id(v) in known else self.column(v) for v in variables]

    def linear(self, expression: NumericValue) -> Linear:
        result = Linear()
        self._collect(expression, 1.0, result)
        return result

    def row(self, constraint: ConstraintData) -> Row:
        relation = constraint.expr
        body, alone = Linear(), None
        if relation.nargs() == 2:
            left, right = relation.args
            # An equality can face either way, and its long side is mostly the right one.
            sign = -1.0 if relation.__class__ is EqualityExpression else 1.0
            self._collect(left, sign, body)
            on_left, body.constant = body.constant, 0.0
            self._collect(right, -sign, body)
            no_bound = min(on_left, body.constant) <= -INFINITE
            body.constant += on_left
            lower, upper = -math.inf, math.inf if no_bound else -body.constant
            if relation.__class__ is EqualityExpression:
                lower = upper = -body.constant
                lone = (self._met.get(id(side)) for side in (left, right))
                alone = next((column for column in lone if column is not None), None)
        else:
            low, middle, high = constraint.to_bounded_expression()
            self._collect(middle, 1.0, body)
            sides = [None if side is None else self._number(side, body) for side in (low, high)]
            lower, upper = (side - body.constant for side in interval(*sides))
        if not all(body.terms.values()):
            body.terms = {column: a for column, a in body.terms.items() if a}
        if not (math.isfinite(sum(body.terms.values())) and lower < math.inf and upper > -math.inf):
            raise ValueError(f"Constraint '{constraint.name}' holds a NaN or an infinite number.")
        return Row(constraint, body, lower, upper, alone if alone in body.terms else None)

    def _collect(self, node: NumericValue, factor: float, into: Linear) -> None:
        """into += factor · node."""
        if node.__class__ in native_numeric_types:
            into.constant += factor * float(node)
        elif not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable():
            into.constant += factor * self._number(node, into)
        elif node.is_variable_type():
            self._variable(node, factor, into)
        elif node.is_named_expression_type():
            into.frozen.append(node)
            self._collect(node.arg(0), factor, into)
        elif isinstance(node, nodes.SumExpression):
            if node.nargs() > _LONG:
                into.add(self._long_sum(node), factor)
            else:
                self._terms(node.args, factor, into)
        elif isinstance(node, nodes.NegationExpression):
            self._collect(node.arg(0), -factor, into)
        elif isinstance(node, nodes.ProductExpression):
            left, right = map(self.linear, node.args)
            if left.terms and right.terms:
                raise NotLinear
            number, other = (right, left) if left.terms else (left, right)
            into.add(other, factor * number.constant)
            into.frozen += number.frozen
        elif isinstance(node, nodes.DivisionExpression):
            self._collect(node.arg(0), factor / self._number(node.arg(1), into), into)
        elif isinstance(node, nodes.PowExpression) and self._number(node.arg(1), into) == 1:
            self._collect(node.arg(0), factor, into)
        else:
            into.constant += factor * self._number(node, into)

    def _terms(self, arguments: Any, factor: float, into: Linear) -> None:
        """Most terms are a variable that has been met, or a number times one."""
        terms, met, monomial = into.terms, self._met, nodes.MonomialTermExpression
        for argument in arguments:
            if argument.__class__ is not monomial:
                if (column := met.get(id(argument))) is None:
                    self._collect(argument, factor, into)
                else:
                    terms[column] = terms.get(column, 0.0) + factor
                continue
            coefficient, variable = argument.args
            if coefficient.__class__ is not float:
                coefficient = self._number(coefficient, into)
            column = met.get(id(variable))
            if column is None:
                self._variable(variable, factor * coefficient, into)
            else:
                terms[column] = terms.get(column, 0.0) + factor * coefficient

    def _long_sum(self, node: NumericValue) -> Linear:
        if id(node) not in self._sums:
            arguments = node.args
            linear = Linear(self._plain_terms(arguments[:-1]))  # a constant tends to come last
            self._terms(arguments[len(linear.terms) :], 1.0, linear)
            if not linear.frozen:
                linear.sums = [(node, Linear(linear.terms, linear.constant))]
            self._sums[id(node)] = node, linear  # holding the node keeps its id unique
        return self._sums[id(node)][1]

    def _plain_terms(self, arguments: Any) -> dict[int, float]:
        """All at once, if each is a float times another variable that has been met; else none."""
        if set(map(type, arguments)) != {nodes.MonomialTermExpression}:
            return {}
        pairs = [argument.args for argument in arguments]
        coefficients, variables = list(map(itemgetter(0), pairs)), map(itemgetter(1), pairs)
        terms: Any = dict(zip(map(self._met.get, map(id, variables)), coefficients, strict=True))
        distinct = len(terms) == len(arguments) and None not in terms
        return terms if distinct and set(map(type, coefficients)) == {float} else {}

    def _variable(self, variable: VarData, factor: float, into: Linear) -> None:
        if self.fixed_are_constant and variable.fixed:
            into.constant += factor * self._number(variable, into)
        else:
            column = self._met[id(variable)] = self.column(variable)
            into.terms[column] = into.terms.get(column, 0.0) + factor

    def _number(self, node: NumericValue, into: Linear) -> float:
        """The value of something that has to be constant here."""
        if node.__class__ in native_numeric_types or not hasattr(node, "is_constant"):
            return float(node)
        variables = list(identify_variables(node)) if node.is_potentially_variable() else []
        if variables and not (self.fixed_are_constant and all(v.fixed for v in variables)):
            raise NotLinear
        into.frozen += variables + changeable_parts(node)
        number = value(node, exception=False)
        if number is None:
            raise ValueError(f"'{node}' has no value, and a coefficient or constant needs it.")
        return float(number)


def bounds_of(variable: VarData) -> tuple[float, float]:
    lower, upper, domain = bounds_and_domain(variable)
    plain = isinstance(lower, _NUMBERS) and isinstance(upper, _NUMBERS)
    if plain and domain is Reals and -INFINITE < lower <= upper < INFINITE:
        return lower, upper  # as most are, and `bounds` is slow
    if domain is Binary and lower is upper is None:
        return 0, 1
    return interval(*variable.bounds)


def present_range(variable: VarData) -> tuple[float, float]:
    """The values that a variable can take in a solve."""
    if variable.fixed:
        if variable.value is None:
            raise ValueError(f"Variable '{variable.name}' is fixed but has no value.")
        return variable.value, variable.value
    return bounds_of(variable)


def interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    """These bounds, with ±∞ for one that is missing or huge."""
    return (
        -math.inf if lower is None or lower <= -INFINITE else lower,
        math.inf if upper is None or upper >= INFINITE else upper,
    )


def constant_size(node: NumericValue) -> float:
    """What the constants in an expression add up to when none cancels: its scale for rounding."""
    if node.__class__ in native_numeric_types:
        return abs(float(node)) if abs(node) < INFINITE else 0.0
    if node is None or (node.is_variable_type() and not node.fixed):
        return 0.0
    if isinstance(node, nodes.ProductExpression):
        return math.prod(map(constant_size, node.args))
    adds = nodes.SumExpression | nodes.NPV_SumExpression | nodes.NegationExpression
    if isinstance(node, adds | RelationalExpression) or node.is_named_expression_type():
        return sum(map(constant_size, node.args))
    return constant_size(value(node, exception=False)) if node.is_fixed() else 0.0


def changeable_parts(expression: NumericValue) -> list[ComponentData]:
    """The mutable Params and the named Expressions in an expression."""
    found, waiting = [], [expression]
    for node in waiting:
        if not hasattr(node, "is_expression_type"):
            continue
        if node.is_expression_type():
            waiting += node.args
            if node.is_named_expression_type():
                found.append(node)
        elif node.is_parameter_type() and not node.is_constant():
            found.append(node)
    return found
