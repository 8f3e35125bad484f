"""Classify: tell ordinary GDP from networks, and which kind it is. Its later steps go by that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_nn.formulations.slabs import Slabs
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem


class Classify(Step):
    name = "classify"

    def applies(self, problem: Problem) -> bool:
        """Where most of our disjunctions are neither neurons nor nested."""
        parts = problem.compiled.parts
        is_ordinary = 2 * sum(part.is_ordinary for part in parts) > len(parts)
        return is_ordinary and not (problem.graphs or problem.stated)

    def apply(self, problem: Problem) -> Problem:
        return replace(problem.with_ordinary_parts(function=None), kind=kind_of(problem))


def kind_of(problem: Problem) -> str:
    """Whether most binaries say which of two things comes first, or pick a tree's leaf."""
    program, ordering, leaves = problem.program, 0, 0
    for part in problem.compiled.parts:
        slabs, count = Slabs.of(part.disjunction), len(part.disjunction.disjuncts)
        if slabs and not slabs.are_boxes:
            ordering += count
        elif not part.disjunction.domain.size and count > 2:
            leaves += count
    free = np.count_nonzero(program.integer & (program.lower < program.upper))
    # Each threshold of the trees comes with two more binaries.
    return "sequencing" if 2 * ordering >= free else "trees" if 4 * leaves >= free else "general"
