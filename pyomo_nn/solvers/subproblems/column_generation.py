"""Column generation: prices for the linking rows, and a cut on the hull of each block."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

from pyomo_nn._arrays import Floats
from pyomo_nn._work import Work
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.side_by_side import side_by_side
from pyomo_nn.solvers.problems.blocks import Blocks
from pyomo_nn.solvers.subproblems.master import BlockCut, Inner, Linking, Outer
from pyomo_nn.solvers.subproblems.pieces import Chosen
from pyomo_nn.solvers.subproblems.pricing import Pricing

_PATIENCE = 3.0  # seconds of work in which the two masters have to come closer by a third
_WORTH_A_COLUMN = 0.02  # of what is between them: LPs that gain less leave it to the MIP
_PENALTY_STEPS = 6


class ColumnGeneration:
    """For a block with the solutions X, and any prices α:

        α·x  ≤  max over X of α·x.

    One such cut for each block, at the best prices, gives the Dantzig–Wolfe bound (Chen, Günlük
    and Lodi, *Recovering Dantzig–Wolfe bounds by cutting planes*, Operations Research). The inner
    master chooses α. The right-hand side is a solver's dual bound, so it holds if that stops early.
    """

    def __init__(self, blocks: Blocks, linking: Linking, settings: Settings) -> None:
        self.linking, self._settings, self.bound = linking, settings, math.inf
        self._inner = Inner(linking, settings.deadline)
        self.outer = Outer(linking, settings.deadline)
        self._work, self._marked = Work(), math.inf
        firsts = (group[0] for group in linking.groups)
        self.pricings = [
            Pricing(blocks.alone(block), block.seen, settings) for block in firsts if self._goes_on
        ]
        self._given = [0] * len(self.pricings)  # how many columns of each the inner master has

    def run(self, start: Floats | None, aim: Callable[[float], float], floor: float) -> bool:
        """True if the bound is as good as it can get, within the gap that `aim` gives for it."""
        if len(self.pricings) < len(self.linking.groups):
            return False
        if start is not None:
            for group, pricing in zip(self.linking.groups, self.pricings, strict=True):
                for block in group:
                    pricing.add(start[block.columns])
        inner, penalty_steps = self._inner, 0
        while self._goes_on:
            enough = aim(self.bound if self.bound < math.inf else 0)
            self._price(gain=enough / (2 * len(self.pricings)))
            self._settings.progress.show("pricing", floor, self.bound)
            if self.bound <= floor or (self.bound - inner.value <= enough and not inner.misses):
                return True
            if (gap := self.bound - inner.value) < 2 * self._marked / 3:
                self._work, self._marked = Work(), gap
            if not self._pass_columns_on():
                if not inner.misses or (penalty_steps := penalty_steps + 1) > _PENALTY_STEPS:
                    return not inner.misses and self._goes_on
                inner.raise_penalty()
            if not self._new_prices(enough):
                break
        return False

    @cached_property
    def cuts(self) -> list[BlockCut]:
        """Once it has run: one for each group, which together give the bound."""
        return [self.outer.strongest(g) for g in range(len(self.pricings))]

    def pieces_above(self, target: float, most: int) -> Chosen | None:
        """All that a solution of this value can take. None if it gives up, as beyond `most`."""
        least, found = self.outer.least(self.cuts, target), dict[int, list[int] | None]()

        def enumerate_group(g: int) -> list[int] | None:
            if None not in found.values():
                left = most - sum(len(own or ()) for own in found.values())
                found[g] = self.pricings[g].pieces_above(self.cuts[g].prices, least[g], left)
            return found.get(g)

        jobs = [partial(enumerate_group, g) for g in range(len(self.pricings))]
        chosen = [own for own in side_by_side(jobs, self._settings.threads) if own is not None]
        return chosen if len(chosen) == len(jobs) else None

    @property
    def _goes_on(self) -> bool:
        return self._work.seconds < _PATIENCE and self._settings.remaining() > 0

    def _price(self, gain: float) -> None:
        def maximum(pricing: Pricing, prices: Floats) -> float:
            return pricing.maximum(prices, gain) if self._goes_on else math.inf

        every = self._inner.prices
        jobs = [partial(maximum, *pair) for pair in zip(self.pricings, every, strict=True)]
        for g, side in enumerate(side_by_side(jobs, self._settings.threads)):
            if side == -math.inf:
                self.bound = side
            elif side < math.inf:
                self.outer.add(BlockCut(g, every[g], side))
        self.bound = min(self.bound, self.outer.bound())

    def _new_prices(self, enough: float) -> bool:
        """The best for the pieces that are known. LPs find those columns far sooner than a MIP."""
        inner = self._inner
        while self._goes_on and all(self._given) and inner.solve():
            gain = max(enough, _WORTH_A_COLUMN * (self.bound - inner.value)) / len(self.pricings)
            for pricing, prices in zip(self.pricings, inner.prices, strict=True):
                pricing.on_known_pieces(prices, gain)
            if not self._pass_columns_on():
                return True
        return False

    def _pass_columns_on(self) -> bool:
        pairs = enumerate(zip(self.pricings, self._given, strict=True))
        new = [(g, x) for g, (pricing, given) in pairs for x in pricing.columns[given:]]
        self._given = [len(pricing.columns) for pricing in self.pricings]
        if new:
            self._inner.add(new)
        return bool(new)
