"""gdp.cayley: the Cayley embedding in extended form."""

from __future__ import annotations

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.core import TransformationFactory, Var
from pyomo.core.base.var import VarData
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import disjuncts_around
from pyomo_nn.formulations.cayley_embedding import cayley_rows
from pyomo_nn.formulations.formulate import IDEAL
from pyomo_nn.transformations.common.reformulation import Reformulation
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.relaxed_rows import write_perspective
from pyomo_nn.transformations.writing.rows import linear_expressions, relations
from pyomo_nn.transformations.writing.units import with_units


@TransformationFactory.register("gdp.cayley", doc="Ideal, with d − 1 copies of the variables.")
class Cayley(Reformulation):
    """x = Σₖ xᵏ with Aᵏxᵏ ≤ bᵏzₖ and Lzₖ ≤ xᵏ ≤ Uzₖ; one copy is substituted out.

    A nonlinear row becomes its perspective.
    """

    name = "gdp.cayley"

    def _formulate(self, choice: Choice, config: ConfigDict) -> None:
        columns = choice.reader.columns(choice.part.variables)[
            : choice.part.disjunction.domain.size
        ]
        # Big-M takes a row with a variable that has no bounds, and so no copies; and one that the
        # disjunct around it will relax again, as intervals over a perspective are far too wide.
        curved = [pair for pair in choice.expressions if set(pair[1].columns) <= set(columns)]
        if len(choice.alternatives) == 1 or disjuncts_around(choice.added.block):
            curved = []
        wanted = np.zeros((len(choice.alternatives), len(columns)), dtype=bool)
        for side, row in curved:
            wanted[choice.alternatives.index(side)] |= np.isin(columns, row.columns)
        extended = cayley_rows(choice.part.disjunction, wanted if curved else None)
        lower, upper = extended.copy_bounds(choice.part.disjunction.domain)
        variables = list(choice.part.variables)
        for k, alternative in enumerate(choice.alternatives):
            own = np.flatnonzero(extended.copy_in == k)
            if len(own):
                originals = [choice.part.variables[j] for j in extended.copy_of[own]]
                bounds = dict(enumerate(zip(lower[own].tolist(), upper[own].tolist(), strict=True)))
                block = alternative.disjunct.transformation_block
                block.copies = Var(range(len(own)), bounds=bounds)
                block._originals = originals
                variables += block.copies.values()

        zeros = np.zeros(len(extended.equal))
        written = relations(extended.matrix, zeros, extended.equal, variables)
        for relation, k, origin in zip(
            written, extended.disjunct.tolist(), extended.origin.tolist(), strict=True
        ):
            choice.add_row(relation, [] if origin < 0 else [(k, origin)])
        if curved:
            shares = iter(linear_expressions(extended.shares, variables))
            for side, own in zip(choice.alternatives, wanted, strict=True):
                share_of = {
                    columns[j]: sum(with_units(term, 1) for term in next(shares).args)
                    for j in np.flatnonzero(own)
                }
                for row in (row for owner, row in curved if owner is side):
                    write_perspective(choice, side, row, share_of)
            choice.expressions = [pair for pair in choice.expressions if pair not in curved]
            choice.record.nonlinear = "perspective"
        choice.record.guarantee = choice.record.family_guarantee = IDEAL

    def get_src_var(self, copy: VarData) -> VarData:
        """The user's variable that `copy` is one disjunct's share of."""
        originals = getattr(copy.parent_block(), "_originals", None)
        if originals is None:
            raise GDP_Error(f"'{copy.name}' is not a copy made by gdp.cayley.")
        return originals[copy.index()]

    def get_disaggregated_var(self, variable: VarData, disjunct: DisjunctData) -> VarData:
        """That disjunct's copy of `variable`."""
        block = disjunct.transformation_block
        for number, original in enumerate(getattr(block, "_originals", ())):
            if original is variable:
                return block.copies[number]
        raise GDP_Error(
            f"Disjunct '{disjunct.name}' has no copy of '{variable.name}': gdp.cayley substitutes "
            "one copy out, and makes none where a variable is absent or has a single value."
        )
