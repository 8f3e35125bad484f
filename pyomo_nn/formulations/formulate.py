"""From a disjunction to its starting rows and its families of cuts."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.big_m import Source, big_m_rows
from pyomo_nn.formulations.ideal import IdealFamily
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.recognise import Match, plain_relu, recognise
from pyomo_nn.formulations.region import Region
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.formulations.sharp_maximum import SharpFamily
from pyomo_nn.formulations.slabs import Slabs
from pyomo_nn.programs.cuts import Family

IDEAL, HEREDITARILY_SHARP, SHARP, VALID = "ideal", "hereditarily sharp", "sharp", "valid"

_WORTH_LPS = 20  # variables; in a larger process unit, the nonlinear rows decide the bound
_WORTH_KEEPING = 200  # variables; a wider disjunction seldom recurs, and its rows take much room


@dataclass(frozen=True, eq=False)
class Analysis:
    """A disjunction without its empty disjuncts: `kept` lists the others' old numbers.

    `regions` are those that pruning has made, whose LPs `starting_rows` uses once more.
    """

    disjunction: LinearDisjunction
    kept: list[int]
    match: Match | None
    slabs: Slabs | None = None
    regions: list[Region] = field(default_factory=list)

    @cached_property
    def _rows(self) -> list[tuple[Floats, list[Source]]]:
        return _big_m(self)

    @property
    def function(self) -> Relu | Maximum | None:
        return self.match.function if self.match else None

    @property
    def exact(self) -> bool:
        """Whether the disjunction is that function's graph over intervals and simplices."""
        return self.match is not None and self.match.exact

    @cached_property
    def idle(self) -> list[int]:
        """The disjuncts that only set variables to 0, as that of a unit that is off."""
        domain, disjuncts = self.disjunction.domain, self.disjunction.disjuncts
        return [k for k, rows in enumerate(disjuncts) if _only_zeros(rows, domain)]

    @property
    def description(self) -> str:
        # A fixed charge gets the rows of a ReLU, but nobody would call it one.
        if self.match is None or (isinstance(self.function, Relu) and not self.function.has_kinks):
            modes = len(self.kept) - 1
            if len(self.idle) != 1 or not modes:
                return "linear disjunction"
            return "on/off unit" + f" with {modes} modes" * (modes > 1)
        domain = self.disjunction.domain
        shape = "simplices" if domain.simplices else "a box"
        if len(domain.rows) and not self.match.exact:
            shape = "a polytope"
        further = "" if self.match.exact_on_domain else ", with further rows"
        return f"{self.match.function.name} over {shape}{further}"


