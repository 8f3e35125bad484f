"""A disjunction, and its LP relaxations drawn over each other."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.comparison.methods import Entries, Method, read_methods, translated
from pyomo_nn.plots import style
from pyomo_nn.teaching.notation import decimal
from pyomo_nn.teaching.polytope import Polytope
from pyomo_nn.teaching.specimen import Formulated, Specimen

MAX_VARIABLES, MAX_DISJUNCTS = 30, 12
_TRUTH = {"color": "0.15", "linestyle": "-", "linewidth": 1.2}


def relaxations(
    disjunction: DisjunctionData,
    names: Entries = ("gdp.tight_bigm", "gdp.ideal_nonextended"),
    *,
    variables: Sequence[VarData] | None = None,
    z: Sequence[float | None] | None = None,
    domain: Any = None,
    ax: Any = None,
) -> Any:
    """Draw what each transformation's LP relaxation allows, with all its cuts. Returns the axes.

    Args:
        names: as for `compare`. They are drawn in this order, so name the weakest first.
        variables: the two or three to project onto. By default, all of the disjunction's.
        z: draw the slice at these values of the indicators; None leaves one free.
        domain: further constraints of the model that the variables obey.
    """
    methods = read_methods(names)
    shared = {} if domain is None else {"domain": domain}
    specimen = Specimen(disjunction, shared)
    if len(specimen.x) > MAX_VARIABLES or len(specimen.z) > MAX_DISJUNCTS:
        raise ValueError(
            f"Disjunction '{specimen.name}' has {len(specimen.x)} variables and {len(specimen.z)} "
            f"disjuncts; a plot takes at most {MAX_VARIABLES} and {MAX_DISJUNCTS}."
        )
    shown, fixed = _shown(specimen, variables), _slice(specimen, z)
    labels = [specimen.x[i].name for i in shown]
    regions = [specimen.alternative(on) for on in specimen.choices()]
    pieces = [region.shadow(shown) for region in regions if not region.is_empty]
    shapes = {
        label: _shape(
            disjunction, Method(method.name, shared | dict(method.options)), labels, fixed
        )
        for label, method in methods.items()
    }

    ax = style.axes(ax, (6.0, 5.2) if len(shown) == 3 else (6.0, 4.4), three_d=len(shown) == 3)
    handles = []
    for number, (label, shape) in enumerate(shapes.items()):
        look = style.line(number)
        if shape is not None:
            _draw(ax, shape, look, strength=0.2)
        handles.append(_key(label + (" (empty)" if shape is None else ""), look, strength=0.2))
    for piece in pieces:
        _draw(ax, piece, _TRUTH, strength=0.55)
    handles.append(_key("the disjunction", _TRUTH, strength=0.55))

    corners = [shape.vertices for shape in (*shapes.values(), *pieces) if shape is not None]
    _frame(ax, labels, np.vstack(corners or [np.zeros(len(shown))]))
    if z is not None:
        values = ", ".join("free" if value is None else f"{value:.3g}" for value in z)
        ax.set_title(f"slice at z = ({values})")
    style.legend_below(ax, handles=handles)
    return ax


def _shown(specimen: Specimen, variables: Sequence[VarData] | None) -> list[int]:
    """The places in `specimen.x` of the variables on the axes."""
    place = {id(variable): i for i, variable in enumerate(specimen.x)}
    listing = ", ".join(variable.name for variable in specimen.x)
    if variables is None:
        defined = set(map(id, specimen.defined())) if len(place) > 3 else set()
        chosen = [key for key in place if key not in defined]
    else:
        chosen = [id(translated(variable, specimen.twins)) for variable in variables]
    if not (len(set(chosen)) == len(chosen) in (2, 3) and set(chosen) <= place.keys()):
        raise ValueError(
            f"a plot needs variables= to be two or three of the disjunction's: {listing}"
        )
    return [place[key] for key in chosen]


def _slice(specimen: Specimen, z: Sequence[float | None] | None) -> dict[int, float]:
    if z is None:
        return {}
    fixed = {k: float(value) for k, value in enumerate(z) if value is not None}
    if len(z) != len(specimen.z) or not all(0 <= value <= 1 for value in fixed.values()):
        raise ValueError(f"z needs {len(specimen.z)} values from 0 to 1, one for each disjunct")
    if specimen.exclusive and len(fixed) == len(z):
        total = sum(fixed.values())
        if abs(total - 1) > 1e-6:
            raise ValueError(f"the values of z must sum to 1, not {decimal(total)}")
        return {k: value / total for k, value in fixed.items()}
    return fixed


def _shape(
    disjunction: DisjunctionData, method: Method, labels: list[str], fixed: dict[int, float]
) -> Polytope | None:
    formulated = Formulated(Specimen(disjunction, method.options), method)
    column = {formulated.variables[j].name: j for j in formulated.x}
    region = formulated.relaxation({formulated.z[k]: value for k, value in fixed.items()})
    return None if region.is_empty else region.shadow([column[label] for label in labels])


def _draw(ax: Any, shape: Polytope, look: dict[str, Any], strength: float) -> None:
    if shape.dimension < 2:
        ax.plot(*shape.vertices.T, marker="o", markersize=5, **(look | {"linewidth": 3}))
        return
    faces = shape.outlines()
    if ax.name == "3d":
        ax.computed_zorder = False  # Nested solids have no depth order, so keep that of drawing.
        art = require("mpl_toolkits.mplot3d.art3d", "plots")
        fill = {"facecolor": (look["color"], strength / 2), "linewidth": 0}
        ax.add_collection3d(art.Poly3DCollection(faces, **fill))
    else:
        ax.fill(*faces[0].T, facecolor=_tint(look["color"], strength))
    # Each edge once, since two dashed lines over each other look solid.
    corners = [list(map(tuple, face)) for face in faces]
    edges = {tuple(sorted(pair)) for face in corners for pair in pairwise([*face, face[0]])}
    for edge in sorted(edges):
        ax.plot(*np.transpose(edge), **look)


def _key(label: str, look: dict[str, Any], strength: float) -> Any:
    return require("matplotlib.patches", "plots").Patch(
        label=style.literal(label),
        facecolor=_tint(look["color"], strength),
        edgecolor=look["color"],
        linestyle=look["linestyle"],
    )


def _tint(colour: str, strength: float) -> Floats:
    """Mixed with white. Transparent fills would mix with each other, into no legend's colour."""
    return 1 - strength * (1 - np.array(require("matplotlib.colors", "plots").to_rgb(colour)))


def _frame(ax: Any, labels: list[str], corners: Floats) -> None:
    low, high = corners.min(axis=0), corners.max(axis=0)
    margins = 0.04 * np.where(high - low > 1e-9, high - low, 1.0)
    for axis, label, *limits in zip("xyz", labels, low - margins, high + margins, strict=False):
        ax.set(**{f"{axis}label": style.literal(label), f"{axis}lim": limits})
    if ax.name == "3d":
        ax.locator_params(nbins=4)
        ax.yaxis.labelpad = 8
        ax.view_init(elev=18, azim=-118)
        ax.set_box_aspect((4, 4, 3), zoom=0.95)
