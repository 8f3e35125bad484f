"""A sum of decision trees, as one layer of a network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.network import maps
from pyomo_nn.network.layers import Nonlinear
from pyomo_nn.programs.lp import EPSILON

LEAF = -1  # in place of a feature


@dataclass(frozen=True, eq=False)
class Trees(Nonlinear):
    """y = Σ values[the leaf that x reaches], over the trees. The nodes of all are numbered as one.

    Node n compares x[feature[n]] with its ascending cuts, `cuts[starts[n] : starts[n + 1]]`. Up to
    and including the first cut, x goes to `children[n, 0]`, and it changes child past each cut.
    So a threshold is one cut, and a set of categories has a cut on either side of each.

    A leaf of a linear tree also adds slopes[n] · x to the output `targets[n]`. `rounding` is the
    relative error with which the framework computes x, where the cuts cannot allow for it.

    A `strict` node tests x < threshold, so its threshold lies just above the cut, not below.
    """

    roots: Indices
    feature: Indices
    starts: Indices
    cuts: Floats
    children: Indices
    values: sparse.csr_array
    slopes: sparse.csr_array
    targets: Indices
    rounding: float = 0.0
    strict: Mask | bool = False

    description = "trees"

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    @property
    def input_size(self) -> int:
        return int(self.slopes.shape[1])

    @property
    def owners(self) -> Indices:
        """The node of each cut."""
        return np.arange(len(self.feature)).repeat(np.diff(self.starts))

    def cuts_of(self, feature: int) -> Floats:
        """All that any tree has on this feature, ascending."""
        return np.unique(self.cuts[self.feature[self.owners] == feature])

    def with_cuts(self, cuts: Floats) -> Trees:
        """The same trees with these cuts. No x is past ∞ and every x is past −∞, so those go."""
        owners, kept = self.owners, ~np.isinf(cuts)
        swapped = np.bincount(owners[cuts == -np.inf], minlength=len(self.feature)) % 2 == 1
        return replace(
            self,
            starts=owners[kept].searchsorted(np.arange(len(self.starts))),
            cuts=cuts[kept],
            children=np.where(swapped[:, None], self.children[:, ::-1], self.children),
        )

    def descend(self, x: Floats) -> Iterator[tuple[Indices, Indices]]:
        """Level by level, the nodes that are reached, after the row of x that reaches each."""
        samples, nodes = np.arange(len(x)).repeat(len(self.roots)), np.tile(self.roots, len(x))
        while len(nodes):
            yield samples, nodes
            split = self.feature[nodes] != LEAF
            samples, nodes = samples[split], nodes[split]
            passed = self._cuts_below(nodes, x[samples, self.feature[nodes]])
            nodes = self.children[nodes, passed % 2]

    def forward(self, x: Floats) -> Floats:
        ends = [np.zeros((2, 0), dtype=np.intp)]
        for samples, nodes in self.descend(x):
            arrived = self.feature[nodes] == LEAF
            ends.append(np.array([samples[arrived], nodes[arrived]]))
        samples, leaves = np.hstack(ends)
        shape = len(x), len(self.feature)
        reached = sparse.csr_array((np.ones(len(leaves)), (samples, leaves)), shape)
        y = (reached @ self.values).toarray()
        if self.slopes.nnz:
            terms = self.slopes[leaves].tocoo()
            rows, targets = samples[terms.row], self.targets[leaves[terms.row]]
            np.add.at(y, (rows, targets), terms.data * x[rows, terms.col])
        return np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, y)

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Each tree's least and greatest leaf within reach, added up."""
        leaves = self._within_reach(lower, upper)
        firsts = leaves.searchsorted(self.roots)
        values = self.values[leaves].tocsc()
        least, most = self.linear_range(leaves, lower, upper)
        result = np.zeros((2, self.size))
        for i in range(self.size):
            constant, own = values[:, [i]].toarray().ravel(), self.targets[leaves] == i
            low = np.minimum.reduceat(constant + own * least, firsts)
            high = np.maximum.reduceat(constant + own * most, firsts)
            size = np.maximum(abs(low), abs(high)).sum() * (low < high).any()
            error = (len(self.roots) + self.input_size) * EPSILON * size
            result[:, i] = low.sum() - error, high.sum() + error
        return result[0], result[1]

    def linear_range(self, leaves: Indices, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest slopes · x of each of these leaves."""
        if not self.slopes.nnz:
            return np.zeros(len(leaves)), np.zeros(len(leaves))
        slopes = self.slopes[leaves]
        rising, falling = slopes.maximum(0), slopes.minimum(0)
        return rising @ lower + falling @ upper, rising @ upper + falling @ lower

    def reads(self, neurons: Mask) -> Mask:
        result = np.zeros(self.input_size, dtype=bool)
        result[self.feature[self.feature != LEAF]] = result[self.slopes.indices] = neurons.any()
        return result

    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        """A step is steep at any scale, so a thousandth of a feature's range has to count."""
        return 1024 * self.reads(gains > 0) / np.where(upper > lower, upper - lower, np.inf)

    def reading(self, entries: Indices, width: int) -> Trees:
        """The same trees on a vector of this width, in which feature j is at `entries[j]`."""
        slopes = self.slopes.data, entries[self.slopes.indices], self.slopes.indptr
        return replace(
            self,
            feature=np.where(self.feature == LEAF, LEAF, entries[self.feature]),
            slopes=sparse.csr_array(slopes, (len(self.feature), width)),
        )

    def writing(self, first: int, size: int) -> Trees:
        """The same trees, with their outputs from `first` on among `size`."""
        if (first, size) == (0, self.size):
            return self
        values = self.values.data, self.values.indices + first, self.values.indptr
        shape = len(self.feature), size
        return replace(self, values=sparse.csr_array(values, shape), targets=self.targets + first)

    def _cuts_below(self, nodes: Indices, x: Floats) -> Indices:
        starts, counts = self.starts[nodes], self.starts[nodes + 1] - self.starts[nodes]
        if (counts == 1).all():
            return (self.cuts[starts] < x).astype(np.intp)
        passed, more = np.zeros(len(nodes), dtype=np.intp), np.arange(len(nodes))
        for k in range(counts.max(initial=0)):
            more = more[counts[more] > k]
            passed[more] += self.cuts[starts[more] + k] < x[more]
        return passed

    def _within_reach(self, lower: Floats, upper: Floats) -> Indices:
        """The leaves that no single split keeps from the box, ascending."""
        nodes, leaves = self.roots, []
        while len(nodes):
            leaves.append(nodes[self.feature[nodes] == LEAF])
            nodes = nodes[self.feature[nodes] != LEAF]
            low, high = (self._cuts_below(nodes, x[self.feature[nodes]]) for x in (lower, upper))
            other = self.children[nodes, 1 - low % 2][low < high]
            nodes = np.concatenate([self.children[nodes, low % 2], other])
        return np.sort(np.concatenate(leaves))


def total(parts: Sequence[Trees]) -> Trees:
    """The sum of ensembles that read the same features."""
    firsts = np.cumsum([0, *(len(part.feature) for part in parts)])
    size = max(part.size for part in parts)
    return Trees(
        np.concatenate([part.roots + firsts[k] for k, part in enumerate(parts)]),
        np.concatenate([part.feature for part in parts]),
        np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)])),
        np.concatenate([part.cuts for part in parts]),
        np.concatenate([part.children + firsts[k] for k, part in enumerate(parts)]),
        sparse.vstack([maps.widen(part.values, size) for part in parts], format="csr"),
        sparse.vstack([part.slopes for part in parts], format="csr"),
        np.concatenate([part.targets for part in parts]),
        max(part.rounding for part in parts),
        np.concatenate([np.broadcast_to(part.strict, part.feature.shape) for part in parts]),
    )
