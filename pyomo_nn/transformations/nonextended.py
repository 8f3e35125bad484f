"""gdp.tight_bigm, and the two transformations that add cuts to it."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict, ConfigValue, In
from pyomo.core import TransformationFactory
from pyomo.gdp import GDP_Error

from pyomo_nn.formulations import formulate
from pyomo_nn.formulations.cuts import Family, FamilyTooLarge
from pyomo_nn.formulations.formulate import Analysis
from pyomo_nn.solvers.relaxation import binding_cuts
from pyomo_nn.transformations.base import Reformulation
from pyomo_nn.transformations.job import Job
from pyomo_nn.transformations.write import inequality, relations

logger = logging.getLogger("pyomo.gdp.nn")


@TransformationFactory.register("gdp.tight_bigm", doc="Big-M with the smallest coefficients.")
class TightBigM(Reformulation):
    """a·x ≤ b + Σⱼ (Mⱼ − b)zⱼ for each row of a disjunct, Mⱼ being its maximum over disjunct j."""

    name = "gdp.tight_bigm"

    def _formulate(self, job: Job, config: ConfigDict) -> None:
        for vector, origins in formulate.starting_rows(job.analysis):
            job.add_row(inequality(vector, job.part.variables, job.shortcuts), origins)
        guarantee = formulate.starting_guarantee(job.analysis)
        job.record.guarantee = job.record.family_guarantee = guarantee


class _WithCuts(TightBigM):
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

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        raise NotImplementedError

    def _formulate(self, job: Job, config: ConfigDict) -> None:
        super()._formulate(job, config)
        if job.record.guarantee == formulate.IDEAL and not job.part.disjunction.nested:
            return
        job.part.families, job.record.family_guarantee = self._families(
            job.analysis, config.separation
        )
        if config.cuts == "all":
            _write_closed_forms(job)

    def _finish(self, instance: Any, done: list[Job], config: ConfigDict) -> None:
        if config.cuts == "all":
            _warn_of_unwritten_cuts(done)
        if config.cuts != "root":
            return
        jobs = {id(job.part): job for job in done}
        cuts, parts, variables = binding_cuts(instance, [job.part for job in done])
        written = relations(cuts.matrix, cuts.upper, np.zeros(len(cuts), dtype=bool), variables)
        for relation, owner in zip(written, cuts.owner, strict=True):
            jobs[id(parts[owner])].add_cut(relation)


@TransformationFactory.register("gdp.sharp", doc="Hereditarily sharp, with no new variable.")
class Sharp(_WithCuts):
    """y ≤ α·x + Σₖ (max over the domain of (wᵏ − α)·x + bᵏ) zₖ, for y = max of wᵏ·x + bᵏ."""

    name = "gdp.sharp"

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        return formulate.sharp_families(analysis, method)


@TransformationFactory.register("gdp.ideal_nonextended", doc="Ideal, with no new variable.")
class IdealNonextended(_WithCuts):
    """α·x ≤ Σₖ (max of α·x over disjunct k) zₖ, for every direction α."""

    name = "gdp.ideal_nonextended"

    def _families(self, analysis: Analysis, method: str) -> tuple[list[Family], str]:
        return formulate.ideal_families(analysis, method)


def _write_closed_forms(job: Job) -> None:
    for family in job.part.families:
        try:
            vectors = family.inequalities()
        except FamilyTooLarge as size:
            raise GDP_Error(
                f"cuts='all': the family of disjunction '{job.record.disjunction.name}' {size}. "
                "Use cuts='root', or leave the cuts to pyomo_nn.solve."
            ) from None
        for vector in () if vectors is None else vectors:
            job.add_cut(inequality(vector, job.part.variables))
    job.record.guarantee = formulate.closed_form_guarantee(job.analysis)


def _warn_of_unwritten_cuts(done: list[Job]) -> None:
    records = dict.fromkeys(job.record for job in done if _has_unwritten_cuts(job))
    if records:
        first, *rest = records
        others = f" and {len(rest)} more (see pyomo_nn.report)" if rest else ""
        logger.warning(
            f"cuts='all' wrote only cuts with a closed form, which disjunction "
            f"'{first.disjunction.name}'{others} lacks in whole or in part. For the rest, use "
            "cuts='root' or pyomo_nn.solve."
        )


def _has_unwritten_cuts(job: Job) -> bool:
    """Those that make a sharp family hereditarily so do not count: they act only in a branch."""
    written = formulate.closed_form_guarantee(job.analysis)
    promised = job.record.family_guarantee
    sharp_enough = (written, promised) == (formulate.SHARP, formulate.HEREDITARILY_SHARP)
    return bool(job.part.families) and written != formulate.IDEAL and not sharp_enough
