"""Which M is bad? gdp.bigm relaxes a row g(x) ≤ b to

    g(x) − b ≤ M k,   k = how many of its disjunct and those around it are off.

So the smallest valid M is the maximum of (g(x) − b) / k over the GDP's solutions with k ≥ 1.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.core import Block, Constraint, LogicalConstraint, Objective, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import (
    active_in,
    blocks_around,
    disjuncts_around,
    is_in_a_network,
    networks_among,
)
from pyomo_nn.diagnosis.parts import indicators, rules_of, variables_of
from pyomo_nn.diagnosis.results import SIDES, BigM, Bound, Tightening
from pyomo_nn.diagnosis.trials import Clock, Trial, fixed
from pyomo_nn.expressions.intervals import NON_NEGATIVE, Box, Empty, Formula, domain_of
from pyomo_nn.expressions.linear import NotLinear, Reader, interval, present_range
from pyomo_nn.programs.tolerances import FEASIBLE, NEGLIGIBLE
from pyomo_nn.teaching.submodel import with_contents
from pyomo_nn.transformations.reading.given_big_m import given_big_m

_FAR = 1e12  # stands in for a missing bound when bounds are weighed, and outweighs the others
_COUNTS = re.compile(r"(atleast|atmost|exactly)\(")  # Pyomo turns these into disjunctions.
_CLOSE = 1000  # tolerances: a solution that leans on several rows can gain tens of them
_WORTH = 0.1  # of an M: a bound that takes off less is not worth an edit


class Side:
    """One side of a row in `chain[0]`, which is nested in the rest of the chain."""

    def __init__(self, row: ConstraintData, sign: int, chain: list[DisjunctData], given: Any):
        self.row, self.sign, self.chain = row, sign, chain
        self.limit = float(row.ub if sign > 0 else row.lb)
        reader = Reader(fixed_are_constant=True)
        self._formula = Formula(row.body, reader)
        self._terms: dict[int, float] | None = None
        with suppress(NotLinear):
            self._terms = reader.linear(row.body).terms
        self.variables = reader.variables
        box = dict(enumerate(map(present_range, self.variables)))
        self._box = {j: (max(low, -_FAR), min(high, _FAR)) for j, (low, high) in box.items()}

        enough = self._excess(box)
        enough = max(enough, enough / len(chain))
        if given is None:
            in_use = math.inf
            with suppress(PyomoException, ArithmeticError):
                ends = ExpressionBoundsVisitor().walk_expression(row.body)
                in_use = sign * (ends[sign > 0] - self.limit)
        elif math.isnan(in_use := float(value(given))):
            raise ValueError(f"The M of constraint '{row.name}' is not a number.")
        self._is_defined = self._is_defined_on(box)
        enough = enough if self._is_defined else math.inf
        too_small = False if in_use + NEGLIGIBLE * abs(in_use) >= enough else None
        self.result = BigM(row, SIDES[sign > 0], in_use, enough, self._deciding(), too_small)

    def _is_defined_on(self, box: Box) -> bool:
        """No M saves a solution at which the row is undefined, and no solve of ours finds one."""
        with suppress(Empty):
            ranges = self._formula.ranges(box)
            for _, name, arguments, _, is_partial, _ in self._formula.steps:
                if name in ("quotient", "power", "log", "log10"):
                    low, high = ranges[arguments[name == "quotient"]]
                    if low <= 0 <= high and (name != "power" or ranges[arguments[1]][0] < 0):
                        return False
                least, most = NON_NEGATIVE if name == "power" else domain_of(name)
                if is_partial and not least <= min(x := ranges[arguments[0]]) <= max(x) <= most:
                    return False
            return True
        return False

    def _excess(self, box: Box) -> float:
        with suppress(Empty):
            ends = self._formula.ranges(box)[self._formula.root]
            return self.sign * (ends[self.sign > 0] - self.limit)
        return math.inf

    def _fall(self, j: int, upper: int, to: float) -> float:
        """What the interval estimate loses when one end of variable j moves there."""
        low, high = self._box[j]
        if self._terms is not None:
            return max(self.sign * self._terms.get(j, 0) * ((low, high)[upper] - to), 0)
        moved = self._box | {j: (low, to) if upper else (to, high)}
        fall = self._excess(self._box) - self._excess(moved)
        return fall if fall > 0 else 0

    def _deciding(self) -> Bound | None:
        """The bound that adds most to the estimate, counted from zero; else from the middle."""
        weights = {
            Bound(self.variables[j], SIDES[upper]): (
                self._fall(j, upper, min(max(low, 0), high)),
                self._fall(j, upper, (low + high) / 2),
            )
            for j, (low, high) in self._box.items()
            for upper in (0, 1)
        }
        return max((b for b in weights if any(weights[b])), key=weights.__getitem__, default=None)

    def gain(self, bound: Bound, to: float) -> float:
        """What the estimate loses when the bound moves there, if that is worth an edit."""
        j = next(j for j, variable in enumerate(self.variables) if variable is bound.variable)
        fall = self._fall(j, SIDES.index(bound.side), to)
        return fall if fall >= _WORTH * abs(self._excess(self._box)) else 0

    def measure(self, trial: Trial, named: ComponentSet, solver: str, clock: Clock) -> None:
        result, bounds, exact = self.result, [-math.inf], True
        excess = self.sign * (trial[self.row].body - self.limit)
        for pattern in self._patterns(named):
            with fixed([trial[each].binary_indicator_var for each in self.chain], pattern):
                found = trial.maximize(excess / pattern.count(0), solver, clock)
                reached = math.inf if found.status == "unbounded" else found.objective
                # What is within the solver's tolerances of M proves nothing against it.
                noise = FEASIBLE * abs(result.in_use) + found.resolution
                if reached is not None and noise < reached - result.in_use < _CLOSE * noise:
                    reached = trial.polish(solver, clock)
                    exact &= reached is not None
            exact &= found.status in ("optimal", "infeasible", "unbounded")
            bound = reached if found.status == "optimal" and reached else found.bound
            bounds.append(bound if abs(bound) > found.resolution else 0.0)
            if reached is not None and reached - result.in_use > noise:
                result.too_small = True
                if reached < math.inf:
                    result.cuts_off = {v.name: trial[v].value for v in self.variables}
        if not self._is_defined:
            reason = f"'{self.row.name}' is undefined in part of its variables' range."
            clock.failures[reason] = None
            return
        result.smallest, result.exact = min(result.smallest, max(bounds)), exact
        if result.too_small is None and (exact or result.smallest <= result.in_use):
            result.too_small = False

    def _patterns(self, named: ComponentSet) -> Iterator[tuple[int, ...]]:
        """Inside a disjunct that is off, an indicator that nothing else decides can be off too."""
        for pattern in itertools.product((0, 1), repeat=len(self.chain)):
            is_possible = 0 in pattern
            for depth, (on, disjunct) in enumerate(zip(pattern, self.chain, strict=True)):
                if disjunct.binary_indicator_var.fixed:
                    is_possible &= on == round(disjunct.binary_indicator_var.value)
                elif on and 0 in pattern[depth:]:
                    is_possible &= any(v in named for v in indicators(disjunct))
            if is_possible:
                yield pattern


def sides_in(
    block: BlockData, given: Mapping[Any, Any] | None, around: tuple[DisjunctData, ...] = ()
) -> Iterator[Side]:
    """A network's rows count only where they get an M of the user's."""
    for disjunction in active_in(block, Disjunction):
        networks = networks_among(blocks_around(disjunction))
        if any(network._stale_reason() for network in networks):  # It will get other rows.
            continue
        for disjunct in (each for each in disjunction.disjuncts if each.active):
            for row in active_in(disjunct, Constraint):
                for sign, limit in zip((-1, 1), interval(row.lb, row.ub), strict=True):
                    own = given_big_m(row, sign, given)
                    if math.isfinite(limit) and (own is not None or not networks):
                        yield Side(row, sign, [disjunct, *around], own)
            yield from sides_in(disjunct, given, (disjunct, *around))


def unmeasured(model: BlockData, given: Mapping[Any, Any] | None) -> Iterator[Any]:
    """Logic and inner disjunctions become rows that get a block's M too. It may be too small."""
    for part in with_contents(rules_of(model)):
        is_inner, needed = bool(disjuncts_around(part)), 0.0
        if part.ctype is Disjunction and is_inner:
            needed = 1
        elif part.ctype is LogicalConstraint and (is_inner or _COUNTS.search(str(part.expr))):
            needed = len(variables_of([part]))
        elif part.ctype is Block and part._stale_reason():
            needed = math.inf
        own = (given_big_m(part, sign, given) for sign in (-1, 1) if needed)
        if any(each is not None and value(each) < needed for each in own):
            yield part


