"""Arrays back to Pyomo constraints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

from pyomo.common.modeling import unique_component_name
from pyomo.core import Binary, Block, ConstraintList, NonNegativeIntegers, Reference, VarList
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RelationalExpression,
)
from pyomo.gdp.disjunct import DisjunctionData
from scipy import sparse

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn._pyomo import (
    TransformedDisjunct,
    append_block,
    append_row,
    deactivate_without_fixing,
    link_relaxed,
    set_algebraic_constraint,
)
from pyomo_nn.programs.tolerances import LAST_DIGITS
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.disjunction import Extracted, Shortcut
from pyomo_nn.transformations.writing.units import in_units, units_of


class TransformationBlock:
    """The block that one transformation adds beside some disjunctions."""

    def __init__(self, parent: BlockData, transformation: str) -> None:
        self.block = block = Block()
        name = f"_pyomo_gdp_{transformation.removeprefix('gdp.')}_reformulation"
        parent.add_component(unique_component_name(parent, name), block)
        block.relaxedDisjuncts = TransformedDisjunct(NonNegativeIntegers)
        block.choice = ConstraintList()
        block.rows = ConstraintList()
        block.implied_bounds = ConstraintList()
        block.cuts = ConstraintList()
        self._local_variables: list[VarData] = []
        self._bound_rows: dict[int, ConstraintData] = {}

    def add_row(
        self, relation: RelationalExpression, like: ConstraintData | None = None
    ) -> ConstraintData:
        """Add a linear row, in the units of `like`."""
        return append_row(self.block.rows, in_units(relation, like))

    def add_guard(self, bounds: tuple[float, float]) -> VarData:
        if self.block.component("guards") is None:
            self.block.guards = VarList()
        guard = self.block.guards.add()
        guard.bounds = bounds
        return guard

    def retire(self, alternative: Alternative) -> None:
        """Deactivate a disjunct and its rows, and mark it as transformed in Pyomo's way."""
        disjunct = alternative.disjunct
        link_relaxed(disjunct, append_block(self.block.relaxedDisjuncts))
        deactivate_without_fixing(disjunct)
        for constraint in alternative.constraints + alternative.sets:
            constraint.deactivate()
        self._local_variables += alternative.variables

    def choose(self, disjunction: DisjunctionData) -> ConstraintData:
        """Σz = 1, or Σz ≥ 1 with `xor=False`; and retire the disjunction."""
        total = LinearExpression([d.binary_indicator_var for d in disjunction.disjuncts])
        row = append_row(self.block.choice, total == 1 if disjunction.xor else total >= 1)
        set_algebraic_constraint(disjunction, row)
        disjunction.deactivate()
        return row

    def complement(self, indicator: VarData) -> tuple[VarData, ConstraintData]:
        """A binary that equals 1 − indicator, and the row that says so."""
        if self.block.component("off") is None:
            self.block.off = VarList(domain=Binary)
        off = self.block.off.add()
        return off, self.block.choice.add(indicator + off == 1)

    def state_implied_bounds(self, extracted: Extracted) -> list[ConstraintData]:
        """As rows: the formulation needs these bounds, and the user's Vars stay as they are."""
        domain = extracted.analysis.disjunction.domain
        for i in extracted.implied:
            variable = extracted.variables[i]
            if id(variable) not in self._bound_rows:
                unit = units_of(variable)
                ranged = float(domain.lower[i]) * unit, variable, float(domain.upper[i]) * unit
                self._bound_rows[id(variable)] = self.block.implied_bounds.add(ranged)
        return [self._bound_rows[id(extracted.variables[i])] for i in extracted.implied]

    def close(self) -> None:
        """Keep the variables of the retired disjuncts visible to writers and solvers."""
        if self._local_variables:
            self.block.localVarReferences = Reference(self._local_variables)


def inequality(
    vector: Floats, variables: list[VarData], shortcuts: Sequence[Shortcut] = ()
) -> RelationalExpression:
    """vector · (variables, 1) ≤ 0, reusing the user's own expressions where they fit."""
    vector, shared = vector.copy(), []
    for shortcut in shortcuts:
        factor = float(vector[shortcut.columns[0]] / shortcut.weights[0])
        # A large factor would magnify the solver's tolerance on the equality behind a shortcut.
        if len(shortcut.columns) < 2 or not 0 < abs(factor) <= 100:
            continue
        present = vector[shortcut.columns]
        if (abs(present - factor * shortcut.weights) <= LAST_DIGITS * abs(present)).all():
            vector[shortcut.columns] = 0
            vector[-1] -= factor * shortcut.constant
            shared.append(_scaled(factor, shortcut.expression))
    (used,) = (vector[:-1] != 0).nonzero()
    terms = zip(vector[used].tolist(), [variables[j] for j in used.tolist()], strict=True)
    body = LinearExpression(list(map(MonomialTermExpression, terms)))
    body = SumExpression([body, *shared]) if shared else body
    return InequalityExpression((body, 0.0 - float(vector[-1])), False)


def relations(
    matrix: sparse.csr_array, upper: Floats, equal: Mask, variables: list[VarData]
) -> Iterator[RelationalExpression]:
    """matrix · variables ≤ upper, or = upper where `equal`."""
    bodies = linear_expressions(matrix, variables)
    for body, side, is_equal in zip(bodies, upper.tolist(), equal.tolist(), strict=True):
        sides = body, side
        yield EqualityExpression(sides) if is_equal else InequalityExpression(sides, False)


def linear_expressions(matrix: sparse.csr_array, variables: list[VarData]) -> list[NumericValue]:
    """matrix · variables."""
    pairs = zip(matrix.data.tolist(), [variables[j] for j in matrix.indices.tolist()], strict=True)
    terms = list(map(MonomialTermExpression, pairs))
    return [LinearExpression(terms[start:end]) for start, end in pairwise(matrix.indptr.tolist())]


def _scaled(factor: float, expression: NumericValue) -> NumericValue:
    # Python's operators would copy the terms of the sum.
    if factor == 1:
        return expression
    if factor == -1:
        return NegationExpression((expression,))
    return ProductExpression((factor, expression))
