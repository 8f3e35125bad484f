"""The rows that transformed disjuncts had, as the user wrote them."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import disjuncts_around
from pyomo_nn._pyomo import rows_written_for
from pyomo_nn.expressions.linear import NotLinear, Row
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled
from pyomo_nn.transformations.record import Record


class Disjuncts:
    """Those that our transformations or their fallback took, and whose rows are still in force."""

    def __init__(self, contents: Contents, compiled: Compiled) -> None:
        self._compiled, self._records = compiled, contents.records + contents.inner_records
        self._known = len(compiled.reader.variables)
        self._active = set(map(id, contents.components.get(Constraint, [])))
        self._column = {id(variable): j for j, variable in enumerate(compiled.variables)}
        self._written: dict[int, list[ConstraintData]] = {}
        self._sources: dict[int, list[int]] = {}
        for record in self._records:
            for row, sources in record.rows:
                # Σz = 1 is listed once with no source, and stands for nothing but itself.
                self._sources.setdefault(id(row), []).extend(map(id, sources or [row]))
                for source in sources:
                    self._written.setdefault(id(source), []).append(row)

    def chosen_rows(self, point: Floats) -> tuple[list[Row], list[ConstraintData]]:
        """Of the disjuncts that are on at `point`: the linear rows, and the rest."""
        reader, rows, nonlinear = self._compiled.reader, [], []  # It knows the long sums.
        for constraint in self._chosen(point):
            # A variable that got into no row has no value, and any will do.
            try:
                row = reader.row(constraint)
                rows += [row] * (max(row.body.terms, default=0) < self._known)
            except NotLinear:
                free = identify_variables(constraint.expr, include_fixed=False)
                nonlinear += [constraint] * all(id(variable) in self._column for variable in free)
        return rows, nonlinear

    def originals(self) -> Iterator[ConstraintData]:
        """The constraints of all these disjuncts."""
        return (constraint for record in self._records for constraint in _constraints_of(record))

    def written(self) -> set[int]:
        """The ids of the rows, cuts and implied bounds for which the chosen rows can stand."""
        rows: list[ConstraintData] = []
        for record in filter(Record.in_force, self._records):
            rows += [row for row, _ in record.rows] + record.cuts
            rows += [row for each in _constraints_of(record) for row in _written_by_pyomo(each)]
        return set(map(id, rows))

    def in_force(self, constraint: ConstraintData) -> bool:
        """Whether it is active, or every row that was written for it is in force."""
        if id(constraint) in self._active:
            return True
        written = self._written.get(id(constraint)) or _written_by_pyomo(constraint)
        return bool(written) and all(map(self.in_force, written))

    def standing_for(self, constraints: list[ConstraintData]) -> set[int]:
        """The ids of these constraints, and of the rows that were written for them alone."""
        found, waiting = set(map(id, constraints)), list(constraints)
        for constraint in waiting:
            for row in self._written.get(id(constraint), ()):
                if id(row) not in found and found.issuperset(self._sources[id(row)]):
                    found.add(id(row))
                    waiting.append(row)
        return found

    def rows_of(self, disjunct: DisjunctData) -> Iterator[ConstraintData]:
        """Its own constraints that are in force."""
        constraints = disjunct.component_data_objects(Constraint, descend_into=Block)
        return filter(self.in_force, constraints)

    def column(self, variable: VarData) -> int | None:
        """None if it is fixed, or in no row."""
        return None if variable.fixed else self._column.get(id(variable))

    def conditions(self, block: BlockData) -> tuple[int, ...] | None:
        """The binaries that are 1 where this block's rows hold; None if there is no such place."""
        columns = []
        for disjunct in [block] * (block.ctype is Disjunct) + disjuncts_around(block):
            j = self.column(z := disjunct.binary_indicator_var)
            if j is not None and self._compiled.program.integer[j]:
                columns.append(j)
            elif not (z.fixed and z.value == 1):
                return None
        return tuple(columns)

    def _chosen(self, point: Floats) -> Iterator[ConstraintData]:
        for record in self._records:
            for disjunct in record.disjunction.disjuncts:
                if self._is_on(disjunct, point) and self._is_on(record.disjunction, point):
                    yield from self.rows_of(disjunct)

    def _is_on(self, component: DisjunctData, point: Floats) -> bool:
        """Whether every Disjunct around it is chosen, itself included."""
        while component is not None:
            if component.ctype is Disjunct:
                z = component.binary_indicator_var
                j = self._column.get(id(z))
                if (z.value if j is None or z.fixed else point[j]) != 1:
                    return False
            component = component.parent_block()
        return True


def _constraints_of(record: Record) -> Iterator[ConstraintData]:
    for disjunct in record.disjunction.disjuncts:
        yield from disjunct.component_data_objects(Constraint, descend_into=Block)


def _written_by_pyomo(constraint: ConstraintData) -> list[ConstraintData]:
    block = constraint.parent_block()
    while block is not None and block.ctype is not Disjunct:
        block = block.parent_block()
    if block is None or block.transformation_block is None:
        return []
    return rows_written_for(constraint, block.transformation_block)
