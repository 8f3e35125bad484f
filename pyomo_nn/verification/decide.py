"""Decides a property by the cheapest means that will do: bounds, a search, then the MIP."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_nn._arrays import Floats
from pyomo_nn._progress import progress
from pyomo_nn.network.bounds import Bounds, Domain, compute_bounds
from pyomo_nn.network.bounds.lp import Budget
from pyomo_nn.network.extend import append
from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers import load
from pyomo_nn.solvers.backends import SOLVERS
from pyomo_nn.verification.mip import TOLERANCE, MarginProblem
from pyomo_nn.verification.question import Question, robustness
from pyomo_nn.verification.search import Search
from pyomo_nn.verification.vnnlib import read_vnnlib

# Rounds of search before the LPs, and again before the MIP.
QUICK_ROUNDS, PATIENT_ROUNDS = 2, 5


@dataclass(frozen=True, eq=False)
class Verdict:
    """`status` is "sat", "unsat", "timeout" or "unknown", and `reason` says why in a few words.

    With "sat", `counterexample` is an input that meets the property, and `outputs` is the forward
    pass that confirmed it. A MIP's "unsat" means that the property is missed by `tolerance`.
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
    is in seconds for the whole call.

    >>> net = Network.from_layers([([[1, 0], [0, 1]], [0, 0], "relu")])
    >>> [verify(net, x=[3, 1], label=0, radius=r).status for r in (0.9, 1.1)]
    ['unsat', 'sat']
    """
    start = time.monotonic()
    check_options(time_limit, solver)
    given = [value is not None for value in (x, label, radius, clip, target)]
    if any(given) if property is not None else not all(given[:3]):
        raise ValueError("give either a VNN-LIB property, or an input x, a label and a radius")
    net = load(network, drop_final_activation=drop_final_activation)
    if property is not None:
        questions = read_vnnlib(Path(property), net.input_size, net.output_size)
    else:
        assert x is not None and label is not None and radius is not None
        questions = [robustness(net, x, label, radius, clip, target)]
    deadline = start + (np.inf if time_limit is None else time_limit)
    status, reason, point = _Verifier(net, solver, deadline).decide(questions)
    outputs = None if point is None else net(point)
    return Verdict(status, reason, time.monotonic() - start, point, outputs)


def check_options(time_limit: float | None, solver: str) -> None:
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"the time limit must be a positive number of seconds, not {time_limit}")
    if solver not in SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; use one of {', '.join(SOLVERS)}")


class _Verifier:
    def __init__(self, net: Network, solver: str, deadline: float) -> None:
        self.net, self.solver, self.deadline = net, solver, deadline
        self.proof = "proved by bounds"
        self.doubt: str | None = None

    def decide(self, questions: list[Question]) -> tuple[str, str, Floats | None]:
        try:
            # Every box gets the cheap treatment before any gets the dear one.
            undecided = []
            for question in progress(questions, "bounds and search"):
                question = self._unrefuted(question, self._bounds(question, "linear"))
                if len(question.clauses):
                    search = Search(self.net, question)
                    if (point := search.explore(QUICK_ROUNDS, self._share(0.2))) is not None:
                        return "sat", "found by gradient search", point
                    undecided.append(search)
            for search in sorted(undecided, key=lambda search: -search.margin):
                if (found := self._settle(search)) is not None:
                    return "sat", *found
        except TimeoutError:
            return "timeout", "the time limit was reached", None
        return ("unknown", self.doubt, None) if self.doubt else ("unsat", self.proof, None)

    def _share(self, fraction: float) -> float:
        """The deadline for a step that may take this much of the remaining time."""
        now = time.monotonic()
        return now + fraction * (self.deadline - now)

    def _check_time(self) -> None:
        if time.monotonic() >= self.deadline:
            raise TimeoutError

    def _bounds(self, question: Question, method: str) -> Bounds:
        self._check_time()
        # A proof must close the whole tree, so bounds earn more effort here than in a model.
        budget = Budget(np.inf, max_nonzeros=1e6, min_gain=0.002) if method == "auto" else None
        net, box = append(self.net, question.slacks), Domain(question.lower, question.upper)
        return compute_bounds(net, box, method, self._share(0.5), budget)

    def _unrefuted(self, question: Question, bounds: Bounds) -> Question:
        slacks = bounds[append(self.net, question.slacks)._output]
        return question.keeping(np.flatnonzero(question.margins(slacks.upper) >= 0))

    def _settle(self, search: Search) -> tuple[str, Floats] | None:
        """A counterexample and how it was found; or else every clause is refuted or in doubt."""
        question = search.question
        bounds = self._bounds(question, "auto")
        possible = question.margins(bounds[search.net._output].upper) >= 0
        if not possible.any():
            return None
        if (point := search.explore(PATIENT_ROUNDS, self._share(0.05))) is not None:
            return "found by gradient search", point
        self._check_time()
        problem = MarginProblem(search.net, bounds, self.solver, self.deadline)
        self.proof = "proved by the MIP"
        likeliest = [k for k in np.argsort(-search.closest, kind="stable") if possible[k]]
        for k in progress(likeliest, "MIP for each alternative"):
            if (point := self._solve(problem, search, k)) is not None:
                return "found by the MIP", point
        return None

    def _solve(self, problem: MarginProblem, search: Search, clause: int) -> Floats | None:
        for early in (True, False):
            status, point = problem.maximize(search.question.clauses[clause], early)
            if status == "refuted":
                return None
            # The solver's point is right only to its tolerances; a short climb makes up for them.
            if point is not None:
                point = search.climb(point[None], self.deadline, stride=1e-3)
            if point is not None:
                return point
            if status == "time_limit":
                raise TimeoutError
            if status != "target":
                break
        self.doubt = (
            "the best margin is too near zero to confirm or refute"
            if status == "optimal"
            else f"the solver ended with status {status}"
        )
        return None
