"""What the plots share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.programs.tolerances import USUAL

# Okabe and Ito's colours, which stay distinct with colour blindness.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")


def font_size() -> float:
    """Readable on a slide, or larger if matplotlib's settings ask for that."""
    return max(14.0, require("matplotlib", "plots").rcParams["font.size"])


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.8), three_d: bool = False) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        figure = require("matplotlib.pyplot", "plots").figure(figsize=size, layout="constrained")
        ax = figure.add_subplot(projection="3d" if three_d else None)
    if (ax.name == "3d") != three_d:
        raise ValueError(f"this plot needs axes {'with' if three_d else 'without'} projection='3d'")
    ax.tick_params(labelsize=font_size() - 1)
    for axis in (getattr(ax, f"{name}axis") for name in ("xyz" if three_d else "xy")):
        axis.label.set_size(font_size() + 1)
        axis.get_offset_text().set_size(font_size() - 1)
    return ax


def line(number: int) -> dict[str, Any]:
    """Dashes and widths differ as well as colours, so that lines which coincide can all be seen."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": max(2.4 - 0.4 * number, 1.4),
    }


def tint(colour: str, strength: float) -> Floats:
    """Mixed with white. Transparent fills would mix with each other, into no legend's colour."""
    return 1 - strength * (1 - np.array(require("matplotlib.colors", "plots").to_rgb(colour)))


def key(label: str, look: dict[str, Any], strength: float) -> Any:
    """A filled shape's entry in a legend."""
    return require("matplotlib.patches", "plots").Patch(
        label=literal(label),
        facecolor=tint(look["color"], strength),
        edgecolor=look["color"],
        linestyle=look["linestyle"],
        linewidth=1.5,
    )


def line_key(label: str, **look: Any) -> Any:
    """A line's or a marker's entry in a legend."""
    return require("matplotlib.lines", "plots").Line2D([], [], label=literal(label), **look)


def arrow(ax: Any, start: Floats, step: Floats) -> None:
    if ax.name == "3d":
        ax.quiver(*start, *step, color="0.15", linewidth=2, zorder=5)
    else:
        look = {"arrowstyle": "-|>", "color": "0.15", "linewidth": 2, "mutation_scale": 18}
        ax.annotate("", start + step, start, arrowprops=look, annotation_clip=False, zorder=5)


def legend_below(ax: Any, handles: list[Any] | None = None) -> None:
    """Where it cannot cover anything. Two columns, if they fit under the axes."""
    handles = handles or ax.get_legend_handles_labels()[0]
    size, inches = font_size() - 1, ax.bbox.width / ax.figure.dpi
    longest = max(len(handle.get_label()) for handle in handles)
    # In points below the axes, so that it clears their labels at any size.
    drop = require("matplotlib.transforms", "plots").ScaledTranslation(
        0, -size / 72 * (0.8 if ax.name == "3d" else 3.2), ax.figure.dpi_scale_trans
    )
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=2 if (longest + 7) * size < 72 * 1.1 * inches else 1,
        fontsize=size,
        frameon=False,
        labelspacing=0.3,
    )


def numbers(values: Sequence[float | None]) -> list[str]:
    """To four digits of the largest, or to as many as tell them apart. None is left blank."""
    known = np.array([value for value in values if value is not None] or [0.0])
    largest, spread = abs(known).max(), np.ptp(known)
    size = min(largest, 10 * spread) if spread > USUAL * largest else largest
    decimals = 3 - int(np.floor(np.log10(size or 1)))
    return ["" if value is None else f"{round(value, decimals) + 0.0:.10g}" for value in values]


def literal(text: str) -> str:
    """A user's name, which matplotlib must not read as mathematics or hide from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
