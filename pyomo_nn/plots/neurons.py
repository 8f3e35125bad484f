"""A network's graph, with each neuron's bounds and state over a box of inputs."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_nn._extras import require
from pyomo_nn.network.bounds import Bounds, Domain, compute_bounds
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier
from pyomo_nn.network.pieces import Interval, segments, unstable
from pyomo_nn.plots import style

MAX_COLUMNS = 30
_STATES: dict[str, dict[str, Any]] = {
    "linear": {"facecolor": "white"},
    "always off": {"facecolor": "0.8"},
    "always on": {"facecolor": "#9FD4F2"},
    "stable": {"facecolor": "#A6DFC9"},
    "unstable": {"facecolor": "#F6B26B", "linewidth": 2},
}


@dataclass
class _Column:
    """A layer's neurons. `reads` has a row for each, over `sources` laid end to end."""

    bounds: Interval
    states: list[str]
    sources: tuple[str, ...]
    reads: sparse.csr_array


def network(
    net: Network,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    bounds: str = "auto",
    max_neurons: int = 10,
    ax: Any = None,
) -> Any:
    """Draw each neuron with its bounds for inputs from `lower` to `upper`. Returns the axes.

    An activation shows the bounds of what goes into it, which decide its state. An unstable
    neuron is one that becomes a disjunction. `bounds` is as for `NetworkBlock`. A larger layer
    shows `max_neurons` of its neurons, the unstable ones first, and counts the others.
    """
    if not isinstance(net, Network):
        raise TypeError(f"plots.network takes a Network, not {type(net).__name__}")
    if max_neurons < 1:
        raise ValueError(f"max_neurons must be at least 1, not {max_neurons}")
    columns = _columns(net, compute_bounds(net, _box(net, lower, upper), bounds))
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"the network has {len(columns)} layers; a plot takes {MAX_COLUMNS}")
    height = min(max_neurons, max(len(column.states) for column in columns.values()))
    ax = style.axes(ax, (max(7.5, 2.6 * len(columns)), 2.0 + 0.52 * height))
    size = style.font_size() - 1

    places: dict[str, dict[int, tuple[float, float]]] = {}
    for x, (name, column) in enumerate(columns.items()):
        states = column.states
        shown = sorted(sorted(range(len(states)), key=lambda i: states[i] != "unstable")[:height])
        places[name] = {i: (x, (len(shown) - 1) / 2 - row) for row, i in enumerate(shown)}
        for i, place in places[name].items():
            box = {"boxstyle": "round,pad=0.35", "edgecolor": "0.2", **_STATES[states[i]]}
            ends = (_rounded(column.bounds.lower[i]), _rounded(column.bounds.upper[i]))
            ax.text(*place, "[{}, {}]".format(*ends), ha="center", va="center", size=size, bbox=box)
        _draw_edges(ax, name, columns, places)

    captions = [_caption(name, column, height) for name, column in columns.items()]
    ax.set_xticks(range(len(columns)), captions, size=size)
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(-height / 2 - 0.1, height / 2 + 0.1), yticks=[])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    present = {state for column in columns.values() for state in column.states}
    patch = require("matplotlib.patches", "plots").Patch
    keys = [patch(label=s, edgecolor="0.2", **look) for s, look in _STATES.items() if s in present]
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1}
    ax.legend(handles=keys, ncols=5, fontsize=size, handlelength=1.2, frameon=False, **above)
    return ax


def _box(net: Network, lower: ArrayLike, upper: ArrayLike) -> Domain:
    ends = [np.array(end, dtype=float).ravel() for end in (lower, upper)]
    if any(len(end) not in (1, net.input_size) for end in ends):
        raise ValueError(
            f"lower and upper need one number, or one for each of {net.input_size} inputs"
        )
    low, high = (np.resize(end, net.input_size) for end in ends)
    if not (np.isfinite([low, high]).all() and (low <= high).all()):
        raise ValueError("lower and upper must be finite, with lower ≤ upper")
    return Domain(low, high)


def _columns(net: Network, known: Bounds) -> dict[str, _Column]:
    """An activation and the affine layer that feeds only it are one column, as one neuron."""
    nothing = sparse.csr_array((net.input_size, 0))
    columns = {INPUT: _Column(known[INPUT], ["linear"] * net.input_size, (), nothing)}
    for name, layer, sources in net._relu_steps("plots.network"):
        if isinstance(layer, Affine):
            columns[name] = _Column(known[name], ["linear"] * layer.size, sources, layer.weight)
            continue
        source, x = sources[0], known[sources[0]]
        if isinstance(layer, Maximum):
            states = np.where(unstable(layer, x), "unstable", "stable").tolist()
            neurons = np.repeat(np.arange(layer.size), layer.windows.shape[1])
            entries = np.ones(len(neurons)), (neurons, layer.windows.ravel())
            reads = sparse.csr_array(entries, shape=(layer.size, len(x.lower)))
            columns[name] = _Column(known[name], states, sources, reads)
        elif isinstance(net._layer(source), Affine) and net.graph.out_degree[source] == 1:
            affine = columns.pop(source)
            columns[name] = _Column(x, _states(layer, x), affine.sources, affine.reads)
        else:
            reads = sparse.eye_array(layer.size, format="csr")
            columns[name] = _Column(x, _states(layer, x), sources, reads)
    return columns


def _states(layer: Rectifier | Clip, x: Interval) -> list[str]:
    stable: Any = "stable"
    if isinstance(layer, Rectifier):
        on = segments(layer, x).reachable[1] | (x.lower > 0)
        stable = np.where(on, "always on", "always off")
    return np.where(unstable(layer, x), "unstable", stable).tolist()


def _draw_edges(
    ax: Any, name: str, columns: dict[str, _Column], places: dict[str, dict[int, Any]]
) -> None:
    column, start, edges = columns[name], 0, []
    for source in column.sources:
        shown, inputs = list(places[name]), list(places[source])
        linked = column.reads[shown][:, np.add(start, inputs)].toarray()
        pairs = zip(*np.nonzero(linked), strict=True)
        edges += [(places[source][inputs[j]], places[name][shown[i]]) for i, j in pairs]
        start += len(columns[source].states)
    lines = require("matplotlib.collections", "plots").LineCollection
    ax.add_collection(lines(edges, color="0.7", linewidth=0.5, zorder=0))


def _caption(name: str, column: _Column, shown: int) -> str:
    size, counts = len(column.states), Counter(column.states)
    lines = [style.literal(name if len(name) <= 24 else "…" + name[-23:])]
    lines += [f"{counts['unstable']:,} of {size:,} unstable"] if not counts["linear"] else []
    return "\n".join(lines + [f"{shown} of {size:,} shown"] * (shown < size))


def _rounded(value: float) -> str:
    return f"{round(value, 9) + 0.0:.3g}"
