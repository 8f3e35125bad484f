"""Is a formulation valid, sharp, hereditarily sharp, ideal? Decided from vertices and facets.

Q is the LP relaxation with every cut. Its *pieces* are what is left of it when all binaries are
fixed. A formulation is valid if the pieces make up the disjunction. It is then sharp if Q lies
in their convex hull as seen in x, and ideal if it does so in all of its variables.
"""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn import _markup
from pyomo_nn._arrays import Floats
from pyomo_nn.comparison.methods import Method
from pyomo_nn.programs.tolerances import ROUNDING
from pyomo_nn.teaching.columns import column_names, legend
from pyomo_nn.teaching.facets import TooLarge
from pyomo_nn.teaching.faults import Fault, broken_constraints, rows_that_cut_off
from pyomo_nn.teaching.linear_submodel import LinearSubmodel, Transformed
from pyomo_nn.teaching.notation import decimal
from pyomo_nn.teaching.page import COLUMNS
from pyomo_nn.teaching.polytope import TOLERANCE, Polytope, uncovered
from pyomo_nn.teaching.relaxation import Relaxation

MAX_SIZE = 8  # variables and disjuncts together
_MAX_FACES = 1_000
_PROPERTIES = ("valid", "sharp", "hereditarily_sharp", "ideal")

Fixed = dict[int, float]
Faces = Iterator[tuple[Fixed, Relaxation]]


@dataclass(frozen=True)
class Witness:
    """A point, by its variables' names, and what it shows. `fixed` is the branch it lies on.

    Against validity, `faults` has the rows or constraints that are to blame.
    """

    point: dict[str, float]
    reason: str
    fixed: dict[str, float]
    faults: tuple[Fault, ...] = ()

    def __str__(self) -> str:
        return f"({_listed(self.point)}) {self.reason}"


@dataclass(frozen=True, repr=False)
class Certificate:
    """Each property implies those before it. `witnesses` has one for each that fails."""

    valid: bool
    sharp: bool
    hereditarily_sharp: bool
    ideal: bool
    witnesses: dict[str, Witness]
    _title: str
    _legend: str

    def __repr__(self) -> str:
        lines, shown = [self._title], None
        for name in _PROPERTIES:
            witness = self.witnesses.get(name)
            answer = "yes" if witness is None else "no" if witness is shown else f"no: {witness}"
            lines += _wrapped(f"  {name.replace('_', ' '):20}{answer}", indent=26)
            shown = witness
        faults = () if self.valid else self.witnesses["valid"].faults
        for sentence in [*map(str, faults), *[self._legend] * bool(self.witnesses)]:
            lines += _wrapped(sentence, indent=2)
        text = "\n".join(map(_markup.one_line, lines))
        encoding = _markup.output_encoding()
        return text if _markup.can_encode(text, encoding) else _markup.spelt(text, encoding)


def certify(disjunction: DisjunctionData, name: str, **options: Any) -> Certificate:
    """Check what the transformation `name`, with these options, makes of a small disjunction.

    It works on any registered transformation that writes linear rows, with its cuts separated
    to the end. The disjunction may have up to 8 variables and disjuncts together. The answers
    hold to a tolerance of 1e-6 of each variable's range. The model is not changed.
    """
    submodel = LinearSubmodel(disjunction, options)
    variables, disjuncts = len(submodel.x), len(submodel.z)
    if variables + disjuncts > MAX_SIZE:
        raise ValueError(
            f"Disjunction '{submodel.name}' has {variables} variables and {disjuncts} disjuncts; "
            f"certify takes at most {MAX_SIZE} together."
        )
    truth = _alternatives(submodel)  # First, since the transformation may change any bound.
    examination = _Examination(Transformed(submodel, Method(name, options)))
    try:
        if witness := examination.invalidity(truth):
            witnesses = dict.fromkeys(_PROPERTIES, witness)
        else:
            witnesses = examination.weaknesses()
    except TooLarge as size:
        raise ValueError(
            f"{name} on '{submodel.name}' is too large to certify: it has {size}."
        ) from None
    valid, sharp, hereditarily_sharp, ideal = (each not in witnesses for each in _PROPERTIES)
    title = f"{name} on {submodel.name}"
    return Certificate(
        valid, sharp, hereditarily_sharp, ideal, witnesses, title, examination.legend
    )


def _alternatives(submodel: LinearSubmodel) -> list[Polytope]:
    """The disjunction itself: a polytope in (x, z) for each choice that has any point."""
    regions = (submodel.alternative(on) for on in submodel.choices())
    return [region.shadow(range(region.size)) for region in regions if not region.is_empty]


@dataclass
class _Piece:
    fixed: Fixed
    region: Relaxation
    shape: Polytope  # in (x, z)


