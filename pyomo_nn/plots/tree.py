"""The trees of a branch and bound, one for each formulation, side by side."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_nn._extras import require
from pyomo_nn.comparison.methods import Entries, read_methods
from pyomo_nn.plots import style
from pyomo_nn.teaching import search
from pyomo_nn.teaching.search import BranchAndBound, Node

_GREEN, _GREY = style.line(2)["color"], "0.45"
_LOOKS = {  # the edge's colour and dashes, and the strength of the fill
    search.BRANCHED: ("0.15", "-", 0.0),
    search.OPTIMAL: (_GREEN, "-", 0.6),
    search.SOLUTION: (_GREEN, "-", 0.12),
    search.PRUNED: (_GREY, "--", 0.25),
    search.INFEASIBLE: (style.line(0)["color"], ":", 0.15),
    search.OPEN: (style.line(1)["color"], "-.", 0.15),
}

Places = dict[Node, tuple[float, int]]
"""Each node's place across, in widths of a node, and its depth."""


def search_tree(
    model: BlockData,
    names: Entries = ("gdp.bigm", "gdp.hull"),
    *,
    max_nodes: int = 40,
    ax: Any = None,
) -> Any:
    """Draw the branch and bound of a small model, with each node's bound. Returns the axes.

    The search takes the node with the best bound, and gives it a child for each disjunct of its
    least decided disjunction. It has none of a solver's presolve, heuristics or cuts, so the trees
    differ only through the formulations.

    Args:
        model: a model with an objective, before any transformation.
        names: as for `compare`. Each gets a tree.
        max_nodes: where a search stops, if it has not ended.
    """
    require("matplotlib", "plots")
    places, titles, left = Places(), [], 0.0
    for label, method in read_methods(names).items():
        nodes = BranchAndBound(model, method, max_nodes).nodes
        own = _layout(nodes[0], 0)
        across = [x for x, _ in own.values()]
        width = max(max(across) - min(across), 1 + len(label) / 20)  # room for the title
        middle = left + width / 2
        shift = middle - (min(across) + max(across)) / 2
        places |= {node: (x + shift, depth) for node, (x, depth) in own.items()}
        count = f"{len(nodes)} node{'s' * (len(nodes) > 1)}"
        stopped = ", unfinished" * any(node.state == search.OPEN for node in nodes)
        titles.append((places[nodes[0]][0], f"{label}\n{count}{stopped}"))
        left += width + 1.5

    texts, size = _texts(list(places)), style.font_size() - 1
    letters = max(len(line) for text in texts for line in text.splitlines())
    levels = 1 + max(depth for _, depth in places.values())
    inches = (left - 0.3) * (0.6 * letters + 1.6) * size / 72, (levels + 2.2) * 4.6 * size / 72
    ax = style.axes(ax, (max(inches[0], 6.4), inches[1]))
    ax.set(xlim=(-0.6, left - 0.9), ylim=(levels - 0.5, -1.3), xticks=[], yticks=[], frame_on=False)
    for x, title in titles:
        ax.text(x, -0.5, style.literal(title), ha="center", size=size + 2, weight="bold")
    for (node, (x, depth)), text in zip(places.items(), texts, strict=True):
        for child in node.children:
            ax.plot([x, places[child][0]], [depth + 0.2, depth + 0.8], color=_GREY, linewidth=1.4)
        colour, dashes, strength = _LOOKS[node.state]
        box = {"boxstyle": "round", "fc": style.tint(colour, strength), "ec": colour, "ls": dashes}
        ax.text(x, depth, style.literal(text), ha="center", va="center", size=size, bbox=box)
    keys = [
        style.key(state, {"color": colour, "linestyle": dashes}, strength)
        for state, (colour, dashes, strength) in _LOOKS.items()
        if any(node.state == state for node in places)
    ]
    ax.set_xlabel("each node: the choice that it adds, and its bound", size=size)
    style.legend_below(ax, keys)
    return ax


def _layout(node: Node, depth: int) -> Places:
    """Each subtree as close to those before it as any level allows, and the node over them."""
    places = Places()
    for child in node.children:
        own = _layout(child, depth + 1)
        gaps = [a + 1 - b for a, i in places.values() for b, j in own.values() if i == j]
        places |= {each: (x + max(gaps, default=0), level) for each, (x, level) in own.items()}
    below = [places[child][0] for child in node.children] or [0]
    return {node: ((below[0] + below[-1]) / 2, depth), **places}


def _texts(nodes: list[Node]) -> list[str]:
    bounds = [node.bound if math.isfinite(node.bound) else None for node in nodes]
    return [
        f"{node.label}\n{bound or '—'}"
        for node, bound in zip(nodes, style.numbers(bounds), strict=True)
    ]
