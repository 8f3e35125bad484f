"""What `diagnose` returns. Components are those of the user's own model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.core.base.constraint import ConstraintData

SIDES = ("lower", "upper")


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """The "lower" or "upper" bound of a variable, or its being "fixed"."""

    variable: Any
    side: str

    @property
    def name(self) -> str:
        return self.variable.name + {"lower": ".lb", "upper": ".ub", "fixed": ".fixed"}[self.side]

    @property
    def value(self) -> Any:
        """None if the bound is missing."""
        if self.side == "fixed":
            return self.variable.value
        return self.variable.bounds[SIDES.index(self.side)]

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        # A variable's own == makes a constraint.
        return (
            isinstance(other, Bound) and self.variable is other.variable and self.side == other.side
        )

    def __hash__(self) -> int:
        return hash((id(self.variable), self.side))


class Named(list[Any]):
    """A list that shows its components by name, and not by address."""

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self))}]"


@dataclass
class BigM:
    """One side of a disjunct's row. An M is how far the body may pass that side.

    `in_use` is infinite if gdp.bigm finds no M, and `bound` weighs most in the M that it computes.
    `smallest` is a valid M, and the least one if `exact`. `too_small` is None if undecided; if it
    is true, `cuts_off` has the row's variables at a lost solution, unless they are unbounded.
    """

    constraint: ConstraintData
    side: str
    in_use: float
    smallest: float
    bound: Bound | None
    too_small: bool | None
    exact: bool = False
    cuts_off: dict[str, float] = field(default_factory=dict)


class Tightening(NamedTuple):
    """Moving the bound to `value` keeps every optimal solution, and shrinks so many `rows`' M."""

    bound: Bound
    value: float
    rows: int


class Measured(NamedTuple):
    """The bound on the objective after doing something with these components."""

    components: list[Any]
    bound: float


@dataclass
class RootGap:
    """The bounds of the relaxations of `formulation` and of the hull, and the `best` objective.

    Each of `disjunctions` is enforced alone in the first. Each of `basic_steps` is an argument for
    `apply_basic_step`, and is measured in the hull together with the steps before it.
    """

    formulation: str
    root: float
    best: float | None
    hull: float | None = None
    disjunctions: list[Measured] = field(default_factory=list)
    basic_steps: list[Measured] = field(default_factory=list)


@dataclass(repr=False)
class Diagnosis:
    """It prints as a report. `feasible` is None if that is one of the things left `undecided`."""

    feasible: bool | None = None
    conflict: list[Any] = field(default_factory=list)
    minimal: bool = True
    big_m: list[BigM] = field(default_factory=list)
    bounds: list[Tightening] = field(default_factory=list)
    gap: RootGap | None = None
    undecided: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        from pyomo_nn.diagnosis.text import as_text  # which imports this module

        return as_text(self)