class _Examination:
    def __init__(self, transformed: Transformed) -> None:
        self.transformed, self.x, self.z = transformed, transformed.x, transformed.z
        program, self.names = transformed.compiled.program, column_names(transformed)
        self.legend = legend(transformed, self.names)
        for j in transformed.binaries:
            if program.lower[j] < 0 or program.upper[j] > 1:
                raise ValueError(f"'{self.names[j]}' is an integer variable, but not a binary one.")
        self.pieces = [
            _Piece(fixed, region, region.shadow(self.x + self.z))
            for fixed, region in _not_too_many(self._assignments({}))
        ]

    def invalidity(self, truth: list[Polytope]) -> Witness | None:
        """A point of a piece that the disjunction lacks, or the other way round."""
        columns, size = self.x + self.z, len(self.x)

        def same_choice(shape: Polytope, others: list[Polytope]) -> list[Polytope]:
            return [o for o in others if abs(o.centre - shape.centre)[size:].max() <= TOLERANCE]

        shapes = [piece.shape for piece in self.pieces]
        for shape in shapes:
            if (point := uncovered(shape, same_choice(shape, truth))) is not None:
                reason = "is allowed by the formulation, but is not in the disjunction"
                faults = broken_constraints(self.transformed.submodel, point, shapes + truth)
                return replace(self._witness(point, columns, reason), faults=faults)
        for shape in truth:
            if (point := uncovered(shape, same_choice(shape, shapes))) is not None:
                reason = "is in the disjunction, but the formulation cuts it off"
                faults = rows_that_cut_off(self.transformed, truth)
                return replace(self._witness(point, columns, reason), faults=faults)
        return None

    def weaknesses(self) -> dict[str, Witness]:
        """For a valid formulation: a witness against each of the other properties that fails."""
        witnesses, order = {}, self.x + self.z + self.transformed.new
        for fixed, region in _not_too_many(self._faces({}, self.transformed.binaries)):
            point = self._outside_hull(region, fixed, self.x)
            if point is None:
                continue
            reason = "is in the LP relaxation, but outside the convex hull"
            if fixed:
                reason += f" of what remains with {_listed(self._named(fixed))}"
            witness = witnesses["hereditarily_sharp"] = self._witness(
                point[order], order, reason, fixed
            )
            witnesses = witnesses if fixed else {"sharp": witness, **witnesses}
            break
        if (vertex := self._fractional_vertex()) is not None:
            reason = "is a fractional vertex of the LP relaxation"
            witnesses["ideal"] = self._witness(vertex[order], order, reason)
        elif witnesses:  # It can only be at the edge of the tolerance.
            witnesses["ideal"] = witnesses["hereditarily_sharp"]
        return witnesses

    def _fractional_vertex(self) -> Floats | None:
        """A vertex outside the hull of the pieces is fractional. Look in few dimensions first."""
        region, new = self.transformed.relaxation(), self.transformed.new
        if region.is_empty:
            return None
        for columns in [self.x, self.x + self.z] + [self.x + self.z + new] * bool(new):
            if (point := self._outside_hull(region, {}, columns)) is not None:
                return point
        return None

    def _outside_hull(self, region: Relaxation, fixed: Fixed, columns: list[int]) -> Floats | None:
        """A vertex of `region` outside the hull of the pieces that agree with `fixed`.

        `columns` are x, or x and z, or all.
        """
        pieces = [piece for piece in self.pieces if fixed.items() <= piece.fixed.items()]
        if not pieces:
            return region.farthest(np.ones(len(columns)), columns)
        if len(columns) <= len(self.x + self.z):
            corners = [piece.shape.vertices[:, : len(columns)] for piece in pieces]
        else:
            corners = [piece.region.shadow(columns).vertices for piece in pieces]
        return region.outside(Polytope.around(np.vstack(corners)), columns)

    def _assignments(self, fixed: Fixed) -> Faces:
        """Every feasible way to fix the rest of the binaries."""
        region, binaries = self.transformed.relaxation(fixed), self.transformed.binaries
        if region.is_empty:
            return
        if len(fixed) == len(binaries):
            yield fixed, region
            return
        for value in (1.0, 0.0):
            yield from self._assignments(fixed | {binaries[len(fixed)]: value})

    def _faces(self, fixed: Fixed, free: list[int]) -> Faces:
        """This face of Q, and those within it. Fixing what no longer varies changes nothing."""
        region = self.transformed.relaxation(fixed)
        if region.is_empty:
            return
        yield fixed, region
        for place, j in enumerate(free):
            if region.varies(j):
                for value in (0.0, 1.0):
                    yield from self._faces(fixed | {j: value}, free[place + 1 :])

    def _witness(
        self, values: Floats, columns: Sequence[int], reason: str, fixed: Fixed | None = None
    ) -> Witness:
        noise = ROUNDING * abs(values).max()
        tidy = [float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in values]
        point = self._named(dict(zip(columns, tidy, strict=True)))
        return Witness(point, reason, self._named(fixed or {}))

    def _named(self, values: Fixed) -> dict[str, float]:
        return {self.names[column]: value for column, value in values.items()}


def _not_too_many(faces: Faces) -> Faces:
    yield from itertools.islice(faces, _MAX_FACES)
    if next(faces, None) is not None:
        raise TooLarge(f"over {_MAX_FACES:,} ways to fix its binaries")


def _wrapped(text: str, indent: int) -> list[str]:
    """No line ends inside `x = 1`."""
    tied = _markup.one_line(text).replace(" = ", "\0=\0")
    lines = textwrap.wrap(tied, COLUMNS, subsequent_indent=" " * indent, break_long_words=False)
    return [line.replace("\0", " ") for line in lines]


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {decimal(value)}" for name, value in values.items())
