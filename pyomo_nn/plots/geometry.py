"""Disjunctions, and their continuous relaxations drawn over each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.comparison.methods import Entries, Method, read_methods
from pyomo_nn.plots import style
from pyomo_nn.plots.drawing import TRUTH, Picture
from pyomo_nn.plots.labels import write_names
from pyomo_nn.plots.objective import Aim, Optimum
from pyomo_nn.plots.regions.shape import Shape
from pyomo_nn.plots.scene import Scene
from pyomo_nn.plots.systems import System, Truth
from pyomo_nn.plots.view import axis_label, piece_label, shown_variables, slice_at

MAX_VARIABLES, MAX_DISJUNCTS = 30, 40


def relaxations(
    disjunction: Any,
    names: Entries | None = None,
    *,
    variables: Sequence[Any] | None = None,
    z: Sequence[float | None] | None = None,
    domain: Any = None,
    objective: Any = None,
    ax: Any = None,
) -> Any:
    """Draw what each transformation's relaxation allows, with all its cuts. Returns the axes.

    Args:
        disjunction: a Disjunction; a list of disjunctions, constraints and blocks; or a model.
        names: as for `compare`. By default, plain big-M and the hull.
        variables: the two or three to project onto, the vertical one last. A disjunct stands for
            its indicator. By default all, or a single variable against an indicator.
        z: draw the slice at these values of the indicators; None leaves one free.
        domain: further constraints of the model that the variables obey.
        objective: mark the optima of the model's objective (True), of this Objective, or of this
            expression, which is minimised.
    """
    require("matplotlib", "plots")
    shared = {} if domain is None else {"domain": domain}
    scene = Scene(disjunction, shared)
    if len(scene.x) > MAX_VARIABLES or len(scene.disjuncts) > MAX_DISJUNCTS:
        raise ValueError(
            f"there are {len(scene.x)} variables and {len(scene.disjuncts)} disjuncts; "
            f"a plot takes at most {MAX_VARIABLES} and {MAX_DISJUNCTS}."
        )
    shown, fixed = shown_variables(scene, variables), slice_at(scene, z)
    labels, paths = [axis_label(scene, v) for v in shown], [v.name for v in shown]
    aim = None
    if objective is not None and objective is not False:
        model = (disjunction[0] if isinstance(disjunction, list | tuple) else disjunction).model()
        aim = Aim(objective, model)
        aim.check(scene, whole_model=disjunction is model)

    shapes, optima = dict[str, Shape | None](), list[Optimum | None]()
    for candidates in _methods(scene, names):
        label, own, indicators = _transformed(disjunction, candidates, shared)
        axes = [own.submodel.model.find_component(path) for path in paths]
        system = System(own, axes + indicators + (aim.variables(own) if aim else []))
        places, columns = system.columns(indicators), system.columns(axes)
        region = system.relaxation({places[k]: value for k, value in fixed.items()})
        shapes[label] = region.shadow(columns)
        optima.append(aim.optimum(aim.function(own, system), [region], columns) if aim else None)

    truth = Truth(scene, shown + (aim.variables(scene) if aim else []))
    columns, pieces = truth.columns(shown), truth.pieces()
    labelled: dict[str, list[Shape]] = {}
    for piece in pieces:
        if shape := piece.region.shadow(columns):
            labelled.setdefault(piece_label(scene, piece.on), []).append(shape)
    several = len(scene.disjunctions) > 1 and len(shown) == 2
    alone = [truth.alone(disjunct, columns) for disjunct in scene.disjuncts if several]
    outlines = [shape for region in alone if region and (shape := region.shadow(columns))]
    function = aim.function(scene, truth) if aim else None
    best = aim.optimum(function, [p.region for p in pieces], columns) if aim and function else None

    title = "the disjunction" if isinstance(disjunction, DisjunctionData) else "the feasible set"
    direction = None
    if aim and function and best:
        direction = partial(aim.draw_direction, function=function, shown=columns, best=best)
    ax = _draw(ax, labels, shapes, (title, labelled), outlines, [*optima, best], direction)
    if z is not None:
        values = ", ".join("free" if value is None else f"{value:.3g}" for value in z)
        ax.set_title(f"slice at z = ({values})", size=style.font_size() + 1)
    return ax


def _draw(
    ax: Any,
    labels: list[str],
    shapes: dict[str, Shape | None],
    truth: tuple[str, dict[str, list[Shape]]],
    outlines: list[Shape],
    optima: list[Optimum | None],
    direction: Callable[[Any], tuple[list[Any], list[Floats]]] | None,
) -> Any:
    """`truth` is a title and the true pieces by name. Its optimum is the last of `optima`."""
    title, labelled = truth
    pieces = [shape for each in labelled.values() for shape in each]
    every = [shape for shape in (*shapes.values(), *pieces, *outlines) if shape]
    corners = np.vstack([shape.corners for shape in every] or [np.zeros(len(labels))])
    is_ours = ax is None
    picture = Picture.of(ax, labels, corners, 0.14 if any(optima) else 0.05)
    ax, curved = picture.ax, not all(shape.exact for shape in every)
    if curved or any(optima):
        picture.keep_angles(curved)

    keys = picture.relaxations(shapes)
    keys.append(picture.pieces(pieces, title if pieces else f"{title} (empty)"))
    faint = {"color": "0.45", "linestyle": "-", "linewidth": 0.8}
    for shape in outlines:
        picture.outline(shape, faint | {"zorder": 2.2})
    keys += [style.key("each disjunct alone", faint, 0)] if outlines else []
    *bounds, best = style.numbers([each.value if each else None for each in optima])
    for number, (label, bound) in enumerate(zip(shapes, bounds, strict=True)):
        size, colour = max(19 - 3 * number, 8), style.line(number)["color"]
        keys += _mark(ax, optima[number], f"{label}: bound {bound}", "o", size, colour)
    keys += _mark(ax, optima[-1], f"optimum {best}", "*", 17, str(TRUTH["color"]))
    further, arrow = direction(ax) if direction else ([], [])
    write_names(ax, labelled, [optimum.point for optimum in optima if optimum] + arrow, every)
    if is_ours and any(optima):  # The marks make the legend longer.
        ax.figure.set_figheight(ax.figure.get_figheight() + 0.6)
    style.legend_below(ax, keys + further)
    return ax


def _methods(scene: Scene, names: Entries | None) -> list[dict[str, Method]]:
    """Each relaxation's method by its label. A default has a second, for where Pyomo's fails."""
    if names is not None:
        return [{label: method} for label, method in read_methods(names).items()]
    hull = ["gdp.ideal_nonextended"] if scene.linear else ["gdp.hull", "gdp.cayley"]
    return [read_methods(["gdp.bigm", "gdp.tight_bigm"]), read_methods(hull)]


def _transformed(
    subject: Any, candidates: dict[str, Method], shared: Mapping[str, Any]
) -> tuple[str, Scene, list[Any]]:
    """The first of the methods that applies: its label, a scene after it, and the indicators."""
    (label, method), *others = candidates.items()
    method = Method(method.name, {**shared, **method.options})
    scene = Scene(subject, method.options)
    indicators = [disjunct.binary_indicator_var for disjunct in scene.disjuncts]
    try:
        scene.transform(method)
    except (GDP_Error, ValueError, ArithmeticError):
        if not others:
            raise
        return _transformed(subject, dict(others), shared)
    return label, scene, indicators


def _mark(
    ax: Any, optimum: Optimum | None, label: str, marker: str, size: float, colour: str
) -> list[Any]:
    """Returns its key for a legend, if there is an optimum."""
    if optimum is None:
        return []
    look = {"marker": marker, "linestyle": "", "color": colour, "markeredgecolor": "white"}
    ax.plot(*optimum.point[:, None], markersize=size, zorder=7, **look)
    return [style.line_key(label, markersize=17 if marker == "*" else 13, **look)]
