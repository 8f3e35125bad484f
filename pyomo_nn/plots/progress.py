"""Curves of progress: a bound as cuts arrive, and instances solved as time passes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_nn.plots import style
from pyomo_nn.solvers.relaxation import relax

_SHORTEST = 1e-3  # seconds: a logarithmic axis cannot show zero


def bound_by_round(
    models: BlockData | Mapping[str, BlockData],
    *,
    optimum: float | None = None,
    time_limit: float | None = 10,
    ax: Any = None,
) -> Any:
    """The LP bound after each round of cuts. Returns the axes.

    `models` is a transformed model, or a dict from labels to such models. Each gets
    `time_limit` seconds, and is left as it was. One that has no cuts to add is a level line.
    `optimum`, if you know it, is drawn for comparison.
    """
    models = models if isinstance(models, Mapping) else {"LP bound": models}
    ax = style.axes(ax)
    curves = {
        label: relax(model, time_limit=time_limit, extend=False) for label, model in models.items()
    }
    rounds = max([2, *(len(relaxed.bounds) for relaxed in curves.values())])
    for number, (label, relaxed) in enumerate(curves.items()):
        bounds = relaxed.bounds
        if not np.isfinite(bounds[0]):
            raise ValueError(f"{label}: the LP is infeasible, unbounded or over the time limit")
        held = bounds[-1:] * (rounds - len(bounds)) if relaxed.complete else []
        ax.plot(
            bounds + held,
            label=style.literal(str(label)) + ("" if relaxed.complete else " (stopped early)"),
            marker="o",
            markersize=4,
            markevery=slice(0, len(bounds), 1 + rounds // 40),
            **style.line(number),
        )
    if optimum is not None:
        ax.axhline(optimum, color="0.4", linewidth=1, label="optimum", zorder=1)
    ax.set(xlabel="round of cuts", ylabel="LP bound")
    ax.locator_params(axis="x", integer=True)
    style.legend_below(ax)
    return ax


def solved_over_time(
    seconds: Mapping[str, ArrayLike], *, time_limit: float | None = None, ax: Any = None
) -> Any:
    """How many instances each method solves within a given time. Returns the axes.

    `seconds` has each method's time on each instance, and `inf` where it did not solve it.
    The axis of time reaches at least to `time_limit`.
    """
    runs = {label: np.asarray(times, dtype=float) for label, times in seconds.items()}
    if not runs or not all(times.ndim == 1 and len(times) for times in runs.values()):
        raise ValueError("solved_over_time takes a dict from each method to its list of times")
    solved = {label: np.sort(t[np.isfinite(t)]).clip(min=_SHORTEST) for label, t in runs.items()}
    every = np.concatenate(list(solved.values()))
    end = max(time_limit or 0, 1.2 * every.max(initial=0)) or 1.0
    start = every.min(initial=end / 5) / 2
    ax = style.axes(ax)
    for number, (label, times) in enumerate(solved.items()):
        ax.step(
            [start, *times, end],
            [*range(len(times) + 1), len(times)],
            where="post",
            label=f"{style.literal(str(label))} ({len(times)} of {len(runs[label])})",
            **style.line(number),
        )
    count = max(map(len, runs.values()))
    ax.set(xscale="log", xlim=(start, end), ylim=(-0.03 * count, 1.03 * count))
    ax.set(xlabel="seconds", ylabel="instances solved")
    ax.locator_params(axis="y", integer=True)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.grid(alpha=0.3)
    style.legend_below(ax)
    return ax
