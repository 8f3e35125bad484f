"""An objective in a picture: the optimum over each region, and which way is better."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Objective, minimize
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_nn._arrays import Floats
from pyomo_nn.plots import style
from pyomo_nn.plots.regions.curve import Curve
from pyomo_nn.plots.regions.region import Region
from pyomo_nn.plots.scene import Scene
from pyomo_nn.plots.systems import System

_LEVEL = 1e-2  # of the objective's range in the picture: a gentler slope gets no arrow


@dataclass(frozen=True, eq=False)
class Optimum:
    """`point` is on the axes, and `value` in the objective's own sense."""

    point: Floats
    value: float


class Aim:
    """To minimise `sign` times an expression in the user's variables."""

    def __init__(self, objective: Any, model: Any) -> None:
        if objective is True:
            active = list(model.component_data_objects(Objective, active=True))
            if len(active) != 1:
                raise ValueError(f"objective=True needs one active Objective, not {len(active)}")
            objective = active[0]
        declared = isinstance(objective, ObjectiveData)
        self.sign = -1.0 if declared and objective.sense != minimize else 1.0
        self.expression = objective.expr if declared else objective
        if not getattr(self.expression, "is_numeric_type", bool)():
            raise TypeError("objective= takes True, an Objective, or an expression to minimise")
        self._variables = list(identify_variables(self.expression, include_fixed=False))
        if not self._variables:
            raise ValueError("the objective is constant, so it has no direction")

    def variables(self, scene: Scene) -> list[VarData]:
        return [scene.twin(variable) for variable in self._variables]

    def check(self, scene: Scene, whole_model: bool) -> None:
        own = set(map(id, scene.x + [d.binary_indicator_var for d in scene.disjuncts]))
        for variable in self.variables(scene):
            if id(variable) not in own and not whole_model:
                raise ValueError(
                    f"the objective has '{variable.name}', which is in no constraint that is "
                    "drawn; pass the whole model, or an expression as objective="
                )

    def function(self, scene: Scene, system: System) -> Curve:
        twins = dict(zip(map(id, self._variables), self.variables(scene), strict=True))
        return system.function(self.sign * replace_expressions(self.expression, twins))

    def optimum(
        self, function: Curve, regions: Sequence[Region], shown: list[int]
    ) -> Optimum | None:
        points = [point for region in regions if (point := region.lowest(function)) is not None]
        if not points:
            return None
        values = function.values(np.array(points))
        return Optimum(points[values.argmin()][shown], self.sign * float(values.min()))

    def draw_direction(
        self, ax: Any, function: Curve, shown: list[int], best: Optimum
    ) -> tuple[list[Any], list[Floats]]:
        """The level line through the optimum, with an arrow, if the axes decide the value.

        Returns their keys for a legend, and points along the arrow.
        """
        keys: list[Any] = []
        if not set(function.columns) <= set(shown):
            return keys, []

        def lifted(points: Floats) -> Floats:
            full = np.zeros((len(points), max(shown) + 1))
            full[:, shown] = points
            return full

        limits = np.array([getattr(ax, f"get_{axis}lim")() for axis in "xyz"[: len(shown)]])
        widths = limits[:, 1] - limits[:, 0]
        gradient = np.bincount(
            function.columns, function.tangents(lifted(best.point[None]))[1][0], max(shown) + 1
        )[shown]
        if len(shown) == 2:
            x, y = np.meshgrid(*(np.linspace(low, high, 200) for low, high in limits))
            values = function.values(lifted(np.column_stack([x.ravel(), y.ravel()])))
            if np.nanmin(values) < self.sign * best.value < np.nanmax(values):
                look = {"colors": "0.15", "linestyles": ":", "linewidths": 1.5, "zorder": 4}
                ax.contour(x, y, values.reshape(x.shape), [self.sign * best.value], **look)
                keys.append(style.line_key("as good as the optimum", color="0.15", linestyle=":"))
            if abs(gradient) @ widths < _LEVEL * (np.nanmax(values) - np.nanmin(values)):
                return keys, []  # At the bottom of a bowl, no way is better.
        # Square to the level line on the page, whatever the units.
        page = np.array((1, ax.get_box_aspect()) if len(shown) == 2 else (1, 1, 1), dtype=float)
        step = -gradient * widths / page
        if np.isfinite(step).all() and step.any():
            step *= (
                (0.16 if len(shown) == 2 else 0.3)
                * page.min()
                / np.linalg.norm(step)
                * widths
                / page
            )
            style.arrow(ax, best.point, step)
            head = {"marker": r"$\rightarrow$", "markersize": 20, "linestyle": "", "color": "0.15"}
            keys.append(style.line_key("better objective", **head))
            return keys, list(np.linspace(best.point, best.point + step, 5))
        return keys, []
