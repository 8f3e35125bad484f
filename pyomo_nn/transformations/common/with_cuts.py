"""What gdp.sharp and gdp.ideal_nonextended share: big-M rows, and families of cuts."""

from __future__ import annotations

import logging

from pyomo.common.config import ConfigDict, ConfigValue, In
from pyomo.core.base.block import BlockData
from pyomo.gdp import GDP_Error

from pyomo_nn.formulations import formulate
from pyomo_nn.formulations.formulate import Analysis
from pyomo_nn.programs.cuts import Family, FamilyTooLarge
from pyomo_nn.transformations.common.reformulation import Reformulation
from pyomo_nn.transformations.writing.binding_cuts import write_binding_cuts
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.rows import inequality

logger = logging.getLogger("pyomo.gdp.nn")


class WithCuts(Reformulation):
    """The rows of gdp.tight_bigm, and families of cuts that stay attached to the model."""

    _separates = True

    CONFIG = Reformulation.CONFIG()
    CONFIG.declare(
        "cuts",
        ConfigValue("auto", In(["auto", "none", "root", "all"]), "Which cuts become rows now"),
    )
    CONFIG.declare(
        "separation",
        ConfigValue("lp", In(["lp", "subgradient"]), "How to separate without a closed form"),
    )

    CONFIG.declare(
        "network_cuts",
        ConfigValue(False, bool, "Write the binding cuts of each whole network's hull as rows"),
    )

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        raise NotImplementedError

    def _formulate(self, choice: Choice, config: ConfigDict) -> None:
        choice.add_big_m_rows()
        if choice.record.guarantee == formulate.IDEAL and not choice.part.disjunction.nested:
            return
        choice.part.families, choice.record.family_guarantee = self._families(
            choice.analysis, config["separation"]
        )
        if config["cuts"] == "all":
            _write_closed_forms(choice)

    def _finish(self, instance: BlockData, done: list[Choice], config: ConfigDict) -> None:
        if config.cuts == "all":
            _warn_of_unwritten_cuts(done)
        if config.cuts == "root" or config.network_cuts:
            write_binding_cuts(instance, done, config.cuts == "root", config.network_cuts)


def _write_closed_forms(choice: Choice) -> None:
    for family in choice.part.families:
        try:
            vectors = family.inequalities()
        except FamilyTooLarge as size:
            raise GDP_Error(
                f"cuts='all': the family of disjunction '{choice.record.disjunction.name}' {size}. "
                "Use cuts='root', or leave the cuts to pyomo_nn.solve."
            ) from None
        for vector in () if vectors is None else vectors:
            choice.add_cut(inequality(vector, choice.part.variables))
    choice.record.guarantee = formulate.closed_form_guarantee(choice.analysis)


def _warn_of_unwritten_cuts(done: list[Choice]) -> None:
    records = dict.fromkeys(choice.record for choice in done if _has_unwritten_cuts(choice))
    if records:
        first, *rest = records
        others = f" and {len(rest)} more (see pyomo_nn.report)" if rest else ""
        logger.warning(
            f"cuts='all' wrote only cuts with a closed form, which disjunction "
            f"'{first.disjunction.name}'{others} lacks in whole or in part. For the rest, use "
            "cuts='root' or pyomo_nn.solve."
        )


def _has_unwritten_cuts(choice: Choice) -> bool:
    """Those that make a sharp family hereditarily so do not count: they act only in a branch."""
    written = formulate.closed_form_guarantee(choice.analysis)
    promised = choice.record.family_guarantee
    sharp_enough = (written, promised) == (formulate.SHARP, formulate.HEREDITARILY_SHARP)
    return bool(choice.part.families) and written != formulate.IDEAL and not sharp_enough
