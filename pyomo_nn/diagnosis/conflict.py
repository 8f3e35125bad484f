"""Why is it infeasible? A deletion filter, which drops groups of items and halves them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, Integers, Reals, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct

from pyomo_nn._blocks import blocks_around, blocks_in_use, is_in_a_network, networks_among
from pyomo_nn._pyomo import deactivate_without_fixing
from pyomo_nn.comparison.methods import Twins
from pyomo_nn.diagnosis.parts import disjuncts_of, indicators, rules_of, variables_of
from pyomo_nn.diagnosis.results import SIDES, Bound, Named
from pyomo_nn.diagnosis.trials import Clock, Trial, has_solution
from pyomo_nn.expressions.linear import bounds_of
from pyomo_nn.programs.tolerances import NEGLIGIBLE

_FREE = (-math.inf, math.inf)


def crossed_bounds(model: BlockData) -> list[Bound]:
    """A conflict that needs no row, and that a solver misses if no row has the variable."""
    for variable in model.component_data_objects(Var, True, descend_into=(Block, Disjunct)):
        lower, upper = bounds_of(variable)
        if variable.is_integer() and math.isfinite(lower):
            lower = math.ceil(lower - NEGLIGIBLE)
            upper += NEGLIGIBLE
        is_crossed = lower - upper > NEGLIGIBLE * abs(upper) and not variable.fixed
        if is_crossed and not is_in_a_network(variable):
            ends = zip(SIDES, bounds_of(variable), _of_its_kind(variable), strict=True)
            return [Bound(variable, side) for side, end, given in ends if end != given]
    return []


def find_conflict(model: BlockData, solver: str, clock: Clock) -> tuple[Named, list[Any]]:
    """Of a model that is proven infeasible. Also returns the items that may not be needed."""
    parts = _Parts(model)

    def holds(items: list[Any], solves: int) -> bool | None:
        with clock.attempt():
            trial = Trial(model, clock, lambda _, twins: parts.keep(items, twins))
            return has_solution(trial.maximize(0, solver, clock.one_of(solves)))
        return None

    def filtered(kept: list[Any], candidates: list[Any]) -> tuple[list[Any], list[Any]]:
        """An item goes only on proof that the rest cannot hold, so it may stop at any time."""
        doubts, groups = [], [candidates] if candidates else []
        while groups:
            group = groups.pop()
            dropped = set(map(id, group))
            rest = [item for item in kept if id(item) not in dropped]
            if (answer := holds(rest, len(candidates))) is False:
                kept = rest
            elif len(group) > 1 and clock.left():
                groups += [group[len(group) // 2 :], group[: len(group) // 2]]
            elif answer is None or len(group) > 1:
                doubts += group
        return kept, doubts

    # Rules first: bounds keep those solves easy, and a rule needed with all is needed with fewer.
    kept, doubts = filtered(parts.rules + parts.bounds, parts.rules)
    rules = [item for item in kept if not isinstance(item, Bound)]
    bounds = parts.bounds_in(rules)
    kept, more = filtered(rules + bounds, bounds)
    kept, doubts = filtered(kept, doubts + more)  # Those get the time that is left.
    return Named(kept), doubts


class _Parts:
    """A network comes with the bounds of its inputs, since it cannot be written without them."""

    def __init__(self, model: BlockData) -> None:
        self.rules = rules_of(model)
        self._disjuncts = disjuncts_of(self.rules)
        self._given = ComponentMap(
            (variable, tuple(box))
            for network in networks_among(blocks_in_use(model))
            for values in network._embedding.values
            for variable, box in zip(values.variables.values(), values.box.tolist(), strict=True)
        )
        self.bounds = self.bounds_in(self.rules)

    def bounds_in(self, rules: list[Any]) -> list[Bound]:
        return list(dict.fromkeys(b for v in _all_variables(rules) for b in self._bounds_of(v)))

    def _bounds_of(self, variable: Any) -> Iterator[Bound]:
        block, switch = variable.parent_block(), variable
        if block.ctype is Disjunct and variable in indicators(block):
            # Being deactivated, and so off, is part of a disjunct's disjunction.
            switch, variable = (
                block.indicator_var if block.active else None,
                block.binary_indicator_var,
            )
        if switch is not None and switch.fixed:
            yield Bound(switch, "fixed")
        if variable.ctype is Var and (variable in self._given or not is_in_a_network(variable)):
            given = self._given.get(variable, _of_its_kind(variable))
            ends = zip(SIDES, (-1, 1), bounds_of(variable), given, strict=True)
            yield from (Bound(variable, side) for side, s, end, far in ends if s * end < s * far)

    def keep(self, items: list[Any], twins: Twins) -> None:
        """Take all else out of a copy."""
        rules = [item for item in items if not isinstance(item, Bound)]
        kept = ComponentSet(rules)
        for rule in self.rules:
            if rule not in kept:
                twins[id(rule)].deactivate()
                for barred in (d for d in getattr(rule, "disjuncts", ()) if not d.active):
                    twins[id(barred)].indicator_var.unfix()
        for disjunct in self._disjuncts - disjuncts_of(rules):
            deactivate_without_fixing(twins[id(disjunct)])

        blocks = [each for each in (*rules, *disjuncts_of(rules)) if isinstance(each, BlockData)]
        networks = ComponentSet(n for b in blocks for n in networks_among(blocks_in_use(b)))
        inputs = ComponentSet(v for n in networks for x in n.inputs for v in identify_variables(x))
        given = ComponentMap()  # what is left of a variable's bounds without the user's
        for variable, box in self._given.items():
            if any(block in networks for block in blocks_around(variable)):
                given[variable] = box
            elif variable not in inputs:
                for side in set(SIDES) - {bound.side for bound in self._bounds_of(variable)}:
                    _move(twins[id(variable)], side, _FREE)
        for bound in set(self.bounds) - {item for item in items if isinstance(item, Bound)}:
            variable = bound.variable
            if bound.side == "fixed":
                twins[id(variable)].unfix()
            elif variable not in inputs:
                _move(twins[id(variable)], bound.side, given.get(variable, _of_its_kind(variable)))
        for network in networks:  # The rows that implied these may be gone.
            for variable, box in network._given.implied.items():
                twins[id(variable)].bounds = box


def _all_variables(rules: list[Any]) -> list[Any]:
    return [*variables_of(rules), *(each.indicator_var for each in disjuncts_of(rules))]


def _of_its_kind(variable: Any) -> tuple[float, float]:
    """Being binary is no bound that a modeller would drop, unlike being non-negative."""
    return (0, 1) if variable.is_binary() else _FREE


def _move(variable: Any, side: str, to: tuple[float, float]) -> None:
    ends = list(bounds_of(variable))
    ends[SIDES.index(side)] = to[SIDES.index(side)]
    if not variable.is_binary():
        variable.domain = Integers if variable.is_integer() else Reals
    variable.bounds = ends
