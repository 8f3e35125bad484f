"""Extend: put the Cayley embedding in place of big-M rows, where that moves the bound.

For a disjunction with no closed form, its few copies cost far less than rounds of cuts by LP.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.cayley_embedding import Extended, cayley_rows
from pyomo_nn.formulations.slabs import Slabs
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.steps.problem import Problem

_SAMPLE = 100  # disjunctions that are tried first
_GAIN = 0.01  # of the bound


@dataclass(frozen=True)
class Extension:
    """`problem` has further columns: copy j is the product of the two columns `factors[:, j]`."""

    problem: Problem
    factors: Indices

    def completed(self, point: Floats) -> Floats:
        return np.append(point, point[self.factors].prod(axis=0))


def extend(problem: Problem, settings: Settings) -> Extension:
    program, compiled = problem.program, problem.compiled
    unchanged = Extension(problem, np.zeros((2, 0), dtype=int))
    candidates = [k for k in range(len(compiled.parts)) if _is_candidate(problem, k)]
    if not candidates or problem.nonlinear.objective is not None:
        return unchanged
    relaxed = program.relaxation(settings.deadline).maximize(program.cost)
    if relaxed.status != "optimal":
        return unchanged
    fractional = program.integer & (abs(relaxed.point - np.round(relaxed.point)) > 1e-6)
    undecided = [k for k in candidates if fractional[compiled.columns[k]].any()]
    if not undecided:
        return unchanged
    sample = undecided[:: -(-len(undecided) // _SAMPLE)]
    embeddings = {k: _embedding(problem, k) for k in sample}
    trial = _with_embeddings(problem, embeddings).problem.program
    stronger = trial.relaxation(settings.deadline).maximize(trial.cost)
    gain = (relaxed.value - stronger.value) * len(undecided) / len(sample)
    if stronger.status != "optimal" or gain <= _GAIN * abs(relaxed.value):
        return unchanged
    for k in candidates:
        if k not in embeddings and settings.remaining():
            embeddings[k] = _embedding(problem, k)
    return _with_embeddings(problem, embeddings)


def _is_candidate(problem: Problem, k: int) -> bool:
    """The hull of sequencing rows is hardly any tighter, and a loose box would bring a huge M."""
    part, program, columns = problem.compiled.parts[k], problem.program, problem.compiled.columns[k]
    if not part.families or part.function or part.disjunction.nested:
        return False
    x = columns[: part.disjunction.domain.size]
    is_loose = (program.upper[x] - program.lower[x] > program.sizes[x]).any()
    return not is_loose and Slabs.of(part.disjunction) is None


def _embedding(problem: Problem, k: int) -> tuple[Extended, Floats, Floats]:
    """Over the present box. Also the bounds of the copies."""
    program, disjunction = problem.program, problem.compiled.parts[k].disjunction
    domain = disjunction.domain
    x = problem.compiled.columns[k][: domain.size]
    lower = np.maximum(program.lower[x], domain.lower)
    domain = replace(domain, lower=lower, upper=np.minimum(program.upper[x], domain.upper))
    extended = cayley_rows(replace(disjunction, domain=domain))
    return extended, *extended.copy_bounds(domain)


def _with_embeddings(
    problem: Problem, embeddings: dict[int, tuple[Extended, Floats, Floats]]
) -> Extension:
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
    kept = np.array([id(row) not in replaced for row in compiled.constraints], dtype=bool)
    larger: Program = program.only(kept, np.ones(len(program.cost), dtype=bool))
    larger = larger.with_columns(np.concatenate(lower), np.concatenate(upper))
    larger = larger.with_rows(matrix, np.where(equal, 0, -np.inf), np.zeros(len(equal)))
    compiled = replace(compiled, constraints=[], defined=compiled.defined[kept])
    return Extension(
        replace(problem, compiled=compiled).with_program(larger), np.concatenate(factors, axis=1)
    )
