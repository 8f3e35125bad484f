"""The ideal non-extended formulation of any linear disjunction (Propositions 3 and 4).

It is the Cayley embedding, projected onto (x, z) cut by cut.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.cayley_embedding import cayley_rows, flattened
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.programs.cuts import Cuts, Member
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.propagation import Propagator
from pyomo_nn.programs.tolerances import FINE, NEGLIGIBLE, ROUNDING

_SUBGRADIENT_STEPS = 60
_INSIDE = FINE / 10  # a distance that the LP cannot tell from none


@dataclass(frozen=True, eq=False)
class IdealFamily:
    """For every direction α:   α·x ≤ Σₖ (max of α·x over disjunct k) zₖ.

    `method` ("lp" or "subgradient") only chooses α. The z coefficients always come from the
    inner problems, so a poor α gives a weak cut, never a wrong one. Where x includes the output
    y of a maximum, a direction without y is what the paper calls a feasibility cut.

    With `faces_only`, cuts are sought only once some z are fixed at 0, and only against points
    outside the convex hull of the remaining disjuncts: just what hereditary sharpness asks.
    """

    disjunction: LinearDisjunction
    method: str = "lp"
    faces_only: bool = False

    needs_lp = True

    @staticmethod
    def separator(members: list[Member], lower: Floats, upper: Floats) -> IdealSeparator:
        return IdealSeparator(members, lower, upper)

    def inequalities(self) -> None:
        return None


class IdealSeparator:
    """Asks each disjunction in turn; one whose z is integral cannot be violated."""

    def __init__(self, members: list[Member], lower: Floats, upper: Floats) -> None:
        self.width = len(lower)
        self.projections: list[tuple[Member, Projection, Floats | None]] = []
        for member in members:
            family = member.family
            z = member.columns[family.disjunction.domain.size :]
            face = (upper[z] > 0).astype(float) if family.faces_only else None
            if face is None or (not face.all() and (lower[z] < upper[z]).sum() > 1):
                self.projections.append((member, Projection(family.disjunction), face))

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        found = []
        for member, projection, face in self.projections:
            x, z = np.split(point[member.columns], [projection.size])
            if z.max() > 1 - NEGLIGIBLE and not member.family.disjunction.nested:
                continue
            z = np.maximum(z, 0) / np.maximum(z, 0).sum()
            if face is not None:
                alpha = projection.direction_by_lp(x, 0 * face, face)
            elif member.family.method == "lp":
                alpha = projection.direction_by_lp(x, z, z)
            else:
                alpha = projection.direction_by_subgradient(x, z)
            if not alpha.any():
                continue
            cut = np.concatenate([alpha, -projection.support(alpha)])
            if cut @ point[member.columns] > tolerance:
                terms = [(np.zeros(len(cut), dtype=int), member.columns, cut)]
                found.append(
                    Cuts.from_terms(terms, np.zeros(1), np.array([member.owner]), self.width)
                )
        return Cuts.stack(found, self.width)


class Projection:
    """Directions and their z coefficients for one disjunction.

    Directions are sought with each variable scaled to [0, 1], and with |αᵢ| ≤ 1 there.
    """

    def __init__(self, disjunction: LinearDisjunction) -> None:
        self.size = disjunction.domain.size
        self._original = disjunction

    def support(self, alpha: Floats) -> Floats:
        """max of α·x over each disjunct."""
        return np.array([region.maximum(self._padded(alpha)[None])[0] for region in self._regions])

    def direction_by_lp(self, x: Floats, z_lower: Floats, z_upper: Floats) -> Floats:
        """The duals of the shortest move (1-norm) that takes x into the extended formulation."""
        lp, (origin, widths) = self._distance_lp, self._frame
        target = (x - origin[: self.size]) / widths[: self.size]
        lp.set_row_bounds(np.arange(self.size), target, target)
        lp.set_bounds(len(origin) + np.arange(len(z_lower)), z_lower, z_upper)
        cost = np.zeros(len(lp.lower))
        cost[len(cost) - 2 * self.size :] = -1
        solution = lp.maximize(cost)
        if solution.status != "optimal" or solution.value > -_INSIDE:
            return np.zeros(self.size)
        return -solution.duals[: self.size] / widths[: self.size]

    def direction_by_subgradient(self, x: Floats, z: Floats) -> Floats:
        """Climb α·x − Σₖ zₖ·max α·xᵏ, whose subgradient is x − Σₖ zₖ·(the best xᵏ)."""
        widths = self._frame[1][: self.size]
        scaled, best, most = np.zeros(self.size), np.zeros(self.size), 0.0
        for step in range(1, _SUBGRADIENT_STEPS + 1):
            alpha = scaled / widths
            corners = [region.maximize(self._padded(alpha))[1] for region in self._regions]
            slope = x - z @ np.array(corners)[:, : self.size]
            if alpha @ slope > most:
                best, most = alpha, float(alpha @ slope)
            length = np.linalg.norm(slope / widths)
            if length < ROUNDING:
                break
            scaled = np.clip(scaled + slope / widths / (length * np.sqrt(step)), -1, 1)
        return best

    def _padded(self, alpha: Floats) -> Floats:
        """α, with zeros for the columns that nested disjunctions added."""
        return np.concatenate([alpha, np.zeros(self._flat.domain.size - self.size)])

    @cached_property
    def _flat(self) -> LinearDisjunction:
        return flattened(self._original)

    @cached_property
    def _regions(self) -> list[Region]:
        return [Region(self._flat.domain, rows) for rows in self._flat.disjuncts]

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """A box around the disjuncts: its corner and widths. Wide bounds would spoil the scale."""
        boxes = [_tightened_box(rows, self._flat.domain) for rows in self._flat.disjuncts]
        lower, upper = np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))
        return lower, np.where(upper - lower > NEGLIGIBLE * abs(upper), upper - lower, 1.0)

    @cached_property
    def _distance_lp(self) -> LinearProgram:
        """Columns (x, z, copies, up, down); rows x + up − down = target, Σz = 1, and Cayley's."""
        unit = _in_frame(self._flat, *self._frame)
        extended, count, size = cayley_rows(unit), len(unit.disjuncts), self.size
        height, width = extended.matrix.shape
        x, rows = np.arange(size), extended.matrix.tocoo()
        row = [x, x, x, np.full(count, size), size + 1 + rows.row]
        column = [x, width + x, width + size + x, unit.domain.size + np.arange(count), rows.col]
        value = [np.ones(2 * size), -np.ones(size), np.ones(count), rows.data]
        matrix = sparse.csr_array(
            (np.concatenate(value), (np.concatenate(row), np.concatenate(column))),
            (size + 1 + height, width + 2 * size),
        )
        ends = np.concatenate([np.zeros(size), [1.0]])
        copy_lower, copy_upper = extended.copy_bounds(unit.domain)
        return LinearProgram(
            matrix,
            np.concatenate([ends, np.where(extended.equal, 0, -np.inf)]),
            np.concatenate([ends, np.zeros(len(extended.equal))]),
            np.concatenate([unit.domain.lower, np.zeros(count), copy_lower, np.zeros(2 * size)]),
            np.concatenate(
                [unit.domain.upper, np.ones(count), copy_upper, np.full(2 * size, np.inf)]
            ),
            tolerance=FINE,
        )


