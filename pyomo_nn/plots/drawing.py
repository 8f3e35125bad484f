"""Nested shapes on one pair or triple of axes, so that none hides another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.plots import style
from pyomo_nn.plots.regions.shape import Shape
from pyomo_nn.programs.tolerances import NEGLIGIBLE

TRUTH = {"color": "0.15", "linestyle": "-", "linewidth": 1.2}
_MANY_FACES = 40
_ELEVATION, _AZIMUTH, _BOX = 18, -118, (4, 4, 3)
_THIN = 2e-3  # of the picture: a smaller area would not show as a fill
_STICKS_OUT = 1e-4  # of the width: less is the same face, found twice


@dataclass(frozen=True, eq=False)
class Picture:
    """Axes that span some points. `widths` are the ranges of those."""

    ax: Any
    widths: Floats

    @classmethod
    def of(cls, ax: Any, labels: list[str], corners: Floats, margin: float = 0.05) -> Picture:
        size = len(labels)
        ax = style.axes(ax, (6.4, 6.0) if size == 3 else (6.4, 5.6), three_d=size == 3)
        low, high = corners.min(axis=0), corners.max(axis=0)
        widths = np.where(high - low > NEGLIGIBLE * abs(high), high - low, np.maximum(abs(high), 1))
        margins = (margin if size == 2 else 0.03) * widths
        for axis, label, *limits in zip("xyz", labels, low - margins, high + margins, strict=False):
            if not getattr(ax, f"get_autoscale{axis}_on")():  # set by hand, or on shared axes
                ends = [*limits, *getattr(ax, f"get_{axis}lim")()]
                limits = [min(ends), max(ends)]
            ax.set(**{f"{axis}label": style.literal(label), f"{axis}lim": limits})
        ax.locator_params(nbins=3 if size == 3 else 6)
        if size == 3:
            ax.computed_zorder = False  # Nested solids have no depth order.
            ax.xaxis.labelpad, ax.yaxis.labelpad, ax.zaxis.labelpad = 10, 16, 10
            ax.view_init(elev=_ELEVATION, azim=_AZIMUTH)
            ax.set_box_aspect(_BOX, zoom=0.92)
            ax.grid(False)
            ax.zaxis.set_rotate_label(len(labels[2]) > 4)
        return cls(ax, widths)

    def keep_angles(self, curved: bool) -> None:
        """Fix the box, so that an arrow stays square to its line, and a circle is round."""
        if self.ax.name != "3d":
            ratio = np.ptp(self.ax.get_ylim()) / np.ptp(self.ax.get_xlim())
            self.ax.set_box_aspect(ratio if curved and 0.5 < ratio < 1.5 else 0.7)

    def relaxations(self, shapes: dict[str, Shape | None]) -> list[Any]:
        """Returns their keys for a legend, which say where a shape is empty or repeats another."""
        keys, drawn = [], dict[str, Shape]()
        for number, (label, shape) in enumerate(shapes.items()):
            look, text = style.line(number), label
            if shape is None:
                text += " (empty)"
            else:
                if twin := next((n for n, s in drawn.items() if s.coincides_with(shape)), None):
                    exactly = shape.exact and drawn[twin].exact
                    text += f" ({'coincides with' if exactly else 'looks the same as'} {twin})"
                # The smaller lies on top, in whichever order they were named.
                order = 1 - round(shape.area(self.widths), 2) / 100 if self.ax.name != "3d" else 1
                later = [each for each in list(shapes.values())[number + 1 :] if each]
                self._fill(_beyond(shape, later), look["color"], 0.2, order)
                self.outline(shape, look | {"zorder": 3})
                drawn[label] = shape
            keys.append(style.key(text, look, 0.2))
        return keys

    def pieces(self, shapes: Sequence[Shape], label: str) -> Any:
        """The true set. Returns its key."""
        solid = self.ax.name == "3d" and any(_dimension(shape) == 3 for shape in shapes)
        for shape in shapes:
            # A solid disjunct shares most faces with the relaxations, so it goes beneath them.
            self._fill(shape, TRUTH["color"], 0.1 if solid else 0.4, 0.5 if solid else 2)
            flat = _dimension(shape) < 2 or (not solid and self._is_thin(shape))
            look = {"linewidth": 3.5 if flat else 0.9 if solid else 1.2, "zorder": 2.5 + flat}
            self.outline(shape, TRUTH | look)
        return style.key(label, TRUTH, 0.15 if solid else 0.4)

    def outline(self, shape: Shape, look: dict[str, Any]) -> None:
        if self.ax.name == "3d" and _dimension(shape) == 3:
            self._edges(shape, look)
            return
        for face in shape.faces:
            path = face if len(face) <= 2 else np.vstack([face, face[:1]])
            dot = (np.ptp(face, axis=0) / self.widths).max() < 0.005
            self.ax.plot(*path.T, marker="o" if dot else "", markersize=9, **look)

    def _is_thin(self, shape: Shape) -> bool:
        return self.ax.name != "3d" and shape.area(self.widths) < _THIN and shape.polytope is None

    def _fill(self, shape: Shape, colour: Any, strength: float, order: float) -> None:
        if _dimension(shape) < 2 or not shape.faces:
            return
        if self.ax.name == "3d":
            art = require("mpl_toolkits.mplot3d.art3d", "plots")
            # A line of sight meets a solid twice.
            alpha = 0.7 * strength if _dimension(shape) == 3 else strength
            fill = {"facecolor": (colour, alpha), "linewidth": 0, "zorder": order}
            self.ax.add_collection3d(art.Poly3DCollection(shape.faces, **fill))
        else:
            patch = require("matplotlib.patches", "plots").PathPatch
            look = {"facecolor": style.tint(colour, strength), "linewidth": 0, "zorder": order}
            self.ax.add_patch(patch(path_of(shape.faces), **look))

    def _edges(self, shape: Shape, look: dict[str, Any]) -> None:
        """Each once, since two dashed lines over each other look solid. Those behind are faint."""
        up, around = np.radians([_ELEVATION, _AZIMUTH])
        eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        scale, in_front = _BOX / self.widths, dict[Any, bool]()
        centre = shape.corners.mean(axis=0)
        for face in shape.faces:
            normal = np.linalg.svd((face - face[0]) * scale)[2][-1]
            seen = (normal @ ((face[0] - centre) * scale)) * (normal @ eye) > 0
            for pair in pairwise(map(tuple, [*face, face[0]])):
                edge = tuple(sorted(pair))
                in_front[edge] = in_front.get(edge, False) or seen
        if len(shape.faces) > _MANY_FACES:
            art = require("mpl_toolkits.mplot3d.art3d", "plots")
            mesh = {"color": look["color"], "linewidth": 0.7, "zorder": look["zorder"]}
            front = [edge for edge, seen in in_front.items() if seen]
            self.ax.add_collection3d(art.Line3DCollection(front, **mesh))
            return
        for edge, seen in sorted(in_front.items()):
            faint = (
                {} if seen else {"alpha": 0.4, "linewidth": look["linewidth"] / 2, "zorder": 1.5}
            )
            self.ax.plot(*np.transpose(edge), **look | faint)


def _beyond(shape: Shape, others: list[Shape]) -> Shape:
    """Of a solid, the faces that stick out of the others. Their colour then shows the gap."""
    inner = [other.polytope for other in others if other.polytope]
    if _dimension(shape) < 3 or not inner:
        return shape
    out = [f for f in shape.faces if all(each.excess(f).max() > _STICKS_OUT for each in inner)]
    return replace(shape, faces=out)


def _dimension(shape: Shape) -> int:
    return 2 if shape.polytope is None else shape.polytope.dimension


def path_of(loops: list[Floats]) -> Any:
    path = require("matplotlib.path", "plots").Path
    return path.make_compound_path(*(path([*loop, loop[0]], closed=True) for loop in loops))
