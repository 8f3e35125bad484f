"""A network of one or two inputs: its graph, its neurons' hulls composed, and its own hull."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import ConcreteModel, Objective, TransformationFactory, Var

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.network.as_relus import as_relus, count_relus
from pyomo_nn.network.block import NetworkBlock
from pyomo_nn.network.graph import Network
from pyomo_nn.plots import style
from pyomo_nn.plots.drawing import TRUTH, Picture
from pyomo_nn.plots.neurons import _box
from pyomo_nn.plots.regions.linear_pieces import linear_pieces
from pyomo_nn.plots.regions.region import ACCURACY
from pyomo_nn.plots.regions.shape import Shape
from pyomo_nn.teaching.polytope import Polytope
from pyomo_nn.teaching.relaxation import Relaxation
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import read_model

MAX_NEURONS = 400


def network_hull(
    net: Network,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    output: int = 0,
    bounds: str = "auto",
    ax: Any = None,
) -> Any:
    """Draw a network's graph, its neurons' hulls composed, and the hull of the whole.

    One or two inputs range from `lower` to `upper`; any other is held, with `lower` = `upper`.
    `output` is the place of the one on the vertical axis, and `bounds` is as for `NetworkBlock`.
    Returns the axes.
    """
    require("matplotlib", "plots")
    if not isinstance(net, Network):
        raise TypeError(f"plots.network_hull takes a Network, not {type(net).__name__}")
    box = _box(net, lower, upper)
    free = box.lower < box.upper
    if free.sum() not in (1, 2):
        raise ValueError(
            f"one or two inputs must vary, not {free.sum()}; hold an input with lower = upper"
        )
    if output not in range(net.output_size):
        raise ValueError(f"output must be from 0 to {net.output_size - 1}, not {output!r}")
    if (count := count_relus(net)) > MAX_NEURONS:
        raise ValueError(f"the network has {count:,} neurons; a plot takes {MAX_NEURONS}")

    relus = as_relus(net).with_inputs_fixed(~free, box.lower)
    pieces = linear_pieces(relus, box.lower[free], box.upper[free])
    graph = [np.column_stack([corners, relus(corners)[:, output]]) for corners in pieces]
    whole = Shape.of(Polytope.around(np.vstack(graph)), exact=True)
    composed = _composed(net, box.lower, box.upper, output, bounds)

    names = net.input_names or []
    names = names if len(names) == net.input_size else [f"x[{i}]" for i in range(net.input_size)]
    labels = [str(names[i]) for i in np.flatnonzero(free)]
    labels.append("y" if net.output_size == 1 else f"y[{output}]")
    picture = Picture.of(ax, labels, np.vstack([composed.corners, whole.corners]))
    ax = picture.ax
    keys = picture.relaxations({"neurons' hulls, composed": composed, "hull of the whole": whole})
    if ax.name == "3d":
        art = require("mpl_toolkits.mplot3d.art3d", "plots")
        heights = np.array([corners[:, 2].mean() for corners in graph])
        shades = 0.3 + 0.55 * (heights - heights.min()) / (np.ptp(heights) or 1)
        look = {"edgecolor": "0.15", "linewidth": min(0.8, 6 / len(graph) ** 0.5), "zorder": 4}
        ax.add_collection3d(
            art.Poly3DCollection(graph, facecolor=shades[:, None] * [1, 1, 1], **look)
        )
        keys.append(style.key("the network", TRUTH, 0.55))
    else:
        line = np.unique(np.vstack(graph), axis=0)
        keys += ax.plot(*line.T, **TRUTH | {"linewidth": 3, "zorder": 4}, label="the network")
    style.legend_below(ax, keys)
    return ax


def _composed(net: Network, lower: Floats, upper: Floats, output: int, bounds: str) -> Shape:
    """The shadow of the rows and cuts that gdp.ideal_nonextended gives a NetworkBlock."""
    model, free = ConcreteModel(), np.flatnonzero(lower < upper).tolist()
    model.x = Var(free, bounds=lambda _, i: (lower[i], upper[i]))
    inputs = [model.x[i] if i in free else float(held) for i, held in enumerate(lower)]
    model.nn = NetworkBlock(net, inputs, bounds=bounds, one_hot=[])
    shown = [*model.x.values(), model.nn.outputs[output]]
    model.mention = Objective(expr=sum(shown))
    TransformationFactory("gdp.ideal_nonextended").apply_to(model, cuts="none")
    compiled = read_model(Contents(model))
    region = Relaxation(compiled.program, compiled.pool())
    accuracy = ACCURACY[3] if len(shown) == 3 else 0.0
    return Shape.of(region.shadow(compiled.reader.columns(shown), accuracy), exact=not accuracy)
