"""The record of a solve: its best checked solution, its best proven bound, and its status."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from pyomo_nn._arrays import Floats
from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.solvers.chain.check import Check
from pyomo_nn.solvers.chain.resolution import Resolution
from pyomo_nn.solvers.problems.scale import RESOLUTION

_REFUTED = 10  # allowed gaps: a solution that beats a bound by more shows that the bound is false


class Record:
    """Values and bounds are those of the maximised objective. Neither ever gets worse."""

    def __init__(self, check: Check, settings: Settings) -> None:
        self.check, self._settings = check, settings
        self.point: Floats | None = None
        self.value = -math.inf
        self.rejected: Floats | None = None  # the last point that failed the check
        self._bounds = [math.inf]
        self.has_ray = False  # along which every solution improves without end
        self.ending = ""  # of the last search, as in `Outcome.status`
        self.runs = self.nodes = self.cuts = 0
        self.solver_seconds = 0.0
        self.log: list[tuple[str, float, float, float]] = []  # a step, its seconds, value and bound

    @cached_property
    def resolution(self) -> Resolution:
        """A step that finds truer sizes for the same columns replaces it."""
        return Resolution(self.check.problem)

    def offer(self, point: Floats, tolerance: float, may_repair: bool = True) -> bool:
        """Keep it, repaired if need be, if it passes the check and is the best so far."""
        problem = self.check.problem
        least = self.value if self.has_ray else max(self.value, self._settings.cutoff)
        if problem.value(point) <= least:
            return False
        scaling = self.resolution.scale.columns
        checked = self.check.solution_near(point, scaling, self._settings, tolerance, may_repair)
        if checked is None or problem.value(checked) <= least:
            self.rejected = point
            return False
        self.point, self.value = checked, problem.value(checked)
        return True

    def prove(self, bound: float) -> None:
        if not self.has_ray or bound == -math.inf:
            self._bounds.append(bound)

    def note(self, outcome: Outcome) -> None:
        """How a search ended, and what it took."""
        self.ending = outcome.status
        self.nodes += outcome.nodes
        self.cuts += outcome.cuts
        self.solver_seconds += outcome.solver_seconds

    @property
    def bound(self) -> float:
        """The least that no solution has refuted, and no less than the value."""
        least = self.value - _REFUTED * self.allowed_gap
        return max(min(bound for bound in self._bounds if bound >= least), self.value)

    @property
    def allowed_gap(self) -> float:
        """How far a bound may be from an optimal value."""
        relative = 0 if self.point is None else self._relative_gap(self.value)
        return max(relative, self.resolution.at(self.point))

    def aim(self, value: float) -> float:
        """The gap that steps work for. What is allowed beyond it is for the check to lose."""
        resolution = self.resolution
        return 0.9 * max(
            self._relative_gap(value), RESOLUTION * resolution.unit, resolution.rounding
        )

    def needs_no_more(self, bound: float) -> bool:
        """Whether its solution is as good as was asked, given this bound."""
        if self.point is None:
            return False
        is_closed = abs(bound - self.value) <= self.aim(self.value)
        return is_closed or self.has_ray or self._settings.is_on_target(self.value)

    def status(self) -> str:
        """As in `Result`."""
        settings, is_on_target = self._settings, self._settings.is_on_target(self.value)
        if self.has_ray and self.point is not None:
            return "unbounded"
        if self.point is None and self.bound <= settings.cutoff + self.allowed_gap:
            return "cutoff" if settings.cutoff > -math.inf else "infeasible"
        if self.point is not None and self.bound - self.value <= self.allowed_gap:
            return "target" if is_on_target and self.ending == "target" else "optimal"
        if settings.stop.requested or self.ending == "interrupted":
            return "interrupted"
        if is_on_target:
            return "target"
        if self.ending in ("limit", "time_limit", "error"):
            return self.ending
        return "inaccurate" if settings.remaining() else "time_limit"

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        """Log a step."""
        if self._settings.tee:
            print(f"pyomo_nn: {name}", flush=True)
        started = time.monotonic()
        yield
        self.log.append((name, time.monotonic() - started, self.value, self.bound))

    def _relative_gap(self, value: float) -> float:
        return self._settings.gap * self.resolution.size(value)
