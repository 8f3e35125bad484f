"""Disjunctive branch and bound as a textbook has it: best bound first, and nothing clever."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyomo.core import Block, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._blocks import unconditional_in
from pyomo_nn.comparison.methods import Method, copy_of
from pyomo_nn.solvers.relaxation import relax
from pyomo_nn.teaching.names import is_private, short_name

BRANCHED, OPTIMAL, SOLUTION = "branched on", "the optimum", "a solution"
PRUNED, INFEASIBLE, OPEN = "cannot beat the optimum", "infeasible", "not yet explored"

_WHOLE = 1e-5  # a value this near an integer is one; SCIP places it no better
_GAP = 1e-6  # of the best solution's value: a bound that is no further off is a tie

Limit = tuple[VarData, float | None, float | None]


@dataclass(eq=False)
class Node:
    """`label` is the decision that leads to it, and `bound` that of its relaxation."""

    label: str
    limits: list[Limit]
    bound: float
    values: dict[int, float]
    state: str = OPEN
    children: list[Node] = field(default_factory=list)


class BranchAndBound:
    """Searches a transformed copy of a model. The first of the `nodes` is the root."""

    def __init__(self, model: BlockData, method: Method, max_nodes: int) -> None:
        self._model, twins = copy_of(model)
        objectives = unconditional_in(self._model, Objective)
        if len(objectives) != 1:
            raise ValueError(f"a search needs one active Objective, not {len(objectives)}")
        self._sense, inside = int(objectives[0].sense), (Block, Disjunct)
        every = list(self._model.component_data_objects(Disjunction, True, descend_into=inside))
        if not every:
            raise GDP_Error("There is no active Disjunction. Pass the model untransformed.")
        self._names = {
            id(d.binary_indicator_var): short_name(d, [each])
            for each in every
            for d in each.disjuncts
        }
        # Only here is exactly one disjunct on. Other indicators are branched on one at a time.
        self._choices = [
            [d.binary_indicator_var for d in each.disjuncts if d.active]
            for each in unconditional_in(self._model, Disjunction)
            if each.xor
        ]
        method.apply_to(self._model, twins)
        variables = self._model.component_data_objects(Var, descend_into=inside)
        self._integers = sorted((v for v in variables if v.is_integer()), key=is_private)
        self.nodes: list[Node] = []
        self._run(max_nodes)

    def _run(self, max_nodes: int) -> None:
        def cost(node: Node) -> float:
            return self._sense * node.bound

        self._visit("root", [])
        while True:
            best = min((n for n in self.nodes if n.state == SOLUTION), key=cost, default=None)
            cutoff = math.inf if best is None else cost(best) - _GAP * abs(best.bound)
            waiting = [n for n in self.nodes if n.state == OPEN and cost(n) < cutoff]
            if not waiting:
                break
            node = min(waiting, key=cost)
            branches = self._branches(node.values)
            if len(self.nodes) + len(branches) > max_nodes:
                return
            node.state = BRANCHED
            node.children = [self._visit(label, [*node.limits, own]) for label, own in branches]
        for node in self.nodes:
            node.state = OPTIMAL if node is best else PRUNED if node.state == OPEN else node.state

    def _visit(self, label: str, limits: list[Limit]) -> Node:
        before = [(variable, variable.lower, variable.upper) for variable, _, _ in limits]
        for variable, lower, upper in limits:
            variable.bounds = (
                variable.lb if lower is None else lower,
                variable.ub if upper is None else upper,
            )
        relaxed = relax(self._model, nonlinear=True)
        for variable, *ends in before:
            variable.bounds = ends
        node = Node(label, limits, relaxed.bounds[-1], relaxed.values)
        if self._sense * node.bound == math.inf:
            node.state = INFEASIBLE
        elif not self._branches(node.values):  # An unfinished bound will do for branching.
            if not (node.values and relaxed.complete):
                raise ValueError(f"the relaxation at '{label}' is unbounded, or too hard to solve")
            node.state = SOLUTION
        self.nodes.append(node)
        return node

    def _branches(self, values: dict[int, float]) -> list[tuple[str, Limit]]:
        """On the least decided disjunction, else on a fractional integer; none at a solution."""

        def largest(choice: list[VarData]) -> float:
            return round(max(values.get(id(z), z.value or 0) for z in choice), 9)

        choice = min(self._choices, key=largest, default=None) if values else None
        if choice and largest(choice) < 1 - _WHOLE:
            free = [z for z in choice if not z.fixed]
            return [(self._names[id(z)], (z, 1, None)) for z in free]
        for variable in self._integers:
            value = values.get(id(variable), 0)
            if abs(value - round(value)) > _WHOLE:
                low, name = (
                    math.floor(value),
                    "new binary" if is_private(variable) else variable.name,
                )
                labels = f"{name} ≥ {low + 1}", f"{name} ≤ {low}"
                if disjunct := self._names.get(id(variable)):
                    labels = disjunct, f"not {disjunct}"
                return [(labels[0], (variable, low + 1, None)), (labels[1], (variable, None, low))]
        return []
