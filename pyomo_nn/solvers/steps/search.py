"""Search: the solver's branch and bound, for a few nodes or to the end."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.scaling import WEAK
from pyomo_nn.programs.tolerances import FEASIBLE, FINE
from pyomo_nn.solvers.backends.exchange import STALLED_GAP, Outcome, Pause, Settings, SizeLimit
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import RESOLUTION, Scale
from pyomo_nn.solvers.steps.block_hulls import BlockHulls, linked_blocks
from pyomo_nn.solvers.tree.search import Search

SHORT = {"sequencing": 1000, "general": 3000}  # nodes
_BEFORE_BLOCKS = 200  # nodes
_OFF_SCALE = 16 * WEAK  # units: a value this large shows that its column's size was guessed wrong
_FEW_NODES = 1000  # A search of no more is cheap to repeat.
_SHORT_SHARE = 0.25  # of the time left


class FullSearch(Step):
    name = "search"
    _is_off_scale = _needs_second_opinion = False
    _ceiling = math.inf

    def apply(self, problem: Problem) -> Problem:
        chain, record = self.chain, self.chain.record
        record.resolution.may_stall |= bool(problem.nonlinear)
        tolerance = 2 * STALLED_GAP if problem.nonlinear else 10 * RESOLUTION
        finest = record.allowed_gap / tolerance if chain.is_retry else math.inf
        scale, settings = Scale(problem, chain.near, finest), self._settings()
        # The solver stops a little inside the gap, as the check may cost its solution a little.
        settings = replace(settings, gap=0.9 * settings.gap)
        search = Search(problem, settings, chain.start, scale, chain.heuristic)
        search.enough, search.ceiling = self._enough, self._ceiling
        if chain.bound < math.inf:
            search.stop_at(chain.bound - record.aim(chain.bound) / (1 + settings.gap))
        outcome = search.run(chain.solver)
        if outcome.status in ("unbounded", "infeasible_or_unbounded"):
            outcome = self._unbounded_or_not(problem, outcome)
        self._note(problem, search, outcome)
        return problem

    def has_doubts(self) -> bool:
        status = self.chain.record.status()
        if self._needs_second_opinion:
            return status in ("optimal", "infeasible", "cutoff")
        return self._is_off_scale and status == "optimal"

    def _settings(self) -> Settings:
        return self.chain.settings

    def _enough(self, point: Floats) -> float:
        """The bound that closes the record's gap, once it has been offered this point."""
        self.chain.offer(point)
        return self.chain.record.value + 0.9 * self.chain.record.allowed_gap

    def _note(self, problem: Problem, search: Search, outcome: Outcome) -> None:
        chain, record = self.chain, self.chain.record
        chain.has_ended = outcome.status != "paused"
        points = [point for point in (outcome.point, search.best) if point is not None]
        for point in sorted(points, key=problem.value, reverse=True):
            if point is not chain.start and not problem.value(point) <= record.value:
                chain.offer(
                    point, FEASIBLE if chain.has_ended or self._ceiling < math.inf else FINE
                )
        columns = search.scale.columns
        self._is_off_scale = any(
            (abs(columns.scaled(p))[~columns.integer] > _OFF_SCALE).any() for p in points
        )
        # Where choices pin a smooth neuron down, SCIP's propagation now and then cuts them off.
        has_curves = any(row.is_neuron for row in problem.nonlinear.rows)
        self._needs_second_opinion = has_curves and outcome.nodes <= _FEW_NODES
        # Beside a large penalty, a solver takes differences that matter for none.
        blur = RESOLUTION * search.scale.unit
        stalls = bool(problem.nonlinear) and STALLED_GAP * search.scale.unit > record.allowed_gap
        is_blurred = 2 * blur > record.allowed_gap
        chain.is_coarse |= is_blurred or stalls
        if outcome.status != "error":
            chain.prove(outcome.bound + is_blurred * blur)
        if outcome.status in ("optimal", "target") and chain.settings.options and points:
            own_gap = outcome.bound - max(map(problem.value, points))
            if own_gap > record.allowed_gap and not chain.settings.is_on_target(record.value):
                outcome = replace(outcome, status="limit")  # among the user's options
        record.note(outcome)

    def _unbounded_or_not(self, problem: Problem, outcome: Outcome) -> Outcome:
        """The solver's word counts only where no LP could look for a ray: in nonlinear rows."""
        chain = self.chain
        is_bounded = chain.is_bounded or self._ceiling < math.inf
        if is_bounded and outcome.status == "unbounded":
            return Outcome("error")
        if is_bounded:
            return Outcome("infeasible", bound=chain.settings.cutoff)
        settings = replace(chain.settings, cutoff=-math.inf, target=math.inf)
        if chain.settings.cutoff > -math.inf:  # It may be what leaves no solution.
            outcome = Search(problem, settings).run(chain.solver)
            if not outcome.status.endswith("unbounded"):
                return outcome
        outcome = Search(problem.without_objective(), settings).run(chain.solver)
        if problem.compiled.indicators and outcome.point is not None:
            return replace(outcome, status="error", bound=math.inf)  # Its ray may break them.
        chain.record.has_ray = outcome.point is not None
        is_infeasible = outcome.status.startswith("infeasible")
        return replace(outcome, bound=-math.inf if is_infeasible else math.inf)


class ShortSearch(FullSearch):
    """With light settings, which end most small models. Its solution lets the next step shrink.

    It also goes before the hulls of unequal blocks, which take a MIP for each in every round.
    """

    name = "short search"

    def applies(self, problem: Problem) -> bool:
        solver, settings, kind = self.chain.solver, self.chain.settings, problem.kind or ""
        if settings.options or problem.graphs:  # A limit among the options would count twice.
            return False
        if settings.uses(BlockHulls.name) and (found := linked_blocks(problem)):
            self._nodes = _BEFORE_BLOCKS
            return len(found[1].groups) > 1
        self._nodes = SHORT.get(kind, 0)
        pays = (solver, kind) in {("highs", "sequencing"), *(("scip", k) for k in SHORT)}
        return pays and settings.uses("shrink")

    def apply(self, problem: Problem) -> Problem:
        with suppress(SizeLimit):  # The blocks may leave nothing for that solver to do.
            super().apply(problem)
        return problem

    def _settings(self) -> Settings:
        settings = self.chain.settings
        pause = time.monotonic() + _SHORT_SHARE * settings.remaining()
        return replace(settings, pause=Pause(self._nodes, pause))
