"""Names on the shapes of a picture, where they cover no shape's outline and no other name."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pyomo_nn._arrays import Floats
from pyomo_nn.plots import style
from pyomo_nn.plots.drawing import path_of
from pyomo_nn.plots.regions.shape import Shape

MOST_LABELS, MOST_LETTERS = 12, 150
_LINE = 16  # letters
_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.75, "linewidth": 0}


def write_names(
    ax: Any, labelled: dict[str, list[Shape]], marks: list[Floats], others: list[Shape]
) -> None:
    """Each inside its shapes if it fits, or else beside them, clear of `marks` and of `others`."""
    if not 0 < len(labelled) <= MOST_LABELS or len("".join(labelled)) > MOST_LETTERS:
        return
    labelled = {
        label.replace(" ∧ ", "\n∧ ") if len(label) > _LINE else label: shapes
        for label, shapes in labelled.items()
    }
    places = _in_space(ax, labelled) if ax.name == "3d" else _in_plane(ax, labelled, marks, others)
    for label, place in zip(labelled, places, strict=True):
        look = {"ha": "center", "va": "center", "size": style.font_size(), "zorder": 6}
        ax.text(*place, style.literal(label), bbox=_BOX, in_layout=False, **look)


def _in_space(ax: Any, labelled: dict[str, list[Shape]]) -> list[Floats]:
    widths, places = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1), list[Floats]()
    for first, *_ in labelled.values():
        place = np.unique(first.corners, axis=0).mean(axis=0)
        while any((abs(place - other) < widths * (0.2, 0.2, 0.1)).all() for other in places):
            place[2] += 0.05 * widths[2]
        places.append(place)
    return places


def _in_plane(
    ax: Any, labelled: dict[str, list[Shape]], marks: list[Floats], others: list[Shape]
) -> list[Floats]:
    """Lengths here are shares of the axes."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 61)] * 2), axis=-1).reshape(-1, 2)
    outlines, insides = [], []
    for shapes in labelled.values():
        loops = [[(face - low) / (high - low) for face in shape.faces] for shape in shapes]
        outlines.append(np.vstack([_dotted(loop) for each in loops for loop in each]))
        # Within an odd number of one shape's loops, since a hole is a loop too.
        counts = [sum(path_of([loop]).contains_points(grid) for loop in each) for each in loops]
        insides.append((np.array(counts) % 2).any(axis=0))
    obstacles = np.vstack([*outlines, *((mark - low) / (high - low) for mark in marks)])
    lines = [_dotted((face - low) / (high - low)) for shape in others for face in shape.faces]
    letter = style.font_size() / 72 * ax.figure.dpi / ax.bbox.size
    places = []
    for label, outline, inside in zip(labelled, outlines, insides, strict=True):
        rows = label.splitlines() or [""]
        half = letter * (0.3 * max(map(len, rows)) + 0.4, 0.7 * len(rows) + 0.4)
        room = KDTree(obstacles / half).query(grid / half, p=np.inf)[0]
        cost = np.linalg.norm(grid - outline.mean(axis=0), axis=1) / 4
        cost += np.where(inside, 0, 0.2 + 3 * KDTree(outline).query(grid)[0])
        cost += 3 * np.clip(1 - room, 0, 1) + (room < 1) + (np.any(insides, axis=0) & ~inside)
        cost += 0.15 * (KDTree(np.vstack(lines) / half).query(grid / half, p=np.inf)[0] < 0.8)
        cost += 9 * ((grid < half) | (grid > 1 - half)).any(axis=1)
        place = grid[cost.argmin()]
        obstacles = np.vstack([obstacles, grid[(abs(grid - place) <= half).all(axis=1)]])
        places.append(low + place * (high - low))
    return places


def _dotted(loop: Floats) -> Floats:
    """Points all along a closed loop."""
    sides = zip(loop, np.roll(loop, -1, axis=0), strict=True)
    return np.vstack([np.linspace(a, b, 1 + int(100 * np.linalg.norm(b - a))) for a, b in sides])
