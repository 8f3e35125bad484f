"""What passes between a solve and its solver: a program, cuts, solutions, errors and stops."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn._progress import SolveProgress
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.sos import Indicator
from pyomo_nn.solvers.backends.muting import Aloud, muted
from pyomo_nn.solvers.backends.nonlinear import Functions

STALLED_GAP, STALLED_SHARE = 2.0**-12, 2e-6
"""What a nonlinear model leaves open if its gap does not close early: scaled, or of its value."""

_ROOT_ROUNDS = 3


@dataclass
class Stop:
    """Whether the user has pressed Ctrl-C. All copies of one solve's settings share it."""

    requested: bool = False


class Pause(NamedTuple):
    """A search pauses after so many nodes or at this time, unless its root alone took that long."""

    nodes: int
    time: float


@dataclass(frozen=True)
class Settings:
    """The limits of one solve. `cutoff` and `target` are values of the maximised objective.

    `careful` asks for the tightest tolerances that a solver takes. A `second_opinion` does without
    what most often misleads SCIP on nonlinear rows, and `nodes` is a limit for SCIP and HiGHS.
    A solve goes `without` the steps and the techniques of these names, to show what each is worth.
    """

    deadline: float = math.inf
    gap: float = 1e-6
    threads: int = 1
    tee: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    cutoff: float = -math.inf
    target: float = math.inf
    warm_start: bool = False
    careful: bool = False
    second_opinion: bool = False
    nodes: int | None = None
    pause: Pause | None = None
    without: frozenset[str] = frozenset()
    stop: Stop = field(default_factory=Stop)
    progress: SolveProgress = field(default_factory=SolveProgress)

    def uses(self, name: str) -> bool:
        return name not in self.without

    def aside(self, seconds: float, gap: float, **changes: Any) -> Settings:
        """For a quiet search of a problem of our own, which Ctrl-C stops as well."""
        return Settings(time.monotonic() + seconds, gap, stop=self.stop, **changes)

    def is_on_target(self, value: float) -> bool:
        return value >= self.target and value > self.cutoff

    def remaining(self) -> float:
        """Seconds left; none once the user has pressed Ctrl-C."""
        return 0.0 if self.stop.requested else max(self.deadline - time.monotonic(), 0.0)


@dataclass
class Outcome:
    """The end of a search. `bound` is an upper bound on the maximised objective.

    `status` is as in `Result`, or "paused" or "infeasible_or_unbounded". "infeasible" means that
    no solution is above the cutoff.
    """

    status: str
    point: Floats | None = None
    bound: float = math.inf
    nodes: int = 0
    cuts: int = 0
    solver_seconds: float = 0.0


class Graphs(Protocol):
    """Relations y = f(x) that no row states, as one node of the tree sees them.

    Values and bounds are those of `columns`.
    """

    columns: Indices
    is_smooth: bool

    def within(self, lower: Floats, upper: Floats) -> Graphs | None: ...
    def box(self) -> tuple[Floats, Floats]: ...
    def holds(self, values: Floats) -> bool: ...
    def cuts(self, values: Floats) -> Cuts: ...
    def branch(self, values: Floats, lower: Floats, upper: Floats) -> tuple[int, float] | None: ...


