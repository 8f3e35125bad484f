"""The outline of a set in the plane that is known only by its nearest points.

A grid's nodes are sorted into those near the set and the others. The border between them is
then pulled onto the set, so that curves and single points are found as well as areas.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require

CELLS = 40
"""Across the set, along each axis."""

_COARSE = 4  # cells. A hole that falls between such nodes is missed.
_NEAR = 0.71  # cells. Every point of the plane is this near to a node.
_INSIDE = 0.02
_MOST_NODES = 20_000
_AROUND = list(product((-1, 0, 1), repeat=2))

Node = tuple[int, int]
Search = Callable[[Floats, bool], Floats]
"""Looks for the set's nearest point to a target, thoroughly or not. Returns all found so far."""


def outline(search: Search) -> list[Floats]:
    """Closed loops, in cells. The set is about within 0 to `CELLS`. Holes turn the other way."""
    gaps: dict[Node, float] = {}
    found: Floats = np.zeros((0, 2))
    doubted: set[Node] = set()

    def nearest(target: Floats) -> Floats:
        return found[((found - target) ** 2).sum(axis=1).argmin()]

    def probe(node: Node, thoroughly: bool) -> None:
        nonlocal found
        target = np.array(node, dtype=float)
        found = search(target, thoroughly)
        gaps[node] = float(np.linalg.norm(nearest(target) - target))

    def fill(size: int) -> None:
        for i, j in [node for node in gaps if node[0] % size == node[1] % size == 0]:
            if all(gaps.get(c, 1) < _INSIDE for c in product((i, i + size), (j, j + size))):
                gaps.update(
                    dict.fromkeys(product(range(i, i + size + 1), range(j, j + size + 1)), 0)
                )

    for i, j in product(range(0, CELLS + 1, _COARSE), repeat=2):
        probe((i, j), True)
    fill(_COARSE)
    while len(gaps) < _MOST_NODES:
        near = {node for node, gap in gaps.items() if gap < _NEAR}
        near |= set(map(tuple, np.rint(found).astype(int).tolist()))
        border = {(i + a, j + b) for i, j in near for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0))}
        # A node is tried again when a later search has found a better start for it.
        waiting = [
            node
            for node in sorted(border - near)
            if np.linalg.norm(nearest(np.array(node)) - node) < gaps.get(node, np.inf) - 0.05
        ]
        # A pinhole or a narrow bay may be no more than a search that got stuck.
        doubtful = [
            (i, j)
            for i, j in sorted(border - near - doubted)
            if not waiting and sum((i + a, j + b) in near for a, b in _AROUND) >= 5
        ]
        if not waiting + doubtful:
            break
        for node in waiting + doubtful:
            probe(node, not waiting)
        doubted.update(doubtful)
    else:
        raise ValueError("the outline of a nonconvex region does not close; tighten the bounds")

    def between(a: Floats, b: Floats, depth: int) -> list[Floats]:
        """A long step has cut across an inward corner."""
        nonlocal found
        if not depth or np.linalg.norm(a - b) < 1.2:
            return [a]
        found = search((a + b) / 2, False)
        middle = nearest((a + b) / 2)
        if not _INSIDE < np.linalg.norm(middle - (a + b) / 2) < 0.49 * np.linalg.norm(a - b):
            return [a]
        return between(a, middle, depth - 1) + between(middle, b, depth - 1)

    loops = [np.array([nearest(node) for node in ring]) for ring in _rings(near)]
    return [np.array([p for a, b in pairwise(loop) for p in between(a, b, 3)]) for loop in loops]


def _rings(nodes: set[Node]) -> list[Floats]:
    """The nodes just outside these, in order around each part and each hole."""
    places = np.array(sorted(nodes))
    corner = places.min(axis=0) - 1
    mask = np.zeros(places.max(axis=0) - corner + 2)
    mask[tuple((places - corner).T)] = 1
    # Below one half, so that a line rounds to the outer nodes, and diagonal neighbours are joined.
    lines = require("contourpy", "plots").contour_generator(z=mask.T).lines(0.25)
    return [np.rint(line) + corner for line in lines]
