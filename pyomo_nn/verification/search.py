"""Looks for a counterexample by projected gradient ascent on the margins, from many starts."""

from __future__ import annotations

import time

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.extend import append
from pyomo_nn.network.gradient import gradient
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine
from pyomo_nn.verification.question import Question

STEPS = 40
LAST_STEP = 0.004  # as a share of the first
# Starts × operations in one forward pass: small networks get many starts, and large ones few.
WORK_PER_STEP = 4_000_000
MAX_STARTS = 400


class GradientSearch:
    """Keeps the best `point` so far, its `margin`, and each clause's best margin in `closest`.

    Steps are shares of the box, and slacks are shares of their `ranges`, so units do not matter.
    """

    def __init__(self, net: Network, question: Question, ranges: Floats, seed: int = 0) -> None:
        self.net, self.question = append(net, question.slacks), question
        self.ranges = np.where(ranges > 0, ranges, 1)
        self.rng = np.random.default_rng(seed)
        self.closest = np.full(len(question.clauses), -np.inf)
        self.point, self.margin = question.lower, -np.inf
        operations = question.clauses.size + sum(
            layer.weight.nnz if isinstance(layer, Affine) else 20 * layer.size
            for _, layer, _ in self.net._relu_steps("verify")
        )
        self.starts = int(np.clip(WORK_PER_STEP // operations, 4, MAX_STARTS))

    def explore(self, rounds: int, deadline: float) -> Floats | None:
        """A counterexample, if a few rounds from the centre and from random points find one."""
        lower, upper = self.question.lower, self.question.upper
        for number in range(rounds):
            starts = self.rng.uniform(lower, upper, (self.starts, len(lower)))
            if number == 0:
                starts[0] = (lower + upper) / 2
            found = self.climb(starts, deadline)
            if found is not None or time.monotonic() > deadline:
                return found
        return None

    def climb(self, points: Floats, deadline: float, stride: float = 0.25) -> Floats | None:
        """Move each point uphill, in steps that shrink from `stride` times the box's width."""
        question, samples = self.question, np.arange(len(points))
        points, aims = np.clip(points, question.lower, question.upper), None
        for step in stride * np.geomspace(1, LAST_STEP, STEPS):
            values = self.net._values(points)
            slacks = values[self.net._output] / self.ranges
            self._record(points, question.margins(slacks))
            if time.monotonic() > deadline:
                break
            if aims is None:
                # Each point pursues one clause, and the clauses that came closest go first.
                order = np.argsort(-self.closest, kind="stable")
                aims = question.clauses[np.resize(order, len(points))]
            tightest = aims[samples, slacks[samples[:, None], aims].argmin(axis=1)]
            seed = np.zeros_like(slacks)
            seed[samples, tightest] = 1
            uphill = np.sign(gradient(self.net, values, seed)) * (question.upper - question.lower)
            points = np.clip(points + step * uphill, question.lower, question.upper)
        return self._confirmed()

    def _record(self, points: Floats, margins: Floats) -> None:
        self.closest = np.fmax(self.closest, margins.max(axis=0))
        best = margins.max(axis=1).argmax()
        if margins[best].max() > self.margin:
            self.point, self.margin = points[best], margins[best].max()

    def _confirmed(self) -> Floats | None:
        """The best point if a forward pass confirms it, in float32 numbers if those do too."""
        lower, upper = self.question.lower, self.question.upper
        with np.errstate(over="ignore"):
            single = self.point.astype(np.float32)
        single = np.where(single < lower, np.nextafter(single, np.float32(np.inf)), single)
        single = np.where(single > upper, np.nextafter(single, np.float32(-np.inf)), single)
        for point in (np.clip(single.astype(float), lower, upper), self.point):
            if self.question.margins(self.net(point)).max() >= 0:
                return point
        return None