def measure(sides: list[Side], model: BlockData, trial: Trial, solver: str, clock: Clock) -> None:
    named = variables_of(rules_of(model) + active_in(model, Objective))
    for done, side in enumerate(sides):
        if clock.left():
            side.measure(trial, named, solver, clock.one_of(len(sides) - done))


def worst_first(row: BigM) -> tuple[int, float]:
    """Too small, perhaps too small, missing, and then by the factor that the M is off by."""
    if row.too_small is False and row.in_use == math.inf:
        return 2, 0
    size = max(abs(row.in_use), abs(row.smallest))
    error = abs(row.in_use - row.smallest) / size if 0 < size < math.inf else bool(row.too_small)
    return {True: 0, None: 1, False: 3}[row.too_small], -round(min(error, 1), 9)


def tightenings(
    sides: list[Side], trial: Trial, solver: str, clock: Clock
) -> tuple[list[Tightening], int]:
    """How far each deciding bound can move in this trial. Also, for how many that is unknown."""
    decided, found, unknown = defaultdict(list), [], 0
    for side in sides:
        if (bound := side.result.bound) and not is_in_a_network(bound.variable):
            decided[bound].append(side)
    in_order = sorted(decided, key=lambda b: -sum(s.result.in_use for s in decided[b]))
    for done, bound in enumerate(in_order):
        sign, share = 1 if bound.side == "upper" else -1, clock.one_of(len(decided) - done)
        reach = trial.maximize(sign * trial[bound.variable], solver, share)
        unknown += reach.status not in ("optimal", "unbounded")
        if math.isfinite(to := sign * reach.bound):
            to = to if abs(to) > reach.resolution else 0.0
            gains = [gain for side in decided[bound] if (gain := side.gain(bound, to))]
            found += [(sum(gains), Tightening(bound, to, len(gains)))] if gains else []
    return [each for _, each in sorted(found, key=lambda pair: -pair[0])], unknown
