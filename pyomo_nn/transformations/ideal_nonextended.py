"""gdp.ideal_nonextended: tight big-M rows, and the cuts that make them ideal."""

from __future__ import annotations

from pyomo.core import TransformationFactory

from pyomo_nn.formulations import formulate
from pyomo_nn.formulations.formulate import Analysis
from pyomo_nn.programs.cuts import Family
from pyomo_nn.transformations.common.with_cuts import WithCuts


@TransformationFactory.register("gdp.ideal_nonextended", doc="Ideal, with no new variable.")
class IdealNonextended(WithCuts):
    """α·x ≤ Σₖ (max of α·x over disjunct k) zₖ, for every direction α."""

    name = "gdp.ideal_nonextended"

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        return formulate.ideal_families(analysis, method)
