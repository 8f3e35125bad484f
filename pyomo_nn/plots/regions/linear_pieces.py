"""The graph of a network of one or two inputs, exactly, as the pieces on which it is affine."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.programs.tolerances import ROUNDING

MOST_PIECES = 50_000


def linear_pieces(net: ReluNetwork, lower: Floats, upper: Floats) -> list[Floats]:
    """Segments or polygons that tile the box, each by its corners in order."""
    box = np.array([lower, upper])
    if len(lower) == 2:
        box = np.column_stack([box[[0, 1, 1, 0], 0], box[[0, 0, 1, 1], 1]])
    noise = ROUNDING * abs(net.values(box)).max(axis=0) @ abs(net.arguments.T)
    pieces, waiting = list[Floats](), [(box, 0)]
    while waiting:
        corners, stable = waiting.pop()
        arguments = net.values(corners) @ net.arguments.T
        arguments[abs(arguments) <= noise] = 0
        changing = (arguments.min(axis=0) < 0) & (arguments.max(axis=0) > 0)
        changing[:stable] = False
        if changing.any():
            # The neurons before it keep their signs here, so its argument is affine.
            first = int(changing.argmax())
            waiting += [(_part(corners, s * arguments[:, first]), first + 1) for s in (1, -1)]
        else:
            pieces.append(corners)
        if len(pieces) > MOST_PIECES:
            raise ValueError(f"the network has over {MOST_PIECES:,} pieces; take a smaller box")
    return pieces


def _part(corners: Floats, heights: Floats) -> Floats:
    """Where an affine function with these heights at the corners is not negative."""
    kept = []
    for k, (corner, height) in enumerate(zip(corners, heights, strict=True)):
        if height * heights[k - 1] < 0 and (k or len(corners) > 2):
            kept.append(corner + height / (height - heights[k - 1]) * (corners[k - 1] - corner))
        if height >= 0:
            kept.append(corner)
    return np.array(kept)
