"""gdp.tight_bigm: big-M with the smallest valid coefficients."""

from __future__ import annotations

from pyomo.common.config import ConfigDict
from pyomo.core import TransformationFactory

from pyomo_nn.transformations.common.reformulation import Reformulation
from pyomo_nn.transformations.writing.choice import Choice


@TransformationFactory.register("gdp.tight_bigm", doc="Big-M with the smallest coefficients.")
class TightBigM(Reformulation):
    """a·x ≤ b + Σⱼ (Mⱼ − b)zⱼ for each row of a disjunct, Mⱼ being its maximum over disjunct j."""

    name = "gdp.tight_bigm"

    def _formulate(self, choice: Choice, config: ConfigDict) -> None:
        choice.add_big_m_rows()
