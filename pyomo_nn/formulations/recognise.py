"""Recognise a maximum, a minimum or a clipped ReLU in a disjunction, however it was typed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows, rounding
from pyomo_nn.formulations.region import Region
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, NOISE, TINY

_OUTPUTS_TRIED = 3
_MOST_EQUATIONS = 8  # in one disjunct; with more it is a unit of a plant, and no function
_BARELY = 1e-4  # a variable's least share of an equation, against its largest


@dataclass(frozen=True, eq=False)
class Match:
    """A function whose graph holds the disjunction.

    `extra[k]` lists the rows of disjunct k that say more than the function does. If there are
    none, and y's bounds cut nothing off, the match is `exact_on_domain`. It is `exact` if the
    domain's rows cut nothing off either: the closed forms then describe the disjunction itself.
    `never` lists the disjuncts found to be empty.
    """

    function: Relu | Maximum
    extra: list[Indices]
    exact_on_domain: bool
    exact: bool
    never: list[int]


def recognise(disjunction: LinearDisjunction, likely_outputs: Sequence[int] = ()) -> Match | None:
    """Look for a variable y that each disjunct sets to an affine function, in a known shape."""
    if len(disjunction.disjuncts) < 2 or disjunction.nested:
        return None
    if any((rows.lower == rows.upper).sum() > _MOST_EQUATIONS for rows in disjunction.disjuncts):
        return None
    first = None
    for pieces in _piecewise_readings(disjunction, likely_outputs):
        match = _match_relu(pieces) or _match_maximum(pieces, 1.0) or _match_maximum(pieces, -1.0)
        if match and (match.exact or match.never):
            return match
        first = first or match
    return first


def plain_relu(disjunction: LinearDisjunction) -> Match | None:
    """[y = 0, l ≤ f ≤ 0] or [y = f], with 0 ≤ y, on a box: a network has thousands of these.

    The general search gives the same match, in five times as long.
    """
    domain = disjunction.domain
    if list(map(len, disjunction.disjuncts)) != [2, 1] or not disjunction.is_on_a_box:
        return None
    off, on = disjunction.disjuncts
    (zero, slope), side = off.matrix, on.upper[0]
    (outputs,) = zero.nonzero()
    if len(outputs) != 1:
        return None
    y = int(outputs[0])
    if not (
        off.lower[0] == off.upper[0] == domain.lower[y] == slope[y] == 0
        and on.lower[0] == side == off.upper[1]
        and on.matrix[0, y] == -1
        and np.count_nonzero(on.matrix[0] != slope) == 1
    ):
        return None
    at_ends = slope * domain.lower, slope * domain.upper
    low = max(off.lower[1], np.minimum(*at_ends).sum()) - side
    high = min(domain.upper[y], np.maximum(*at_ends).sum() - side)
    if min(-low, high) <= EMPTY_MARGIN * (abs(slope) @ domain.reach + abs(side)):
        return None  # a piece may be empty
    argument = np.concatenate([slope, [-side]])
    ranges = np.array([low, 0.0]), np.array([0.0, high])
    relu = Relu(domain, y, np.zeros(len(argument)), 1.0, argument, np.inf, (0, 1), *ranges)
    return Match(relu, [np.zeros(0, dtype=int)] * 2, exact_on_domain=True, exact=True, never=[])


class _Pieces:
    """The disjunction read as y = functions[k] · (x, 1) on regions[k], where y appears no more.

    A region's rows are the disjunct's own, then y's bounds, then the domain's rows.
    """

    def __init__(self, disjunction: LinearDisjunction, output: int, equations: list[Rows]) -> None:
        domain = disjunction.domain
        self.output, self.domain = output, domain
        self.product = domain
        if len(domain.rows):
            self.product = replace(domain, rows=Rows.none(domain.size))
        self.own_rows = [len(rows) for rows in disjunction.disjuncts]
        self.functions = np.empty((len(equations), domain.size + 1))
        for function, rows in zip(self.functions, equations, strict=True):
            row = np.flatnonzero(rows.matrix[:, output])[0]
            function[:-1], function[-1] = -rows.matrix[row], rows.upper[row]
            function /= rows.matrix[row, output]
            function[output] = 0
        shared = domain.bound_row(output) + domain.rows
        sizes = abs(self.functions[:, :-1]) @ domain.reach + abs(self.functions[:, -1])
        self.size, self.noise = sizes.max(), float(rounding(sizes.max()))  # in the units of y
        self.regions, self.row_noise = [], []
        for rows, function in zip(disjunction.disjuncts, self.functions, strict=True):
            rows = rows + shared
            noise = self.noise * abs(rows.matrix[:, output])
            rows = rows.substituted(output, function[:-1], function[-1])
            self.regions.append(rows.without_constant(domain, noise))
            self.row_noise.append(noise)

    def range_along(self, k: int, line: Floats) -> tuple[float, float, Mask]:
        """The range of line · (x, 1) that region k's parallel rows allow, and those rows."""
        rows, slope, reach = self.regions[k], line[:-1], self.domain.reach
        pivot = (abs(slope) * (reach + (reach == 0) * TINY)).argmax()
        factor = rows.matrix[:, pivot] / (slope[pivot] or np.inf)
        mismatch = abs(rows.matrix - factor[:, None] * slope) @ reach
        parallel = (factor != 0) & (mismatch <= abs(factor) * self.noise)
        ends = np.array([rows.lower[parallel], rows.upper[parallel]]) / factor[parallel] + line[-1]
        flipped = factor[parallel] < 0
        low, high = np.where(flipped, ends[::-1], ends)
        return low.max(initial=-np.inf), high.min(initial=np.inf), parallel

    def match(
        self, function: Relu | Maximum, pattern: list[Rows], absorbed: list[Mask], never: list[int]
    ) -> Match:
        """Sort out the rows that are not `absorbed` and that `pattern` does not imply."""
        extra: list[Indices] = []
        exact = True
        exact_on_domain = not self.domain.rows.matrix[:, self.output].any()
        for k, rows in enumerate(self.regions):
            rest = np.flatnonzero(~absorbed[k] & (k not in never))
            if len(rest):
                region = Region(self.product, pattern[k])
                rest = rest[~region.implies(rows[rest], self.row_noise[k][rest])]
            extra.append(rest[rest < self.own_rows[k]])
            exact_on_domain &= bool((rest > self.own_rows[k]).all())
            exact &= not len(rest)
        return Match(function, extra, exact_on_domain, exact, never)


