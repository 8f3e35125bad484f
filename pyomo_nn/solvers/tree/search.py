"""Hand a problem to a solver at unit size, with a first solution and cuts on request."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.lp import INFINITE
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.sos import Indicator
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Exchange, Graphs, Outcome, Settings
from pyomo_nn.solvers.heuristics.first_solution import Heuristic
from pyomo_nn.solvers.heuristics.forward_pass import ForwardPass
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.relu_rows import Formulated
from pyomo_nn.solvers.problems.scale import RESOLUTION, Scale
from pyomo_nn.solvers.tree.input_branching import InputBranching
from pyomo_nn.solvers.tree.root_cuts import VIOLATION, root_cuts, short_enough
from pyomo_nn.solvers.tree.shorten import shorten

_FEW_CHOICES = 28  # binaries and unstable neurons: a node with no more is solved as a MIP
_HEADROOM = 1e-2  # of the objective's size: a bound this near the ceiling may be due to it
_NO_HELP = frozenset({"cuts", "first solution"})


class Search(Exchange):
    """The solver's `program` is scaled, and may have further columns after the problem's.

    `tuned` is true where nearly all the choices are neurons. Elsewhere a solver's defaults know
    more about the model than we do. `best` is the best solution known before or beside the solver.
    `nearby` looks for a better solution around an LP's. The solver gains nothing above the
    `ceiling`, and a search that reaches it has "paused", with no bound.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        best: Floats | None = None,
        scale: Scale | None = None,
        nearby: Callable[[Floats], Floats | None] | None = None,
    ) -> None:
        program, compiled = problem.program, problem.compiled
        self.problem, self.scale, self.best = problem, scale or Scale(problem), best
        super().__init__(program, self.scale.nonlinear(), self.scale.settings(settings))
        self._unscaled = settings
        self.kind = problem.kind if settings.uses("tuning") else None
        self.has_predictors = bool(problem.predictors) and settings.uses("tuning")
        self._width, self._sums = len(program.cost), program.matrix[:0]
        # Cuts from a box that was far too wide would bring its big M back.
        self._pool = compiled.pool().without_weak_boxes(program.scaling.unit)
        self._nearby, self.ceiling = nearby, math.inf
        origin, unit = self.scale.columns.origin, self.scale.columns.unit
        self.indicators = [Indicator(z, j, -origin[j] / unit[j]) for z, j, _ in compiled.indicators]
        self.enough: Callable[[Floats], float] | None = None  # the bound that a solution needs
        cut = [graph for graph in problem.stated if graph.has_few_inputs]
        self._pool = self._pool.with_members([g.member(-1 - k) for k, g in enumerate(cut)])
        if problem.graphs:
            self.graphs = InputBranching(problem.graphs, self.scale)
        self.separates = settings.uses("cuts") and self._pool.has_closed_forms

        self._indicators = np.zeros(self._width, dtype=bool)
        for part, columns in zip(compiled.parts, compiled.columns, strict=True):
            if part.function is not None:
                self._indicators[columns[part.disjunction.domain.size :]] = True
        has_neurons = bool(self._indicators.any()) and not (problem.nonlinear or problem.graphs)
        self.tuned = settings.uses("tuning") and has_neurons and self._neuron_share() >= 0.8
        self._heuristic = None
        has_own_start = bool(problem.stated) and best is not None
        if settings.uses("first solution") and has_neurons and not has_own_start:
            self._heuristic = Heuristic(program, ForwardPass(compiled), settings)

    def stop_at(self, value: float) -> None:
        """End the search at a solution that is this good, as at a target."""
        self._unscaled = replace(self._unscaled, target=min(self._unscaled.target, value))
        target = max(self.scale.scaled(value), self.settings.cutoff + 10 * RESOLUTION)
        self.settings = replace(self.settings, target=min(self.settings.target, target))

    def enumerate(self, binaries: Indices, note: Callable[[Floats], bool]) -> None:
        """Have SCIP `note` a solution above the cutoff for each value of these, until False.

        It takes none of them, so the search is complete if it ends as "infeasible".
        """
        self.enumerated, self._note = binaries, note

    def found(self, point: Floats) -> None:
        self.is_good_enough |= not self._note(self._from_solver(point))

    def run(self, solver: str) -> Outcome:
        """The solver's outcome, in the problem's own units and columns."""
        program, cutoff = self.problem.program, self._unscaled.cutoff
        if (program.lower > program.upper).any():
            return Outcome("infeasible", bound=-math.inf)
        if not len(program.cost):  # nothing is left to decide
            if program.violation(program.cost) > 1e-9:
                return Outcome("infeasible", bound=-math.inf)
            return Outcome("optimal", program.cost, self.problem.value(program.cost))
        bound = self._prepare(separates_in_tree=solver != "highs")
        if self.is_good_enough or not self.settings.remaining():
            outcome = Outcome("target" if self.is_good_enough else "time_limit")
        else:
            outcome = backend(solver)(self)
        status, point, proven = outcome.status, outcome.point, self.scale.unscaled(outcome.bound)
        if status == "interrupted" and self.is_good_enough:
            status = "target"
        if status == "infeasible" and solver != "scip":  # whose cutoff we may have raised
            proven = cutoff
        elif status.endswith("unbounded"):
            point, proven, bound = None, math.inf, math.inf
        if proven + _HEADROOM * (abs(proven - self.scale.shift) + self.scale.spread) > self.ceiling:
            status, proven = "paused" if status == "optimal" else status, math.inf
        point = None if point is None else self._from_solver(point)
        bound = max(min(proven, bound), cutoff)
        return Outcome(status, point, bound, outcome.nodes, self.cuts_given, self.solver_seconds)

    @property
    def start(self) -> Floats | None:
        """`best`, unless it misses the cutoff: the solver would measure its gap from it."""
        if self.best is None or self.problem.value(self.best) <= self._unscaled.cutoff:
            return None
        point = self.scale.columns.scaled(self.best)
        excess = [max(self.problem.value(self.best) - self.ceiling, 0) / self.scale.unit]
        return np.concatenate([point, self._sums @ point, excess * (self.ceiling < math.inf)])

    def cuts(self, point: Floats) -> Cuts:
        cuts = self._pool.separate(self._from_solver(point), VIOLATION, use_lps=False)
        return self.scale.cuts(short_enough(cuts)) if len(cuts) else cuts

    def improve(self, point: Floats, incumbent: float) -> Floats | None:
        """The forward pass from an LP solution's inputs, or a solution nearby."""
        point, incumbent = self._from_solver(point), self.scale.unscaled(incumbent)
        if self._heuristic and self._heuristic.follow(point, incumbent):
            found = self._heuristic.best
        else:
            found = self._nearby(point) if self._nearby else None
        if found is None or self.problem.value(found) <= incumbent:
            return None
        self._keep(found)
        return self.start

    def finish(self, node: Graphs, lower: Floats, upper: Floats, incumbent: float) -> bool:
        """Halving boxes is slow to find a kink, so the last few neurons get binaries."""
        assert isinstance(node, InputBranching)
        program, ends = self.problem.program, (_or_infinite(lower), _or_infinite(upper))
        lower, upper = (
            np.clip(self._from_solver(end), program.lower, program.upper) for end in ends
        )
        graphs = [graph for graph in node.graphs if graph.weight(upper)]
        if self.problem.nonlinear or any(graph.is_smooth for graph in graphs):
            return False
        choices = np.count_nonzero(program.integer & (lower < upper))
        for graph in graphs:
            if (choices := choices + graph.unstable()) > _FEW_CHOICES:
                return False
        left = replace(
            self.problem.with_program(replace(program, lower=lower, upper=upper)), graphs=()
        )
        formulated = Formulated(left, graphs, [g.argument_ranges() for g in graphs])
        cutoff = max(self.scale.unscaled(float(_or_infinite(incumbent))), self._unscaled.cutoff)
        quiet = self.settings.aside(self.settings.remaining(), 0, cutoff=cutoff, without=_NO_HELP)
        search = Search(formulated.problem, quiet)
        search.has_good_solution = True
        outcome = search.run("highs")
        if outcome.point is not None:
            self._keep(outcome.point[: self._width])
        return outcome.status in ("optimal", "infeasible")

    def keep(self, point: Floats) -> None:
        self._keep(self._from_solver(point))

    def _keep(self, point: Floats) -> None:
        if self.best is None or self.problem.value(point) > self.problem.value(self.best):
            self.best = point
        value = self.problem.value(self.best)
        self.is_good_enough = self._unscaled.is_on_target(value)

    def allowed_gap(self, point: Floats) -> float:
        point = self._from_solver(point)
        gap = self.enough(point) - self.problem.value(point) if self.enough else 0.0
        return gap / self.scale.unit if gap > 0 else 0.0

    def report(self, best: float, bound: float) -> None:
        ends = _or_infinite(np.array([best, bound])).tolist()
        self.settings.progress.show("searching", *map(self.scale.unscaled, ends))

    def _from_solver(self, point: Floats) -> Floats:
        return self.scale.columns.unscaled(point[: self._width])

    def _prepare(self, separates_in_tree: bool) -> float:
        """Find a first solution, add root cuts, and scale. Returns the bound of those cuts."""
        program, bound = self.problem.program, math.inf
        if self._heuristic:
            if self.best is not None:
                self._heuristic.offer(self.best)
            self._heuristic.search(thorough=not separates_in_tree)
            self.best = self.best if self._heuristic.best is None else self._heuristic.best
        if self.best is not None:
            self._keep(self.best)
        self.has_solution |= self.best is not None
        # With integers of the user's own, a solver's heuristics may well do better than ours.
        self.has_good_solution |= self.best is not None and self._neuron_share() == 1
        if self.settings.uses("cuts") and self.problem.nonlinear.objective is None:
            cuts, bound = root_cuts(program, self._pool, self.settings, not separates_in_tree)
            program, self.cuts_given = program.with_cuts(cuts), len(cuts)
        self.program = self.scale.program(program)
        if self.settings.uses("tuning") and self._indicators.any():
            self.program, self._sums = shorten(self.program, self._indicators)
        if self.ceiling < math.inf:
            self.program = _capped(self.program, self.scale.scaled(self.ceiling))
        return bound

    def _neuron_share(self) -> float:
        """Of the integer variables; one-hot inputs count as part of the network."""
        neural = self._indicators.copy()
        for part, columns in zip(
            self.problem.compiled.parts, self.problem.compiled.columns, strict=True
        ):
            for group in part.disjunction.domain.simplices if part.function else ():
                neural[columns[group]] = True
        program = self.problem.program
        integer = program.integer & (program.lower < program.upper)
        return float((neural & integer).sum() / max(integer.sum(), 1))


def _capped(program: Program, ceiling: float) -> Program:
    """Maximise the objective less an excess e ≥ 0, with objective − e ≤ ceiling."""
    cost = np.append(program.cost, -1.0)
    program = replace(program.with_columns(np.zeros(1), np.full(1, np.inf)), cost=cost)
    sides = np.array([[-np.inf], [ceiling - program.offset]])
    return program.with_rows(sparse.csr_array(cost[None]), *sides)


def _or_infinite(numbers: Floats | float) -> Floats:
    """A solver's 1e20 is infinite."""
    return np.where(np.abs(numbers) >= INFINITE, np.copysign(np.inf, numbers), numbers)
