"""The caller's inputs, read as an affine map of bounded variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_nn._arrays import Indices
from pyomo_nn.expressions.assumptions import Assumptions
from pyomo_nn.expressions.linear import bounds_of
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.expressions.rows import AnyRow
from pyomo_nn.network import maps
from pyomo_nn.network.arguments import flatten
from pyomo_nn.network.bounds import Domain
from pyomo_nn.network.layers import Affine
from pyomo_nn.programs.lp import INFINITE


def read_groups(one_hot: Iterable[Any], inputs: Sequence[Any]) -> list[list[int]]:
    """One-hot groups as lists of positions among the inputs."""
    positions = {id(item): i for i, item in enumerate(inputs) if isinstance(item, NumericValue)}

    def position(member: Any) -> int:
        if isinstance(member, Integral) and 0 <= int(member) < len(inputs):
            return int(member)
        if id(member) in positions:
            return positions[id(member)]
        raise ValueError(
            f"one_hot names {member}, which is neither one of the inputs nor a position "
            f"from 0 to {len(inputs) - 1}"
        )

    usage = "one_hot takes a list of groups of distinct inputs, such as [[0, 1, 2], m.pick]"
    if isinstance(one_hot, IndexedComponent) or not isinstance(one_hot, Iterable):
        raise ValueError(usage)
    groups = []
    for members in one_hot:
        group = [position(member) for member in flatten(members, in_order=False)]
        if isinstance(members, Real | NumericValue) or not group or len(set(group)) < len(group):
            raise ValueError(usage)
        groups.append(group)
    return groups


def read_inputs(
    items: Sequence[Any],
    groups: Sequence[Sequence[int]],
    model_of: Callable[[VarData], ModelBounds],
) -> Inputs:
    """With the bounds that its model implies for a variable that lacks some."""
    assumptions, implied, known = Assumptions(), ComponentMap(), set[AnyRow]()

    def bounds(variable: VarData) -> tuple[float, float]:
        if variable not in implied:
            model = model_of(variable)
            implied[variable] = model.bounds(j := model.reader.column(variable))
            reasons = [row for row in model.implied.reasons([j], known) if row not in known]
            assumptions.add_reasons(reasons, model)
            assumptions.add_bounds([variable], model.declared([j]))
            known.update(reasons)
        return implied[variable]

    given = Inputs(items, groups, bounds)
    given.implied, given.assumptions = implied, assumptions
    return given


class Inputs:
    """items = map(columns), with the columns in `domain`.

    A column is one of the caller's variables, or a whole input that needs a variable of its own:
    one that holds a mutable Param, which then stays live in the model, a one-hot member, or one
    with an `implied` bound. Those rest on the `assumptions`.
    """

    implied: Mapping[VarData, tuple[float, float]] = ComponentMap()
    assumptions: Assumptions | None = None
    # The columns that rows take for integers.
    _taken_whole: frozenset[int] = frozenset()

    def __init__(
        self,
        items: Sequence[Any],
        groups: Sequence[Sequence[int]],
        implied: Callable[[VarData], tuple[float, float]],
    ) -> None:
        self.items, self.groups = items, groups
        self.columns: list[Any] = []
        self.linked: dict[int, int] = {}  # column → the input that it stands for
        members = {i for group in groups for i in group}
        column_of, ranges = ComponentMap(), []
        coefficients, indices, starts, constants = [], [], [0], []
        for i, item in enumerate(items):
            terms, constant = _linear_form(i, item)
            declared = [_bounds(variable) for _, variable in terms]
            ends = [
                own if own[1] - own[0] < math.inf else implied(variable)
                for own, (_, variable) in zip(declared, terms, strict=True)
            ]
            is_plain = _is_free_variable(item) or not (i in members or _has_parameters(item))
            if ends != declared or not is_plain:
                self.linked[len(self.columns)] = i
                coefficients.append(1.0)
                indices.append(len(self.columns))
                self.columns.append(item)
                ranges.append(_range(terms, ends, constant))
                terms, ends, constant = [], [], 0.0
            for (coefficient, variable), own in zip(terms, ends, strict=True):
                if variable not in column_of:
                    column_of[variable] = len(self.columns)
                    self.columns.append(variable)
                    ranges.append(own)
                coefficients.append(coefficient)
                indices.append(column_of[variable])
            starts.append(len(indices))
            constants.append(constant)
        shape = (len(items), len(self.columns))
        weight = sparse.csr_array((coefficients, indices, starts), shape, dtype=float)
        self.map = Affine(weight, np.array(constants, dtype=float))
        lower, upper = np.array(ranges, dtype=float).reshape(-1, 2).T.copy()
        self.simplices = [weight.indices[weight.indptr[list(group)]] for group in groups]
        self.domain = Domain(lower, upper, _disjoint(self.simplices))
        self._check_groups()

    def _check_groups(self) -> None:
        for group, columns in zip(self.groups, self.simplices, strict=True):
            lower, upper = self.domain.lower[columns], self.domain.upper[columns]
            if lower.min() < 0 or lower.sum() > 1 + 1e-9 or upper.sum() < 1 - 1e-9:
                raise ValueError(
                    f"the one-hot inputs {list(group)} must be non-negative and able to sum to 1; "
                    "make them Binary"
                )

    @property
    def are_the_columns(self) -> bool:
        """Whether the map is the identity."""
        weight, size = self.map.weight, len(self.items)
        if weight.shape[1] != size or self.map.bias.any():
            return False
        return _same_weights(self.map, maps.identity(size))

    def whole_columns(self) -> list[bool]:
        """Which columns can only be integers. The block is stale once one of them can be more."""
        whole = [_is_whole(column) for column in self.columns]
        self._taken_whole = frozenset(np.flatnonzero(whole).tolist())
        return whole

    def missing_bound(self) -> str:
        """What to tell of the first variable that has none."""
        variable, ends = next(pair for pair in self.implied.items() if np.isinf(pair[1]).any())
        side = int(np.isinf(ends).argmax())
        huge = variable.bounds[side]
        note = "" if huge is None else f" ({huge:g} counts as infinite)"
        return (
            f"the input variable {variable.name} has no {('lower', 'upper')[side]} bound{note}, "
            "and the model implies none; give it finite bounds, as tight as you can, or add the "
            "constraints that bound it before the block"
        )

    def stale_reason(self, is_relaxed: bool = False) -> str | None:
        """Why rows that were derived from these inputs no longer hold, if so."""
        try:
            now = Inputs(self.items, self.groups, self._as_implied)
        except ValueError as error:
            return str(error)
        if (
            now.linked != self.linked
            or list(map(id, now.columns)) != list(map(id, self.columns))
            or not _same_weights(now.map, self.map)
            or (now.map.bias != self.map.bias).any()
        ):
            return "an input's expression, or what bounds it, has changed"
        for j in () if is_relaxed else self._taken_whole:
            if not _is_whole(self.columns[j]) and now.domain.box.varies[j]:
                return f"the input {self.columns[j]} is no longer an integer"
        old, new = self.domain, now.domain
        for j in np.flatnonzero((new.lower < old.lower) | (new.upper > old.upper))[:1]:
            if np.isinf(new.upper[j] - new.lower[j]):
                return f"the input {self.columns[j]} is no longer within its bounds"
            return (
                f"the range of the input {self.columns[j]} has gone from "
                f"[{old.lower[j]:.12g}, {old.upper[j]:.12g}] to "
                f"[{new.lower[j]:.12g}, {new.upper[j]:.12g}]"
            )
        return None

    def _as_implied(self, variable: VarData) -> tuple[float, float]:
        """Its declared bounds are among the assumptions."""
        return self.implied.get(variable) or bounds_of(variable)


def _same_weights(a: Affine, b: Affine) -> bool:
    """For maps of one shape. Mostly they are stored alike, which is much quicker to see."""
    arrays = ("indptr", "indices", "data")
    alike = all(np.array_equal(getattr(a.weight, each), getattr(b.weight, each)) for each in arrays)
    return alike or not (a.weight != b.weight).nnz


def _is_whole(item: Any) -> bool:
    terms, constant = _linear_form(0, item)
    return constant % 1 == 0 and all(a % 1 == 0 and v.is_integer() for a, v in terms)


def _is_missing(bound: float | None) -> bool:
    return bound is None or abs(bound) >= INFINITE


def _is_parameter(variable: VarData) -> bool:
    """A fixed variable without both bounds counts as its value."""
    return bool(variable.fixed and any(map(_is_missing, variable.bounds)))


def _is_free_variable(item: Any) -> bool:
    return isinstance(item, NumericValue) and item.is_variable_type() and not _is_parameter(item)


def _has_parameters(item: Any) -> bool:
    return isinstance(item, NumericValue) and (
        any(True for _ in identify_mutable_parameters(item))
        or any(map(_is_parameter, identify_variables(item)))
    )


def _linear_form(position: int, item: Any) -> tuple[list[tuple[float, VarData]], float]:
    """The terms and the constant of an input, with Params at their present values."""
    if _is_free_variable(item):
        return [(1.0, item)], 0.0
    if isinstance(item, Real) and np.isfinite(float(item)):
        return [], float(item)
    # Pyomo would fold fixed variables into the constant, but the user may unfix them.
    pinned = [v for v in identify_variables(item) if v.fixed and not _is_parameter(v)]
    try:
        for variable in pinned:
            variable.fixed = False
        form = generate_standard_repn(item, quadratic=False)
    finally:
        for variable in pinned:
            variable.fixed = True
    if not form.is_linear():
        raise ValueError(
            f"input {position} is not linear: {item}; "
            "give it a bounded variable of its own, and a constraint that defines it"
        )
    if not np.isfinite(np.array([form.constant, *form.linear_coefs], dtype=float)).all():
        raise ValueError(f"input {position} holds a NaN or an infinite number: {item}")
    return list(zip(form.linear_coefs, form.linear_vars, strict=True)), form.constant


def _bounds(variable: VarData) -> tuple[float, float]:
    lower, upper = bounds_of(variable)
    if not lower <= upper:
        raise ValueError(f"the input variable {variable.name} has empty bounds [{lower}, {upper}]")
    # A variable that was fixed at a solver's answer may be outside by the solver's tolerance.
    value = variable.value if variable.fixed else None
    reach = max(-lower, upper) or 1
    slack = min(max(1e-6, 1e-12 * reach), 1e-3 * reach)
    if value is not None and not lower - slack <= value <= upper + slack:
        raise ValueError(
            f"the input variable {variable.name} is fixed at {value}, "
            f"outside its bounds [{lower}, {upper}]"
        )
    return lower, upper


def _range(
    terms: list[tuple[float, VarData]], bounds: list[tuple[float, float]], constant: float
) -> tuple[float, float]:
    pairs = zip(terms, bounds, strict=True)
    ends = [sorted(weight * bound for bound in own) for (weight, _), own in pairs if weight]
    return constant + sum(end[0] for end in ends), constant + sum(end[1] for end in ends)


def _disjoint(groups: Sequence[Indices]) -> list[Indices]:
    """The groups that share no column with an earlier one, and so make a product of simplices."""
    result, taken = [], set[int]()
    for group in groups:
        columns = set(group.tolist())
        if len(columns) == len(group) and taken.isdisjoint(columns):
            result.append(group)
            taken |= columns
    return result