def _piecewise_readings(disjunction: LinearDisjunction, likely: Sequence[int]) -> Iterator[_Pieces]:
    domain, equations = disjunction.domain, []
    candidates = domain.intervals.copy()
    for rows in disjunction.disjuncts:
        equations.append(_equations(rows, domain))
        candidates &= equations[-1].matrix.any(axis=0)
        if not candidates.any():
            return
    outputs: Indices = np.flatnonzero(candidates)
    if len(outputs) > 1:
        outputs = _likeliest_first(outputs, equations, domain, likely)
    for output in outputs[:_OUTPUTS_TRIED]:
        yield _Pieces(disjunction, int(output), equations)


def _likeliest_first(
    outputs: Indices, equations: list[Rows], domain: Domain, likely: Sequence[int]
) -> Indices:
    """The true output has to balance all the other terms, so its own tends to be the widest."""
    widths = abs(np.vstack([rows.matrix for rows in equations])) * (domain.upper - domain.lower)
    shares = widths / np.maximum(widths.sum(axis=1, keepdims=True), TINY)
    score = shares.mean(axis=0)
    score[list(likely)] += 1
    outputs = outputs[np.argsort(-score[outputs], kind="stable")]
    # Solving for a variable that one disjunct barely mentions would give huge coefficients.
    least = np.where(shares > 0, shares, 1).min(axis=0)
    balanced = least >= _BARELY * shares.max(axis=0)
    balanced[list(likely)] = True
    return outputs[balanced[outputs]] if balanced[outputs].any() else outputs[:1]


def _equations(rows: Rows, domain: Domain) -> Rows:
    """The equalities; failing those, inequalities that meet an opposite row or bound."""
    equal = rows.lower == rows.upper
    if equal.any():
        return rows[equal]
    matrix, bound, _ = rows.one_sided()
    tight = ((matrix != 0).sum(axis=1) == 1) & (-domain.maximum(-matrix) == bound)
    if len(bound) > 1:
        whole = np.column_stack([matrix, bound])
        whole /= np.maximum(abs(whole).max(axis=1, keepdims=True), TINY)
        for i, row in enumerate(whole):
            tight[i] |= (abs(whole + row) <= NOISE * abs(row)).all(axis=1).any()
    return Rows(matrix, bound, bound)[tight]