def _tightened_box(rows: Rows, domain: Domain) -> Floats:
    """The box, less what each row by itself rules out, with each simplex at its least."""
    matrix, bound, _ = rows.one_sided()
    sides = np.full(len(bound), -np.inf), bound + domain.maximum(-matrix * ~domain.intervals)
    box = np.column_stack([domain.lower, domain.upper])
    propagator = Propagator(sparse.csr_array(matrix * domain.intervals), sides, box, padded=False)
    propagator.sweep()
    return propagator.box().T.clip(domain.lower, domain.upper)


def _in_frame(disjunction: LinearDisjunction, origin: Floats, widths: Floats) -> LinearDisjunction:
    """The disjunction in u, where x = origin + widths · u, with rows of unit size."""
    domain = disjunction.domain

    def rescaled(rows: Rows) -> Rows:
        matrix, shift = rows.matrix * widths, rows.matrix @ origin
        sizes = abs(matrix).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1
        return Rows(
            matrix / sizes[:, None], (rows.lower - shift) / sizes, (rows.upper - shift) / sizes
        )

    upper = np.clip((domain.upper - origin) / widths, 0, 1)
    unit = Domain(0 * upper, upper, (), rescaled(domain.rows + domain.simplex_rows()))
    return LinearDisjunction(unit, tuple(map(rescaled, disjunction.disjuncts)))
