"""Inputs at which a misreading would show: on each category, at thresholds, and where it bends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.network import maps
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.nodes import INPUT
from pyomo_nn.network.trees.ensemble import Trees

SCALES = (0.3, 1.0, 3.0, 10.0)  # of an input's spread

# These keep the check quick beside the reading itself.
_RANDOM_ROWS = 128
_MOST_ENTRIES = 1_000_000
_CUTS_TIMES_TREES = 16_000
_FEWEST_CUTS, _MOST_CUTS = 64, 512

_HUGE = 1e30  # Some frameworks convert to float32, and LightGBM takes 1 / _HUGE for about zero.
_TINY = 1e-200  # A scaler could round anything smaller to zero.


def probes(network: Network) -> Floats:
    """A sample in each row."""
    rng, size = np.random.default_rng(0), network.input_size
    groups = network.graph.graph.get("one_hot", [])
    most = max(_MOST_ENTRIES // size, len(SCALES))
    count = max([min(_RANDOM_ROWS, most), *map(len, groups)])
    numeric = np.ones(size, dtype=bool)
    numeric[[i for group in groups for i in group]] = False

    centre, spread = _ranges(network, numeric)
    x = centre + spread * np.resize(SCALES, (count, 1)) * rng.normal(size=(count, size))
    zeros = (rng.random(x.shape) < 0.1) & (abs(centre) < SCALES[-1] * spread)  # may be "missing"
    forests = list(_forests(network, numeric))
    for _, trees, inputs in forests:
        split, cuts, starts, _, width = _cuts_by_feature(trees, inputs)
        counts = np.diff(starts)
        near = cuts[starts[:-1] + rng.integers(counts, size=(count, len(split)))]
        x[:, split] = near + width / np.sqrt(counts) * rng.normal(size=near.shape)
        zeros[:, split] = rng.random(near.shape) < 0.1
    x[zeros] = 0
    for group in groups:
        x[:, group] = rng.permutation(count)[:, None] % len(group) == np.arange(len(group))
    return np.vstack([x, *(_at_cuts(network, x, *forest, most, rng) for forest in forests)])


def _at_cuts(
    network: Network,
    x: Floats,
    source: str,
    trees: Trees,
    inputs: Indices,
    most: int,
    rng: np.random.Generator,
) -> Floats:
    """Samples that reach a split, moved onto its cuts and just past them."""
    limit = min(max(_CUTS_TIMES_TREES // len(trees.roots), _FEWEST_CUTS), _MOST_CUTS, most)
    some = replace(trees, roots=rng.permutation(trees.roots)[:limit])
    reaching = np.full(len(trees.feature), -1)
    for samples, nodes in some.descend(network._values(x, until=source)[source]):
        reaching[nodes] = samples
    owners = trees.owners
    usable = (reaching[owners] >= 0) & (inputs[trees.feature[owners]] >= 0)
    chosen = rng.permutation(np.flatnonzero(usable & (abs(trees.cuts) < _HUGE)))[:limit]
    values = np.append(trees.cuts[chosen], np.nextafter(trees.cuts[chosen], np.inf))
    nodes = np.tile(owners[chosen], 2)
    moved = x[reaching[nodes]]
    values = np.sign(values) * np.maximum(abs(values), _TINY)
    moved[np.arange(len(nodes)), inputs[trees.feature[nodes]]] = values
    return moved


def _forests(network: Network, numeric: Mask) -> Iterator[tuple[str, Trees, Indices]]:
    """Each ensemble's source, and for each feature the numeric input that it is, or else -1."""
    for _, trees, (source, *_) in network._steps():
        if not isinstance(trees, Trees):
            continue
        inputs, layer = np.full(trees.input_size, -1), network._layer(source)
        if source == INPUT:
            inputs = np.arange(trees.input_size)
        elif isinstance(layer, Affine) and network.graph.nodes[source]["sources"][0] == INPUT:
            weight = layer.weight
            rows = np.flatnonzero((np.diff(weight.indptr) == 1) & (layer.bias == 0))
            rows = rows[weight.data[weight.indptr[rows]] == 1]
            inputs[rows] = weight.indices[weight.indptr[rows]]
        yield source, trees, np.where(np.isin(inputs, np.flatnonzero(numeric)), inputs, -1)


def _cuts_by_feature(
    trees: Trees, labels: Indices
) -> tuple[Indices, Floats, Indices, Floats, Floats]:
    """The features' `labels` that have cuts, the cuts, where each one's start, and their range."""
    owners = labels[trees.feature[trees.owners]]
    kept = np.flatnonzero((owners >= 0) & (abs(trees.cuts) < _HUGE))
    kept = kept[owners[kept].argsort()]
    cuts, starts = trees.cuts[kept], np.flatnonzero(np.diff(owners[kept], prepend=-1, append=-1))
    low, high = (extreme.reduceat(cuts, starts[:-1]) for extreme in (np.minimum, np.maximum))
    width = np.select([high - low > 1 / _HUGE, abs(high) > 1 / _HUGE], [high - low, abs(high)], 1)
    return owners[kept][starts[:-1]], cuts, starts, (low + high) / 2, width


def _ranges(network: Network, numeric: Mask) -> tuple[Floats, Floats]:
    """Each input's centre and spread, which put the first neurons near 0, or among their cuts."""
    size, parts = network.input_size, []
    for name, layer, sources in network._steps():
        if not isinstance(layer, Affine) or sources[0] != INPUT:
            continue
        middle, gain = np.zeros(layer.size), np.ones(layer.size)
        for trees in map(network._layer, network.graph.successors(name)):
            if isinstance(trees, Trees):
                split, _, _, middles, width = _cuts_by_feature(trees, np.arange(layer.size))
                gain[:] = 0
                middle[split], gain[split] = middles, 1 / width
        weight = sparse.diags_array(gain) @ layer.weight[:, :size]
        parts.append(Affine(weight, gain * (layer.bias - middle)))
    if not parts:
        return np.zeros(size), np.ones(size)
    first = maps.stack(parts, size)
    steepest = abs(first.weight).max(axis=0).toarray().ravel()
    spread = 1 / np.where(steepest > 1 / np.sqrt(_HUGE), steepest, 1)
    unit = first.weight @ sparse.diags_array(spread * numeric)
    centre = spread * lsqr(unit, -first.bias, atol=0, btol=1e-12, iter_lim=10)[0]
    return centre.clip(-_HUGE, _HUGE), spread / np.sqrt(size)