class Analyses:
    """Analyses equal disjunctions once. Copies of a predictor, periods and scenarios have many."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Analysis] = {}

    def of(
        self, disjunction: LinearDisjunction, likely_outputs: Sequence[int], is_part: bool = False
    ) -> Analysis:
        """It `is_part` of a disjunction that also has nonlinear rows."""
        domain = disjunction.domain
        rough = is_part and domain.size > _WORTH_LPS
        if domain.size > _WORTH_KEEPING or disjunction.nested:
            return analyse(disjunction, likely_outputs, rough)
        arrays = [domain.lower, domain.upper, *domain.simplices]
        for rows in (domain.rows, *disjunction.disjuncts):
            arrays += rows.matrix, rows.lower, rows.upper
        key = rough, len(domain.simplices), *likely_outputs, *[array.tobytes() for array in arrays]
        if key not in self._known:
            self._known[key] = analyse(disjunction, likely_outputs, rough)
        return self._known[key]


def analyse(
    disjunction: LinearDisjunction, likely_outputs: Sequence[int] = (), rough: bool = False
) -> Analysis:
    """Drop the disjuncts that are provably empty, and recognise what is left."""
    kept = list(range(len(disjunction.disjuncts)))
    while True:
        if match := plain_relu(disjunction):
            return Analysis(disjunction, kept, match)
        slabs = Slabs.of(disjunction)
        match = None if slabs else recognise(disjunction, likely_outputs)
        never, regions = match.never if match else [], []
        if slabs:
            never = slabs.empty()
        # A ReLU is only checked along its argument, which settles the matter if it is exact.
        elif not match or (isinstance(match.function, Relu) and not (match.exact or never)):
            regions = _regions(disjunction, rough)
            never = [k for k, region in enumerate(regions) if region.is_empty()]
        if not never:
            return Analysis(disjunction, kept, match, slabs, regions)
        left = [k for k in range(len(kept)) if k not in never]
        disjunction, kept = disjunction.keeping(left), [kept[k] for k in left]


def starting_rows(analysis: Analysis) -> list[tuple[Floats, list[Source]]]:
    """The tight big-M inequalities, an exact formulation, each with the rows it stands for."""
    return (
        analysis._rows if analysis.disjunction.domain.size <= _WORTH_KEEPING else _big_m(analysis)
    )


def _only_zeros(rows: Rows, domain: Domain) -> bool:
    """Whether each row is x = 0, or holds a sum of non-negative variables at 0."""
    if not len(rows) or not ((rows.lower == 0) | (rows.upper == 0)).all():
        return False
    positive, negative = (rows.matrix > 0).any(axis=1), (rows.matrix < 0).any(axis=1)
    capped = np.where(positive, ~negative & (rows.upper == 0), rows.lower == 0)
    capped &= ~rows.matrix[:, domain.lower < 0].any(axis=1)
    alone = (rows.lower == rows.upper) & (np.count_nonzero(rows.matrix, axis=1) == 1)
    return bool((capped | alone).all())


def _regions(disjunction: LinearDisjunction, rough: bool = False) -> list[Region]:
    return [Region(disjunction.domain, rows, rough) for rows in disjunction.disjuncts]


def _big_m(analysis: Analysis) -> list[tuple[Floats, list[Source]]]:
    disjunction, match = analysis.disjunction, analysis.match
    if analysis.slabs:
        return analysis.slabs.rows()
    inequalities: list[tuple[Floats, list[Source]]] = []
    if match:
        pattern = [
            (k, row)
            for k, (rows, extra) in enumerate(zip(disjunction.disjuncts, match.extra, strict=True))
            for row in sorted(set(range(len(rows))).difference(extra.tolist()))
        ]
        inequalities += [(row, pattern) for row in match.function.rows()]
    one_by_one = match.extra if match else [np.arange(len(rows)) for rows in disjunction.disjuncts]
    if any(map(len, one_by_one)):
        regions = analysis.regions or _regions(disjunction)
        for k, chosen in enumerate(one_by_one):
            rows = disjunction.disjuncts[k]
            relaxed, origin = big_m_rows(rows[chosen] if match else rows, k, regions)
            inequalities += [
                (row, [(k, i)]) for row, i in zip(relaxed, chosen[origin], strict=True)
            ]
    return _without_repeats(inequalities, disjunction.domain)


def starting_guarantee(analysis: Analysis) -> str:
    """Big-M is already ideal with no choice left, for boxes, and for a ReLU of a single input."""
    if analysis.slabs and analysis.slabs.are_boxes:
        return IDEAL
    function = analysis.function
    if analysis.exact and isinstance(function, Relu):
        single_input = np.count_nonzero(function.argument[:-1]) == 1
        if single_input and len(function.pieces) == 2 and not function.domain.simplices:
            return IDEAL
    return IDEAL if len(analysis.kept) == 1 else VALID


def ideal_families(analysis: Analysis, method: str) -> tuple[list[Family], str]:
    """The families that cut the starting rows down to the Cayley embedding, and the guarantee."""
    families = _closed_forms(analysis)
    if not (analysis.exact and isinstance(analysis.function, Relu)):
        families.append(IdealFamily(analysis.disjunction, method))
    return families, IDEAL


def sharp_families(analysis: Analysis, method: str) -> tuple[list[Family], str]:
    """As `ideal_families`, but for a maximum of three or more the cheaper sharp family.

    That family ignores where each piece wins. Once a zₖ is fixed at 0 it still describes the
    maximum of the others on all of D, which is more than the remaining disjuncts cover; the
    second family closes that gap. It needs an LP, so no solver's tree asks for it: it acts only
    where the model itself has fixed a zₖ.
    """
    function, match = analysis.function, analysis.match
    if match is None or not isinstance(function, Maximum) or not match.exact_on_domain:
        return ideal_families(analysis, method)
    families = _closed_forms(analysis)
    if not match.exact:
        families.append(IdealFamily(function.without_regions(), method))
    families.append(IdealFamily(analysis.disjunction, faces_only=True))
    return families, HEREDITARILY_SHARP


def closed_form_guarantee(analysis: Analysis) -> str:
    """What the starting rows and all of the closed-form family give together."""
    if not analysis.exact or any(family.needs_lp for family in _closed_forms(analysis)):
        return VALID
    return IDEAL if isinstance(analysis.function, Relu) else SHARP


def _without_repeats(
    inequalities: list[tuple[Floats, list[Source]]], domain: Domain
) -> list[tuple[Floats, list[Source]]]:
    """Merge equal inequalities, and leave out those that only repeat a variable's bound."""
    merged: dict[Hashable, tuple[Floats, list[Source]]] = {}
    for vector, sources in inequalities:
        (used,) = (vector[:-1] != 0).nonzero()
        if not _repeats_a_bound(vector, used, domain):
            key = used.tobytes(), vector[used].tobytes(), vector[-1]
            merged.setdefault(key, (vector, []))[1].extend(sources)
    return list(merged.values())


def _repeats_a_bound(vector: Floats, used: Indices, domain: Domain) -> bool:
    if len(used) != 1:
        return not len(used) and vector[-1] <= 0
    j = used[0]
    if j >= domain.size:
        return False
    return bool(vector[j] * (domain.upper if vector[j] > 0 else domain.lower)[j] + vector[-1] <= 0)


def _closed_forms(analysis: Analysis) -> list[Family]:
    function = analysis.function
    if function is None:
        return []
    return [function.family() if isinstance(function, Relu) else SharpFamily(function)]
