"""What goes on the axes, and what things are called."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint
from pyomo.core.base.var import VarData
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn.plots.scene import Scene
from pyomo_nn.programs.tolerances import FEASIBLE
from pyomo_nn.teaching.names import short_name


def shown_variables(scene: Scene, variables: Sequence[Any] | None) -> list[VarData]:
    """The caller's choice, or else all of them, with a defined variable last: that is vertical."""
    indicators = [disjunct.binary_indicator_var for disjunct in scene.disjuncts]
    if variables is not None:
        chosen = [scene.twin(variable) for variable in variables]
    elif len(scene.x) == 1:
        # A unit that is off mostly says `x == 0`. The picture is of the other indicator.
        running = [d for d in scene.disjuncts if not _has_equality(d)] or scene.disjuncts
        chosen = [running[-1].binary_indicator_var, *scene.x]
    else:
        inputs = scene.linear.defined() if scene.linear and len(scene.x) > 3 else []
        last = scene.defined()
        chosen = [v for v in scene.x if not any(v is each for each in inputs)]
        chosen.sort(key=lambda variable: variable is last)
    keys = set(map(id, chosen))
    known = all(
        id(v) in map(id, scene.x + indicators) or _disjunct_of(v) is not None for v in chosen
    )
    if not (len(keys) == len(chosen) in (2, 3) and known):
        listing = ", ".join(variable.name for variable in scene.x[:12])
        raise ValueError(
            f"a plot needs variables= to be two or three of {listing}"
            f"{', …' * (len(scene.x) > 12)}, or the disjuncts' indicators"
        )
    return chosen


def slice_at(scene: Scene, z: Sequence[float | None] | None) -> dict[int, float]:
    """The values that `z` gives, by their places in `scene.disjuncts`."""
    if z is None:
        return {}
    fixed = {k: float(value) for k, value in enumerate(z) if value is not None}
    if len(z) != len(scene.disjuncts) or not all(0 <= value <= 1 for value in fixed.values()):
        raise ValueError(
            f"z needs {len(scene.disjuncts)} values from 0 to 1, one for each disjunct"
        )
    place = {id(disjunct): k for k, disjunct in enumerate(scene.disjuncts)}
    for disjunction in scene.disjunctions:
        own = [place[id(disjunct)] for disjunct in disjunction.disjuncts if disjunct.active]
        nested = id(disjunction.parent_block()) in place
        if disjunction.xor and not nested and set(own) <= fixed.keys():
            total = sum(fixed[k] for k in own)
            if abs(total - 1) > FEASIBLE:
                raise ValueError(f"the values of z must sum to 1, not {total:.6g}")
            fixed |= {k: fixed[k] / total for k in own}
    return fixed


def axis_label(scene: Scene, variable: VarData) -> str:
    disjunct = _disjunct_of(variable)
    return variable.name if disjunct is None else f"indicator of {_name(scene, disjunct)}"


def piece_label(scene: Scene, on: list[DisjunctData]) -> str:
    """A basic step's disjuncts go by those that they were made of, if those are there."""
    own = [d for d in on if d.parent_block().component("indicator_links") is None]
    made_of = [disjunct for disjunct in own if not disjunct.active]
    return " ∧ ".join(_name(scene, disjunct) for disjunct in (own if made_of else on))


def _name(scene: Scene, disjunct: DisjunctData) -> str:
    return short_name(disjunct, scene.disjunctions)


def _disjunct_of(variable: VarData) -> DisjunctData | None:
    block = variable.parent_block()
    return block if getattr(block, "binary_indicator_var", None) is variable else None


def _has_equality(disjunct: DisjunctData) -> bool:
    return any(c.equality for c in disjunct.component_data_objects(Constraint, active=True))
