"""The steps of a solve in order, and when they are run again."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.chain.step import Chain, Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps.block_hulls import BlockHulls
from pyomo_nn.solvers.steps.capped_search import CappedSearch
from pyomo_nn.solvers.steps.classify import Classify
from pyomo_nn.solvers.steps.extend import Extend
from pyomo_nn.solvers.steps.formulate_again import FormulateAgain
from pyomo_nn.solvers.steps.local_solutions import LocalSolutions, LocalSolutionsAgain
from pyomo_nn.solvers.steps.ray import Ray
from pyomo_nn.solvers.steps.reduce import Reduce
from pyomo_nn.solvers.steps.search import FullSearch, ShortSearch
from pyomo_nn.solvers.steps.shrink import Shrink, ShrinkAgain
from pyomo_nn.solvers.steps.small_program import SmallProgram
from pyomo_nn.solvers.steps.solutions import FirstSolution, Improve
from pyomo_nn.solvers.steps.substitute import Substitute
from pyomo_nn.solvers.steps.tighten import Tighten
from pyomo_nn.solvers.steps.warm_start import WarmStart

logger = logging.getLogger("pyomo.gdp.nn")

PLAN: list[type[Step]] = [
    WarmStart,
    Substitute,
    Tighten,
    Ray,
    LocalSolutions,
    SmallProgram,
    Classify,
    Shrink,
    Extend,
    FirstSolution,
    ShortSearch,
    LocalSolutionsAgain,
    Improve,
    BlockHulls,
    Reduce,
    FormulateAgain,
    Improve,
    ShrinkAgain,
    CappedSearch,
    FullSearch,
]

_REWRITING = frozenset({SmallProgram.name, Classify.name, BlockHulls.name})
PLAIN = _REWRITING | {"cuts", FirstSolution.name, LocalSolutions.name, "tuning"}
"""`Settings.without` these, a solver has the rows as written, and no help."""

ROWS_AND_CUTS = PLAIN - {"cuts"}
"""And without these, it has a formulation's own cuts too."""

_TECHNIQUES = {"local search", "input branching", "pieces", "many inputs"}
OPTIONAL = PLAIN | _TECHNIQUES | {step.name for step in (Reduce, Shrink, Extend, ShortSearch)}


def run_plan(problem: Problem, record: Record, solver: str, settings: Settings) -> None:
    """Once; and again where the check leaves the gap open, or the answer leaves a doubt."""
    if unknown := settings.without - OPTIONAL:
        raise ValueError(f"A solve cannot go without {', '.join(sorted(unknown))}.")
    if problem.compiled.indicators:  # These steps know nothing but rows.
        settings = replace(settings, without=settings.without | _REWRITING | {FirstSolution.name})

    def run(settings: Settings, bound: float) -> Chain:
        chain = Chain(record, solver, settings, bound)
        chain.run(PLAN, problem)
        return chain

    started, chain, is_confirmed = time.monotonic(), run(settings, math.inf), False
    retries = _retries(chain, settings)
    while settings.remaining():
        status = record.status()
        if status in ("inaccurate", "error") and retries:
            # A solver measures its gap from a solution, even from one that misses the cutoff.
            gap = 0.0 if record.point is None and settings.cutoff > -math.inf else settings.gap
            # Where our own steps are under suspicion, so is their bound.
            retry = replace(retries.pop(0), gap=gap)
            chain = run(retry, record.bound if retry.without == settings.without else math.inf)
        elif not is_confirmed and any(step.has_doubts() for step in chain.steps):
            # The answer stands unless this run, which may be harder, does better in like time.
            now, is_confirmed = time.monotonic(), True
            deadline = min(settings.deadline, now + 10 * (now - started) + 2)
            chain = run(replace(settings, deadline=deadline, second_opinion=True), math.inf)
            record.ending = ""  # Its deadline is not the user's.
        else:
            break
    if record.status() == "inaccurate":
        logger.warning(
            "The solver's answer relies on its tolerances, even on tight ones, and fails the check "
            "against the model's rows. Tighten the variables' bounds."
        )


def _retries(first: Chain, settings: Settings) -> list[Settings]:
    """Each has the sizes that the last solution shows. Then tolerances go, and then our steps."""
    careful = replace(settings, careful=True)
    retries = [settings, careful] if first.is_coarse else [careful]
    if first.has_run(*_REWRITING):
        retries.append(replace(careful, without=settings.without | _REWRITING))
    return retries
