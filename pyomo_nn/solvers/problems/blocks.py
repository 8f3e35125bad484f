"""Blocks: each predictor, with the columns and rows that belong to it alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nn._arrays import Indices, Mask
from pyomo_nn.programs.scaling import by_row, row_numbers
from pyomo_nn.solvers.problems.problem import Problem

SHARED = -1
_UNCLAIMED = -2


@dataclass(frozen=True, eq=False)
class Block:
    """Some `rows`, the `columns` that they mention, and the numbers of the `graphs` among them.

    The rest of the problem sees only the columns at the places `seen`.
    """

    rows: Indices
    columns: Indices
    graphs: list[int]
    seen: Indices

    @property
    def interface(self) -> Indices:
        return self.columns[self.seen]


class Blocks:
    """Column j belongs to block `owner[j]`, or is `SHARED`. Rows of no one block are `linking`.

    A predictor claims the columns of its rows, then those of any row that touches only its block,
    and so on. What several claim at once is shared, and a block's rows may mention it.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, program = problem, problem.program
        (height, width), graphs = program.matrix.shape, problem.graphs
        self._varies = program.lower < program.upper
        pattern, owner = _with_seeds(problem, self._varies)
        owner = _merged(pattern, owner)
        while _claim(pattern, owner):
            pass
        of_row = _sole_owner(pattern, owner)
        self.count, self.owner = int(owner.max(initial=-1)) + 1, owner[:width].clip(SHARED)
        self._of_row, self._of_graph = of_row[:height], owner[width : width + len(graphs)]
        self.linking: Mask = self._of_row < 0

    def equal_ones(self) -> list[list[Block]]:
        """In groups, within which two blocks can swap their values in any solution."""
        program, groups = self._problem.program, defaultdict(list)
        links = sparse.csc_array(program.matrix[self.linking])
        is_seen = (np.diff(links.indptr) > 0) | (program.cost != 0) | (self.owner == SHARED)
        for k in range(self.count):
            rows, graphs = (np.flatnonzero(of == k) for of in (self._of_row, self._of_graph))
            own = (self._problem.graphs[g] for g in graphs.tolist())
            used = [
                program.matrix[rows].indices,
                *(np.append(g.columns, g.conditions) for g in own),
            ]
            columns = np.unique(np.concatenate(used)).astype(int)
            seen = np.flatnonzero((is_seen & self._varies)[columns])
            # A block that nothing sees still needs a solution.
            seen = seen if len(seen) else np.flatnonzero(self._varies[columns])[:1]
            if len(seen):
                block = Block(rows, columns, graphs.tolist(), seen)
                groups[self._fingerprint(block, links)].append(block)
        return list(groups.values())

    def alone(self, block: Block) -> Problem:
        """With no objective."""
        problem = self._problem
        rows, columns = (np.zeros(size, dtype=bool) for size in problem.program.matrix.shape)
        rows[block.rows] = columns[block.columns] = True
        place, own = block.columns.searchsorted, (problem.graphs[g] for g in block.graphs)
        graphs = [replace(g, columns=place(g.columns), conditions=place(g.conditions)) for g in own]
        return replace(problem.only(rows, columns).without_objective(), graphs=graphs)

    def _fingerprint(self, block: Block, links: sparse.csc_array) -> Hashable:
        program, columns = self._problem.program, block.columns
        is_own = self.owner[columns] != SHARED
        rows, linked = program.matrix[block.rows].sorted_indices(), links[:, columns[is_own]]
        arrays = [
            *(rows.indptr, columns.searchsorted(rows.indices), rows.data),
            *(linked.indptr, linked.indices, linked.data),
            *(side[block.rows] for side in (program.row_lower, program.row_upper)),
            *(each[columns] for each in (program.lower, program.upper, program.integer)),
            program.cost[columns] * is_own,
            np.where(is_own | ~self._varies[columns], -1, columns),
        ]
        for graph in (self._problem.graphs[g] for g in block.graphs):
            arrays += [graph.net.arguments, graph.net.outputs]
            arrays += [columns.searchsorted(graph.columns), columns.searchsorted(graph.conditions)]
        return tuple((array + 0).tobytes() for array in arrays)


def _with_seeds(problem: Problem, varies: Mask) -> tuple[sparse.csr_array, Indices]:
    """Where the rows have columns that vary, and the predictor whose hidden column each is.

    A graph counts as one more row, with one more column.
    """
    program, graphs = problem.program, problem.graphs
    rows = sparse.lil_array((len(graphs), len(varies)))
    for g, graph in enumerate(graphs):
        rows[g, np.append(graph.columns, graph.conditions)] = 1
    parts = [[program.magnitudes, None], [rows, sparse.eye_array(len(graphs))]]
    pattern = sparse.block_array(parts, format="csr")
    pattern.data *= np.append(varies, np.ones(len(graphs)))[pattern.indices]
    pattern.eliminate_zeros()
    owner = np.append(np.full(len(varies), _UNCLAIMED), np.arange(len(graphs)))
    is_free = varies & (rows.sum(axis=0) == 0)  # A graph may have a hidden neuron as an output.
    own = (predictor.hidden[is_free[predictor.hidden]] for predictor in problem.predictors)
    for k, hidden in enumerate(filter(len, own), start=len(graphs)):
        owner[hidden] = k
    return pattern, owner


def _merged(pattern: sparse.csr_array, owner: Indices) -> Indices:
    """Predictors that have most of their inputs and outputs in common make one block."""
    if (count := int(owner.max(initial=-1)) + 1) < 2:
        return owner
    columns, blocks = _wanted(pattern, owner)
    reads = sparse.csr_array((np.ones(len(columns)), (blocks, columns)), (count, len(owner)))
    common, sizes = (reads @ reads.T).tocoo(), np.diff(reads.indptr)
    common.data = 1.0 * (2 * common.data >= np.maximum(sizes[common.row], sizes[common.col]))
    common.eliminate_zeros()
    return np.where(owner >= 0, connected_components(common)[1][owner.clip(0)], owner)


def _claim(pattern: sparse.csr_array, owner: Indices) -> bool:
    """One round, in place. False if there was nothing left to claim."""
    columns, blocks = _wanted(pattern, owner)
    owner[columns] = np.where(np.bincount(columns)[columns] == 1, blocks, SHARED)
    return len(columns) > 0


def _wanted(pattern: sparse.csr_array, owner: Indices) -> tuple[Indices, Indices]:
    """Each unclaimed column in a row of a single block, with that block. No pair comes twice."""
    blocks = _sole_owner(pattern, owner)[row_numbers(pattern)]
    chosen = (blocks >= 0) & (owner[pattern.indices] == _UNCLAIMED)
    blocks, columns = np.divmod(
        np.unique((blocks * len(owner) + pattern.indices)[chosen]), len(owner)
    )
    return columns, blocks


def _sole_owner(pattern: sparse.csr_array, owner: Indices) -> Indices:
    """For each row, the block whose columns it mentions; -1 if there are none or several."""
    owners = 1.0 + owner[pattern.indices].clip(SHARED)
    last = by_row(np.maximum, pattern, owners)
    first = by_row(np.minimum, pattern, np.where(owners > 0, owners, np.inf))
    return np.where(first == last, last, 0).astype(int) - 1
