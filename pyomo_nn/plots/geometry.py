"""A disjunction, and its LP relaxations drawn over each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.comparison.methods import Entries, Method, read_methods, translated
from pyomo_nn.plots import style
from pyomo_nn.teaching.notation import decimal
from pyomo_nn.teaching.polytope import Polytope
from pyomo_nn.teaching.specimen import Formulated, Specimen

MAX_VARIABLES, MAX_DISJUNCTS = 30, 12
_TRUTH = {"color": "0.15", "linestyle": "-"}


def relaxations(
    disjunction: Any,
    names: Entries = ("gdp.tight_bigm", "gdp.ideal_nonextended"),
    *,
    variables: Sequence[Any] | None = None,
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
            _draw(ax, shape, look, opacity=0.1 if len(shown) == 3 else 0.2)
        handles.append(_key(label + (" (empty)" if shape is None else ""), look, opacity=0.2))
    for piece in pieces:
        _draw(ax, piece, _TRUTH, opacity=0.45)
    handles.append(_key("the disjunction", _TRUTH, opacity=0.45))

    corners = [shape.vertices for shape in (*shapes.values(), *pieces) if shape is not None]
    _frame(ax, labels, np.vstack(corners or [np.zeros(len(shown))]))
    if z is not None:
        ax.set_title(f"slice at z = ({', '.join('free' if v is None else decimal(v) for v in z)})")
    below = (0.5, -0.04 if len(shown) == 3 else -0.15)
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=below, ncols=2, frameon=False)
    return ax


def _shown(specimen: Specimen, variables: Sequence[Any] | None) -> list[int]:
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
    disjunction: Any, method: Method, labels: list[str], fixed: dict[int, float]
) -> Polytope | None:
    formulated = Formulated(Specimen(disjunction, method.options), method)
    column = {formulated.variables[j].name: j for j in formulated.x}
    region = formulated.relaxation({formulated.z[k]: value for k, value in fixed.items()})
    return None if region.is_empty else region.shadow([column[label] for label in labels])


def _draw(ax: Any, shape: Polytope, look: dict[str, str], opacity: float) -> None:
    if shape.dimension < 2:
        ax.plot(*shape.vertices.T, linewidth=3, marker="o", markersize=4, **look)
        return
    faces = shape.outlines()
    fill = _paint(look, opacity) | {"linewidth": 1.4}
    if ax.name == "3d":
        ax.computed_zorder = False  # Nested solids have no depth order, so keep that of drawing.
        art = require("mpl_toolkits.mplot3d.art3d", "plots")
        ax.add_collection3d(art.Poly3DCollection(faces, **fill))
    else:
        ax.fill(*faces[0].T, **fill)


def _key(label: str, look: dict[str, str], opacity: float) -> Any:
    patches = require("matplotlib.patches", "plots")
    return patches.Patch(label=style.literal(label), **_paint(look, opacity))


def _paint(look: dict[str, str], opacity: float) -> dict[str, Any]:
    colour = look["color"]
    return {"facecolor": (colour, opacity), "edgecolor": colour, "linestyle": look["linestyle"]}


def _frame(ax: Any, labels: list[str], corners: Floats) -> None:
    low, high = corners.min(axis=0), corners.max(axis=0)
    margins = 0.04 * np.where(high - low > 1e-9, high - low, 1.0)
    for axis, label, *limits in zip("xyz", labels, low - margins, high + margins, strict=False):
        ax.set(**{f"{axis}label": style.literal(label), f"{axis}lim": limits})
    if ax.name == "3d":
        ax.locator_params(nbins=4)
        ax.view_init(elev=20, azim=-112)
        ax.set_box_aspect((4, 4, 3), zoom=0.92)