class Exchange:
    """One search, as a solver sees it. By itself it has no cuts and no solutions to give.

    A back end loads `program`, any `nonlinear`, `indicators` and `start`, and searches
    `inside_solver`. Its callbacks work `inside_callback`, and end the search once `must_stop`.
    """

    def __init__(self, program: Program, nonlinear: Functions, settings: Settings) -> None:
        self.program, self.nonlinear, self.settings = program, nonlinear, settings
        self.separates = self.tuned = self.has_solution = self.has_good_solution = False
        self.has_predictors = False
        self.indicators: list[Indicator] = []  # for all but HiGHS
        self.kind: str | None = None  # as of a `Problem`
        self.graphs: Graphs | None = None  # for SCIP alone
        self.enumerated: Indices | None = None  # for SCIP alone: binaries whose values are wanted
        self.is_good_enough = False  # a solution that we hold, whether or not the solver took it
        self.cuts_given, self.solver_seconds = 0, 0.0
        self._rounds, self._next_node = 0, 0.0
        self.aloud: Aloud = nullcontext
        self._error: BaseException | None = None
        self._lock = threading.Lock()  # CPLEX calls from each of its threads

    @property
    def start(self) -> Floats | None:
        """A feasible point to start from."""
        return None

    @property
    def must_stop(self) -> bool:
        return self.settings.stop.requested or self.is_good_enough or self._error is not None

    def attends(self, nodes: int) -> bool:
        """For a solver that calls for cuts without end: whether to answer, after so many nodes.

        The root gets a few rounds. Later answers grow rare, as dense cuts slow every pivot.
        """
        self._rounds += 1
        if not nodes:
            return self._rounds <= _ROOT_ROUNDS
        if nodes < self._next_node:
            return False
        self._next_node = 1.5 * nodes + 1
        return True

    def cuts(self, point: Floats) -> Cuts:
        """The cuts worth adding against an LP solution."""
        return Cuts.stack([], len(point))

    def improve(self, point: Floats, incumbent: float) -> Floats | None:
        """A solution near an LP solution, if one beats `incumbent`."""
        return None

    def keep(self, point: Floats) -> None:
        """Make this solution the `start`, if it is better."""

    def found(self, point: Floats) -> None:
        """Hear of a solution with further values of the binaries that are `enumerated`."""

    def finish(self, node: Graphs, lower: Floats, upper: Floats, incumbent: float) -> bool:
        """Solve a node with these bounds outright, if it is easy. Any solution becomes `start`."""
        return False

    def allowed_gap(self, point: Floats) -> float:
        """How far above the value of this solution a bound may stay."""
        return 0.0

    def report(self, best: float, bound: float) -> None:
        """Hear how far the solver has come."""

    def chosen(
        self, tuned: dict[str, Any], with_a_start: dict[str, Any], careful: dict[str, Any]
    ) -> dict[str, Any]:
        """Those of a solver's settings that suit this search."""
        options = tuned | (with_a_start if self.has_good_solution else {})
        return (options if self.tuned else {}) | (careful if self.settings.careful else {})

    def set_options(
        self, solver: str, ours: dict[str, Any], set_option: Callable[[str, Any], Any]
    ) -> None:
        """Set our options, overridden by the user's."""
        for name, value in (ours | self.settings.options).items():
            try:
                set_option(name, value)
            except Exception as error:  # Each solver has its own ways to refuse.
                raise ValueError(f"{solver} does not take the option {name}={value!r}.") from error

    @contextmanager
    def inside_solver(self, mute: int | None = None) -> Iterator[None]:
        """Time the solver, and then raise what a callback could not.

        Without `tee`, what the solver prints to the file descriptor `mute` goes nowhere.
        """
        started = time.perf_counter()
        with muted(None if self.settings.tee else mute) as self.aloud:
            yield
        self.solver_seconds += time.perf_counter() - started
        if self._error is not None:
            raise self._error

    @contextmanager
    def inside_callback(self) -> Iterator[None]:
        """Keep an error for later: a solver would swallow it, or fail without a reason."""
        with self._lock, self.aloud():
            started = time.perf_counter()
            try:
                yield
            except BaseException as error:
                self._error = self._error or error
            self.solver_seconds -= time.perf_counter() - started


class SizeLimit(ValueError):
    """A solver's licence refuses the program."""


def size_limit_error(solver: str, program: Program) -> SizeLimit:
    rows, columns = program.matrix.shape
    return SizeLimit(
        f"The model has {rows:,} rows and {columns:,} columns, over the size limit of the free "
        f"{solver} licence. Use solver='scip', which has no limit, or a full licence."
    )