def _match_relu(pieces: _Pieces) -> Match | None:
    functions, noise = pieces.functions, pieces.noise
    order = _relu_order(pieces)
    if order is None:
        return None
    base = functions[order[0]]
    argument = functions[order[1]] - base
    if not argument[:-1].any():
        return None
    lows, highs, parallel = zip(*(pieces.range_along(k, argument) for k in order), strict=True)
    slanted = ~parallel[0][pieces.own_rows[order[0]] + 1 :]
    everywhere = Region(pieces.product, pieces.domain.rows[slanted])
    most, least = everywhere.maximum(np.array([argument[:-1], -argument[:-1]]))
    ranges = np.array(
        [np.maximum(lows, argument[-1] - least), np.minimum(highs, argument[-1] + most)]
    )
    empty = ranges[0] > ranges[1] + EMPTY_MARGIN * pieces.size
    step = functions[order[2], -1] - base[-1] if len(order) == 3 else None

    for sign in (1.0, -1.0):
        height = np.inf if step is None else sign * step
        low, high = ranges if sign > 0 else -ranges[::-1]
        start, end = np.array([-np.inf, 0, height]), np.array([0, height, np.inf])
        start, end = start[: len(order)], end[: len(order)]
        if height > 0 and ((low >= start - noise) & (high <= end + noise)).all():
            low = np.where(low <= start + noise, start, low)
            high = np.where(high >= end - noise, end, high)
            t = sign * argument
            relu = Relu(pieces.domain, pieces.output, base, sign, t, height, order, low, high)
            place = np.argsort(order)
            return pieces.match(
                relu,
                [Rows(t[None, :-1], low[[i]] - t[-1], high[[i]] - t[-1]) for i in place],
                [parallel[i] | pieces.regions[k].vacuous for k, i in enumerate(place)],
                [k for k, i in enumerate(place) if empty[i]],
            )
    return None


def _relu_order(pieces: _Pieces) -> tuple[int, ...] | None:
    """The disjuncts as (below, on, above) the ramp, if their slopes allow one."""
    slopes = pieces.functions[:, :-1]
    if len(slopes) == 2:
        # Either order works. A sparse base makes for sparse cuts.
        size = [(np.count_nonzero(slope), abs(slope).sum()) for slope in slopes]
        return (0, 1) if size[0] <= size[1] else (1, 0)
    if len(slopes) == 3:
        for below, on, above in ((0, 1, 2), (1, 0, 2), (0, 2, 1)):
            if abs(slopes[below] - slopes[above]) @ pieces.domain.reach <= pieces.noise:
                offsets = pieces.functions[:, -1]
                return (below, on, above) if offsets[below] < offsets[above] else (above, on, below)
    return None


def _match_maximum(pieces: _Pieces, sign: float) -> Match | None:
    functions = sign * pieces.functions
    count = len(functions)
    if count < 3:
        return None
    maximum = Maximum(pieces.domain, pieces.output, sign, functions[:, :-1], functions[:, -1])
    pattern = [maximum.winning(k) for k in range(count)]
    absorbed = []
    for k, rows in enumerate(pieces.regions):
        stated, matched = _stated_leads(pieces, k, pattern[k])
        unstated = pattern[k][~stated]
        if len(unstated):
            region = Region(pieces.product, rows)
            if not region.implies(unstated, pieces.noise).all():
                return None
        absorbed.append(matched | rows.vacuous)
    _absorb_output_bounds(pieces, maximum, absorbed)

    # Pieces with no variable in common lose only if one rival always beats them.
    independent = (maximum.slopes != 0).sum(axis=0).max() <= 1 and pieces.domain.intervals.all()
    simple = independent and all(rows.all() for rows in absorbed)
    widened = map(Rows.widened, pieces.regions, pieces.row_noise)
    regions = [Region(pieces.product, rows) for rows in widened]
    never = [k for k, region in enumerate(regions) if region.is_empty(by_lp=not simple)]
    return pieces.match(maximum, pattern, absorbed, never)


def _stated_leads(pieces: _Pieces, k: int, leads: Rows) -> tuple[Mask, Mask]:
    """Which of `leads` (fₖ ≥ fⱼ) region k states outright, and which of its rows say just that."""
    rows, reach = pieces.regions[k], pieces.domain.reach
    matrix, bound, origin = rows.one_sided()
    scale = np.append(reach, 1.0)
    said = np.column_stack([-matrix, bound]) * scale
    wanted = np.column_stack([leads.matrix, -leads.lower]) * scale
    said_size, wanted_size = abs(said).sum(axis=1), abs(wanted).sum(axis=1)
    said /= np.where(said_size > 0, said_size, np.inf)[:, None]
    same = np.array(
        [
            (abs(said * size - lead).sum(axis=1) <= pieces.noise) & (size > 1e3 * pieces.noise)
            for lead, size in zip(wanted, wanted_size, strict=True)
        ]
    )
    matched = np.ones(len(rows), dtype=bool)
    matched[origin[~same.any(axis=0)]] = False
    return np.asarray(same.any(axis=1)), matched


def _absorb_output_bounds(pieces: _Pieces, maximum: Maximum, absorbed: list[Mask]) -> None:
    """Bounds on y that interval arithmetic gives anyway need no LP to be dismissed."""
    low, high = maximum.piece_ranges()
    domain, y = pieces.domain, pieces.output
    floor, ceiling = sorted([maximum.sign * domain.lower[y], maximum.sign * domain.upper[y]])
    if floor <= low.max() + pieces.noise and ceiling >= high.max() - pieces.noise:
        for rows, position in zip(absorbed, pieces.own_rows, strict=True):
            rows[position] = True
