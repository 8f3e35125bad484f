"""Decides a question with few free inputs by halving its box until bounds refute every cell.

The excess of a linear bound falls with the square of a cell's width, but the cells of one width
grow in number with the power of the dimension. So splitting goes on only while it is seen to pay.
"""

from __future__ import annotations

import itertools
import time
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._progress import progress
from pyomo_nn.network.as_relus import count_relus, fits_densely
from pyomo_nn.network.extend import prepend
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine
from pyomo_nn.verification.clock import Clock
from pyomo_nn.verification.frontier import Frontier
from pyomo_nn.verification.margins import Batch, Margins
from pyomo_nn.verification.search import GradientSearch
from pyomo_nn.verification.units import Restated

# Only a cap on wasted work: below it, the reviews end a splitting that does not pay.
MAX_INPUTS = 20
BATCH_ENTRIES = 4_000_000  # numbers in an array for one batch of cells
MIN_BATCH, MAX_BATCH = 4, 128
# A forward pass costs a hundredth of a cell's bounds, or less.
SAMPLES_PER_CELL = 4
FIRST_REVIEW, TRIAL = 256, 4096  # cells
TIME_SHARE = 0.8  # of the time left; the rest is for the LPs and the MIP
# A point within rounding of a counterexample rules out a proof, but a true one may be close by.
NEAR_MISSES = 10


def split(unit: Restated, search: GradientSearch, clock: Clock) -> tuple[Floats | None, Mask]:
    """A confirmed counterexample if one turns up, and the clauses that are not refuted.

    `unit` restates the network of `search`.
    """
    question = search.question
    free = np.flatnonzero(question.lower < question.upper)
    if not 0 < len(free) <= MAX_INPUTS or _is_too_large(unit.net, question.clauses):
        return None, np.ones(len(question.clauses), dtype=bool)
    splitter = _Splitter(unit, search, free)
    return splitter.run(clock), splitter.frontier.clauses


def _is_too_large(net: Network, clauses: Indices) -> bool:
    """Cells are bounded in dense form, which fits up to about 4,000 plain ReLUs."""
    width = net.input_size + count_relus(net)
    return not fits_densely(net) or width * clauses.size * MIN_BATCH > BATCH_ENTRIES


class _Review(NamedTuple):
    """The state of the frontier, each time that the number of cells examined has doubled."""

    bound: float
    waiting: int


class _Splitter:
    def __init__(self, unit: Restated, search: GradientSearch, free: Indices) -> None:
        self.unit, self.search, clauses = unit, search, search.question.clauses
        fixed = unit.bounds[INPUT].lower.copy()
        fixed[free] = 0
        self.all_inputs = Affine(sparse.eye_array(len(fixed), format="csr")[:, free], fixed)
        lower, upper = np.array(unit.bounds[INPUT])[:, free, None]
        reach = np.maximum(abs(lower), abs(upper)).ravel()
        self.margins = Margins(prepend(self.all_inputs, unit.net), clauses, reach)
        neurons = self.margins.net.size
        unknown = np.full((neurons, 1), np.inf)
        self.box = Batch(lower, upper, -unknown, unknown, np.ones((len(clauses), 1), dtype=bool))
        self.frontier = Frontier(len(free), neurons, len(clauses))
        widest = max((weights.shape[1] for _, _, weights in self.margins.net.layers), default=0)
        entries = (1 + len(free) + neurons) * (widest + len(free) + clauses.size)
        self.at_once = int(np.clip(BATCH_ENTRIES // entries, MIN_BATCH, MAX_BATCH))
        # The best point of each batch, to climb from.
        self.leads = deque[Floats](maxlen=search.starts)

    def run(self, clock: Clock) -> Floats | None:
        cells, deadline = self.box, clock.share(TIME_SHARE)
        examined, near_misses, reviews = 0, 0, list[_Review]()
        for _ in progress(itertools.count(), "splitting the box"):
            clock.check()
            examined += cells.lower.shape[1]
            best = self._examine(cells, clock)
            if not len(self.frontier):
                return None
            if best >= 0:
                if (point := self._climb(clock)) is not None:
                    return point
                near_misses += 1
            if examined >= FIRST_REVIEW << len(reviews):
                if (point := self._climb(clock)) is not None:
                    return point
                reviews.append(_Review(self.frontier.bound, len(self.frontier)))
                if not self._is_paying(examined, reviews):
                    return None
            is_full = self.frontier.room < self.at_once
            if is_full or near_misses > NEAR_MISSES or time.monotonic() > deadline:
                break
            cells = self.frontier.halves(self.at_once // 2)
        return self._climb(clock)

    def _examine(self, cells: Batch, clock: Clock) -> float:
        """Put what is left of the cells on the frontier; return the best margin at some points."""
        found = self.margins.examine(cells, clock)
        count, lower, upper = len(found.bound), self.box.lower.T, self.box.upper.T
        # Half of these coordinates lie on the box's faces, where a network often has its extremes.
        shares = self.search.rng.uniform(-0.5, 1.5, (1 + SAMPLES_PER_CELL * count, lower.size))
        samples = np.clip(lower + shares * (upper - lower), lower, upper)
        centres = (found.cells.lower + found.cells.upper) / 2
        points = np.vstack([found.corner.T, centres.T, samples])
        margins = self.margins.at(points)
        self.frontier.add(found, np.maximum(margins[:count], margins[count : 2 * count]))
        self.leads.append(points[margins.argmax()].copy())
        return float(margins.max())

    def _climb(self, clock: Clock) -> Floats | None:
        points = self.unit.original(self.all_inputs.forward(np.array(self.leads)))
        return self.search.climb(points, clock.deadline, stride=0.02)

    def _is_paying(self, examined: int, reviews: list[_Review]) -> bool:
        # A MIP over few unstable neurons is quick, however many inputs there are.
        unstable = ((self.box.low < 0) & (self.box.high > 0)).sum()
        if np.log2(examined / FIRST_REVIEW) > unstable / 6:
            return False
        if examined < TRIAL:
            return True
        # Four times the work must lower the bound by a third, or else refute cells ever faster.
        before, now = reviews[-3], reviews[-1]
        closing = now.waiting < 3.3 * before.waiting and not self.frontier.is_crowded
        return closing or now.bound < before.bound * 2 / 3
