"""What the plots share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

from typing import Any

from pyomo_nn._extras import require

# Okabe and Ito's colours, which stay distinct with colour blindness.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.4), three_d: bool = False) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        figure = require("matplotlib.pyplot", "plots").figure(figsize=size, layout="constrained")
        return figure.add_subplot(projection="3d" if three_d else None)
    if (ax.name == "3d") != three_d:
        raise ValueError(f"this plot needs axes {'with' if three_d else 'without'} projection='3d'")
    return ax


def line(number: int) -> dict[str, Any]:
    """Dashes and widths differ as well as colours, so that lines which coincide can all be seen."""
    return {
        "color": _COLOURS[number % len(_COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "linewidth": max(2.4 - 0.4 * number, 1.4),
    }


def legend_below(ax: Any, **options: Any) -> None:
    """Where it cannot cover anything."""
    below = (0.5, -0.02 if ax.name == "3d" else -0.15)
    ax.legend(loc="upper center", bbox_to_anchor=below, ncols=2, frameon=False, **options)


def literal(text: str) -> str:
    """A user's name, which matplotlib must not read as mathematics or hide from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
