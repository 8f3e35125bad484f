"""gdp.sharp: tight big-M rows, and the cuts that make them hereditarily sharp."""

from __future__ import annotations

from pyomo.core import TransformationFactory

from pyomo_nn.formulations import formulate
from pyomo_nn.formulations.formulate import Analysis
from pyomo_nn.programs.cuts import Family
from pyomo_nn.transformations.common.with_cuts import WithCuts


@TransformationFactory.register("gdp.sharp", doc="Hereditarily sharp, with no new variable.")
class Sharp(WithCuts):
    """y ≤ α·x + Σₖ (max over the domain of (wᵏ − α)·x + bᵏ) zₖ, for y = max of wᵏ·x + bᵏ."""

    name = "gdp.sharp"

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        return formulate.sharp_families(analysis, method)
