"""Decides a property by the cheapest means that will do: bounds, a search, splitting, the MIP."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_nn._arrays import Floats
from pyomo_nn._progress import progress
from pyomo_nn.network.bounds import Bounds, Domain, compute_bounds
from pyomo_nn.network.bounds.lp import Budget
from pyomo_nn.network.extend import append
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Nonlinear
from pyomo_nn.network.readers import load
from pyomo_nn.solvers.backends import SOLVERS, backend
from pyomo_nn.verification.clock import Clock, OutOfTime
from pyomo_nn.verification.mip import TOLERANCE, MarginProblem
from pyomo_nn.verification.question import Question, robustness
from pyomo_nn.verification.search import GradientSearch
from pyomo_nn.verification.splitting import split
from pyomo_nn.verification.units import Restated, restate
from pyomo_nn.verification.vnnlib import read_vnnlib

# Rounds of search before the LPs, and again before the MIP.
QUICK_ROUNDS, PATIENT_ROUNDS = 2, 5
# Of the box. A solver's point is right only to its tolerances; a short climb makes up for them.
SHORT_STRIDE = 1e-3
# An "unsat" names the dearest step that it needed.
PROOFS = ("proved by bounds", "proved by splitting the box", "proved by the MIP")
BY_BOUNDS, BY_SPLITTING, BY_MIP = PROOFS


@dataclass(frozen=True, eq=False)
class Verdict:
    """`status` is "sat", "unsat", "timeout" or "unknown", and `reason` says why in a few words.

    With "sat", `counterexample` is an input that meets the property, and `outputs` is the forward
    pass that confirmed it. A MIP's "unsat" means that the property is missed by `tolerance`,
    as a share of each inequality's range.
    """

    status: str
    reason: str
    seconds: float
    counterexample: Floats | None = field(default=None, repr=False)
    outputs: Floats | None = field(default=None, repr=False)
    tolerance: float = TOLERANCE

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON data."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


def verify(
    network: Any,
    property: str | os.PathLike[str] | None = None,
    *,
    x: ArrayLike | None = None,
    label: int | None = None,
    radius: ArrayLike | None = None,
    clip: tuple[ArrayLike, ArrayLike] | None = None,
    target: int | None = None,
    time_limit: float | None = None,
    solver: str = "scip",
    drop_final_activation: bool = False,
) -> Verdict:
    """Is there an input that meets the assertions of the VNN-LIB file `property`?

    Without a file: is there an input within `radius` of `x` in every coordinate, and within
    `clip=(low, high)`, at which another class (or `target`) scores at least as high as `label`?
    So "unsat" means safe, or robust. `network` is anything that `load` takes, and `time_limit`
    is in seconds for the whole call, imports aside.

    >>> net = Network.from_layers([([[1, 0], [0, 1]], [0, 0], "relu")])
    >>> [verify(net, x=[3, 1], label=0, radius=r).status for r in (0.9, 1.1)]
    ['unsat', 'sat']
    """
    check_options(time_limit, solver)
    given = [value is not None for value in (x, label, radius, clip, target)]
    if any(given) if property is not None else not all(given[:3]):
        raise ValueError("give either a VNN-LIB property, or an input x, a label and a radius")
    net, clock = _start(network, solver, time_limit, drop_final_activation)
    _refuse_nonlinear(net, network)
    try:
        if property is not None:
            questions = read_vnnlib(Path(property), net.input_size, net.output_size, clock)
        else:
            assert x is not None and label is not None and radius is not None
            questions = [robustness(net, x, label, radius, clip, target)]
        status, reason, point = _Verifier(net, solver, clock).decide(questions)
    except OutOfTime:
        status, reason, point = "timeout", "the time limit was reached", None
    outputs = None if point is None else net(point)
    return Verdict(status, reason, clock.seconds, point, outputs)


def check_options(time_limit: float | None, solver: str) -> None:
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"the time limit must be a positive number of seconds, not {time_limit}")
    if solver not in SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; use one of {', '.join(SOLVERS)}")


def _refuse_nonlinear(net: Network, source: Any) -> None:
    """Before the work begins, as every proof here rests on linear pieces."""
    try:
        net._relu_steps("verify")
    except ValueError as error:
        logits = load(source, drop_final_activation=True)
        if any(isinstance(layer, Nonlinear) for _, layer, _ in logits._steps()):
            advice = "to bound its outputs, optimise over a NetworkBlock with pyomo_nn.solve"
        else:
            advice = (
                "to verify the logits before that last step, pass drop_final_activation=True "
                "(--drop-final-activation on the command line)"
            )
        raise ValueError(f"{error}; {advice}") from None


def _start(
    network: Any, solver: str, time_limit: float | None, drop: bool
) -> tuple[Network, Clock]:
    """Load the network and start the clock. Imports can take seconds, and come before it."""
    backend(solver)
    if not isinstance(network, str | os.PathLike):
        # Converting a framework's model is mostly imports too.
        return load(network, drop_final_activation=drop), Clock(time_limit)
    for reader in ("onnx_file", "onnx_model"):
        import_module(f"pyomo_nn.network.readers.{reader}")
    clock = Clock(time_limit)
    return load(network, drop_final_activation=drop), clock


class _Verifier:
    def __init__(self, net: Network, solver: str, clock: Clock) -> None:
        self.net, self.solver, self.clock = net, solver, clock
        self.proof = BY_BOUNDS
        self.doubt: str | None = None

    def decide(self, questions: list[Question]) -> tuple[str, str, Floats | None]:
        # Every box gets the cheap treatment before any gets the dear one.
        undecided = []
        for question in progress(questions, "bounds and search"):
            if (search := self._unrefuted(question)) is not None:
                if (point := search.explore(QUICK_ROUNDS, self.clock.share(0.2))) is not None:
                    return "sat", "found by gradient search", point
                undecided.append(search)
        for search in sorted(undecided, key=lambda search: -search.margin):
            if (found := self._decide_box(search)) is not None:
                return "sat", *found
        return ("unknown", self.doubt, None) if self.doubt else ("unsat", self.proof, None)

    def _bounds(self, net: Network, lower: Floats, upper: Floats, method: str) -> Bounds:
        self.clock.check()
        # A proof must close the whole tree, so bounds earn more effort here than in a model.
        budget = Budget(np.inf, max_nonzeros=1e6, min_gain=0.002) if method == "auto" else None
        return compute_bounds(net, Domain(lower, upper), method, self.clock.share(0.5), budget)

    def _unrefuted(self, question: Question) -> GradientSearch | None:
        """A search among the clauses that linear bounds leave. Those work alike in any units."""
        question = question.keeping(np.arange(len(question.clauses)))
        net = append(self.net, question.slacks)
        slacks = self._bounds(net, question.lower, question.upper, "linear")[net._output]
        possible = np.flatnonzero(question.margins(slacks.upper) >= 0)
        if not len(possible):
            return None
        ranges = slacks.reach[np.unique(question.clauses[possible])]
        return GradientSearch(self.net, question.keeping(possible), ranges)

    def _decide_box(self, search: GradientSearch) -> tuple[str, Floats] | None:
        """A counterexample and how it was found; or else every clause is refuted or in doubt."""
        question = search.question
        unit = restate(
            search.net, self._bounds(search.net, question.lower, question.upper, "linear")
        )
        point, possible = split(unit, search, self.clock)
        if point is not None:
            return "found by splitting the box", point
        if not possible.any():
            self.proof = max(self.proof, BY_SPLITTING, key=PROOFS.index)
            return None
        bounds = self._bounds(unit.net, *unit.bounds[INPUT], "auto")
        possible &= question.margins(bounds[unit.net._output].upper) >= 0
        if not possible.any():
            return None
        if (point := search.explore(PATIENT_ROUNDS, self.clock.share(0.05))) is not None:
            return "found by gradient search", point
        self.clock.check()
        problem = MarginProblem(unit.net, bounds, self.solver, self.clock)
        self.proof = BY_MIP
        likeliest = [k for k in np.argsort(-search.closest, kind="stable") if possible[k]]
        for k in progress(likeliest, "MIP for each alternative"):
            if (point := self._solve(problem, unit, search, k)) is not None:
                return "found by the MIP", point
        return None

    def _solve(
        self, problem: MarginProblem, unit: Restated, search: GradientSearch, clause: int
    ) -> Floats | None:
        for early in (True, False):
            status, point = problem.maximize(search.question.clauses[clause], early)
            if status == "refuted":
                return None
            if point is not None:
                point = search.climb(unit.original(point)[None], self.clock.deadline, SHORT_STRIDE)
            if point is not None:
                return point
            if status == "time_limit":
                raise OutOfTime
            if status != "target":
                break
        self.doubt = (
            "the best margin is too near zero to confirm or refute"
            if status == "optimal"
            else f"the solver ended with status {status}"
        )
        return None
