"""Extend: put the Cayley embedding in place of big-M rows.

For a disjunction with no closed form, its few copies cost far less than rounds of cuts by LP.
It pays in the tree even if the root bound stays, unless it more than doubles the matrix. Basic
steps with the rows around a disjunction do not: the larger LP costs what the better bound saves.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.cayley_embedding import Extended, cayley_rows
from pyomo_nn.formulations.slabs import Slabs
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem

_SAMPLE = 100  # disjunctions that are tried first
_GAIN = 0.01  # of the bound

Embeddings = dict[int, tuple[Extended, Floats, Floats]]  # by the number of the disjunction


class Extend(Step):
    """It adds columns: copy j is the product of the two columns `_factors[:, j]`."""

    name = "extend"

    def applies(self, problem: Problem) -> bool:
        # CPLEX and Gurobi are quick on their defaults, and a free licence has no room for copies.
        is_free = self.chain.solver in ("scip", "highs")
        return is_free and problem.kind is not None and self.chain.settings.uses("cuts")

    def apply(self, problem: Problem) -> Problem:
        self._width, self._factors = len(problem.program.cost), np.zeros((2, 0), dtype=int)
        if embeddings := _worthwhile_embeddings(problem, self.chain.settings):
            problem, self._factors = _with_embeddings(problem, embeddings)
        return problem.with_ordinary_parts(families=[])

    def forward(self, point: Floats) -> Floats:
        return np.append(point, point[self._factors].prod(axis=0))

    def back(self, point: Floats) -> Floats:
        return point[: self._width]


def _worthwhile_embeddings(problem: Problem, settings: Settings) -> Embeddings:
    program, compiled = problem.program, problem.compiled
    candidates = [k for k in range(len(compiled.parts)) if _is_candidate(problem, k)]
    if not candidates:
        return {}
    sample = candidates[:: math.ceil(len(candidates) / _SAMPLE)]
    embeddings = {k: _embedding(problem, k) for k in sample}
    trial = _with_embeddings(problem, embeddings)[0].program
    share = len(sample) / len(candidates)
    if trial.matrix.nnz - program.matrix.nnz > share * program.matrix.nnz:
        weak, strong = (p.relaxation(settings.deadline).maximize(p.cost) for p in (program, trial))
        solved = weak.status == strong.status == "optimal"
        if not solved or weak.value - strong.value <= share * _GAIN * abs(weak.value):
            return {}
    for k in candidates:
        if k not in embeddings and settings.remaining():
            embeddings[k] = _embedding(problem, k)
    return embeddings


def _is_candidate(problem: Problem, k: int) -> bool:
    """The hull of sequencing rows is hardly any tighter, and a weak box would bring a huge M."""
    part, program, columns = problem.compiled.parts[k], problem.program, problem.compiled.columns[k]
    if not part.families or part.function or part.disjunction.nested:
        return False
    x = columns[: part.disjunction.domain.size]
    is_weak = (program.upper[x] - program.lower[x] > program.sizes[x]).any()
    return not is_weak and Slabs.of(part.disjunction) is None


def _embedding(problem: Problem, k: int) -> tuple[Extended, Floats, Floats]:
    """Over the present box. Also the bounds of the copies."""
    program, disjunction = problem.program, problem.compiled.parts[k].disjunction
    domain = disjunction.domain
    x = problem.compiled.columns[k][: domain.size]
    lower = np.maximum(program.lower[x], domain.lower)
    domain = replace(domain, lower=lower, upper=np.minimum(program.upper[x], domain.upper))
    extended = cayley_rows(replace(disjunction, domain=domain))
    return extended, *extended.copy_bounds(domain)


def _with_embeddings(problem: Problem, embeddings: Embeddings) -> tuple[Problem, Indices]:
    program, compiled = problem.program, problem.compiled
    every, lower, upper = zip(*embeddings.values(), strict=True)
    width = len(program.cost)
    total, matrices, factors = width + sum(map(len, lower)), [], []
    for k, extended in zip(embeddings, every, strict=True):
        columns, matrix = compiled.columns[k], extended.matrix
        z = columns[compiled.parts[k].disjunction.domain.size :]
        places = np.append(columns, width + np.arange(len(extended.copy_of)))
        arrays = matrix.data, places[matrix.indices], matrix.indptr
        matrices.append(sparse.csr_array(arrays, (matrix.shape[0], total)))
        factors.append([columns[extended.copy_of], z[extended.copy_in]])
        width += len(extended.copy_of)
    matrix = sparse.vstack(matrices, format="csr")
    matrix.sum_duplicates()  # A disjunct's rows may mention an indicator.
    equal = np.concatenate([extended.equal for extended in every])

    replaced = {id(row) for k in embeddings for row in compiled.parts[k].big_m_rows}
    kept = np.ones(len(program.row_lower), dtype=bool)
    kept[: len(compiled.constraints)] = [id(row) not in replaced for row in compiled.constraints]
    larger = program.only(kept, np.ones(len(program.cost), dtype=bool))
    larger = larger.with_columns(np.concatenate(lower), np.concatenate(upper))
    larger = larger.with_rows(matrix, np.where(equal, 0, -np.inf), np.zeros(len(equal)))
    # The new rows have no constants, so they no longer tell the columns' sizes.
    sizes = np.append(program.sizes, np.concatenate(upper) - np.concatenate(lower))
    larger = replace(larger, known_sizes=sizes)
    compiled = replace(compiled, constraints=[], defined=compiled.defined[kept])
    return replace(problem, compiled=compiled).with_program(larger), np.concatenate(factors, axis=1)
