"""The steps that all four transformations share."""

from __future__ import annotations

import logging
from collections import defaultdict
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Transformation, TransformationFactory
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.core.util import target_list
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._progress import progress
from pyomo_nn.formulations.formulate import IDEAL, VALID
from pyomo_nn.transformations.extract import (
    Alternative,
    Extracted,
    Unsupported,
    extract,
    read_disjunct,
)
from pyomo_nn.transformations.linear import Reader
from pyomo_nn.transformations.maps import SourceMaps
from pyomo_nn.transformations.record import Part, Record, attach
from pyomo_nn.transformations.snapshot import restored_on_failure
from pyomo_nn.transformations.surroundings import Surroundings
from pyomo_nn.transformations.targets import innermost_first
from pyomo_nn.transformations.write import Workspace

logger = logging.getLogger("pyomo.gdp.nn")


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


class Reformulation(SourceMaps, Transformation):
    """Reads each disjunction as arrays, and has `_formulate` write its rows.

    An inner disjunction is done first, and its rows stay in the parent disjunct, to be relaxed
    again with it. So they bind only when every ancestor is on.
    """

    name: str
    _separates = False

    CONFIG = ConfigDict()
    CONFIG.declare(
        "targets",
        ConfigValue(None, target_list, "Blocks, Disjuncts or Disjunctions to transform"),
    )
    CONFIG.declare(
        "assume_fixed_vars_permanent",
        ConfigValue(False, bool, "Treat fixed variables as constants, not by their bounds"),
    )
    CONFIG.declare(
        "domain",
        ConfigValue([], _as_list, "Linear Constraints of the model that narrow the domain"),
    )
    CONFIG.declare(
        "fallback",
        ConfigValue("gdp.bigm", str, "The transformation for what is not linear; None raises"),
    )

    def _formulate(self, job: Job, config: ConfigDict) -> None:
        """Write the rows for `job.part`, and state their guarantee on `job.record`."""
        raise NotImplementedError

    def _finish(self, instance: Any, done: list[Job], config: ConfigDict) -> None:
        """Called once every disjunction has its rows."""

    def _apply_to(self, instance: Any, **options: Any) -> None:
        if instance.ctype not in (Block, Disjunct):
            raise GDP_Error(
                f"{self.name} applies to a model, a Block or a Disjunct, not '{instance.name}'."
            )
        config = self.CONFIG(options.pop("options", {}))
        config.set_value(options)
        if config.fallback is not None and (
            config.fallback not in TransformationFactory
            or issubclass(TransformationFactory.get_class(config.fallback), Reformulation)
        ):
            raise GDP_Error(
                f"fallback='{config.fallback}' is not a transformation for nonlinear disjuncts; "
                "use 'gdp.bigm', 'gdp.hull' or None."
            )
        with PauseGC(), restored_on_failure(instance.model() or instance):
            levels = innermost_first(instance, config.targets)
            run = _Run(self, instance, config)
            for disjunctions in levels:
                run.transform(disjunctions)
            self._finish(instance, run.jobs, config)
        run.warn()


class Job:
    """One exclusive choice on its way into the model."""

    def __init__(
        self,
        record: Record,
        workspace: Workspace,
        alternatives: list[Alternative],
        extracted: Extracted,
        variables: list[Any],
    ) -> None:
        self.record, self.workspace = record, workspace
        self.analysis, self.shortcuts = extracted.analysis, extracted.shortcuts
        self.alternatives = [alternatives[k] for k in self.analysis.kept]
        indicators = [alternative.indicator for alternative in self.alternatives]
        self.part = Part(variables + indicators, self.analysis.disjunction, self.analysis.function)

    def add_row(self, relation: Any, k: int, sources: list[Any]) -> None:
        """Put a row on the block of the k-th disjunct, standing for the user's `sources`."""
        rows = self.alternatives[k].disjunct.transformation_block.transformedConstraints
        self.record.rows.append((rows.add(relation), sources))

    def map_redundant_rows(self) -> None:
        """A constraint that needed no row, as the bounds imply it, maps to the row Σz = 1."""
        mapped = {id(source) for _, sources in self.record.rows for source in sources}
        rows = (row for alternative in self.alternatives for row in alternative.rows)
        redundant = [row.constraint for row in rows if id(row.constraint) not in mapped]
        if redundant:
            self.record.rows.append((self.record.disjunction.algebraic_constraint, redundant))


class _Run:
    """One application of a transformation."""

    def __init__(self, transformation: Reformulation, instance: Any, config: ConfigDict) -> None:
        self.transformation, self.instance, self.config = transformation, instance, config
        self.reader = Reader(config.assume_fixed_vars_permanent)
        self.around = Surroundings(instance, self.reader, config.domain or [])
        self.jobs: list[Job] = []
        self.records: list[Record] = []
        self.bounded: set[int] = set()

    def transform(self, disjunctions: list[Any]) -> None:
        """Transform disjunctions of which none is inside another."""
        by_block, left_over = defaultdict(list), []
        separates = self.transformation._separates
        for disjunction in disjunctions:
            record = Record(disjunction, self.transformation.name)
            try:
                active = [disjunct for disjunct in disjunction.disjuncts if disjunct.active]
                alternatives = [read_disjunct(d, self.reader, separates) for d in active]
            except Unsupported as reason:
                self._leave_to_fallback(record, str(reason))
                left_over.append(disjunction)
                alternatives = []
            self.records.append(record)
            by_block[disjunction.parent_block()].append((record, alternatives))

        for block, members in by_block.items():
            workspace = Workspace(block, self.transformation.name)
            for record, alternatives in progress(members, self.transformation.name):
                attach(workspace.block, record)
                if record.fallback_reason is None:
                    self._write(record, alternatives, workspace)
            workspace.close()
        if left_over:
            fallback = TransformationFactory(self.config.fallback)
            option = "assume_fixed_vars_permanent"
            shared = (
                {option: self.config[option]} if option in getattr(fallback, "CONFIG", ()) else {}
            )
            fallback.apply_to(self.instance, targets=left_over, **shared)

    def _leave_to_fallback(self, record: Record, reason: str) -> None:
        if self.config.fallback is None:
            raise GDP_Error(
                f"{record.formulation} cannot take disjunction '{record.disjunction.name}': "
                f"{reason}. Pass fallback='gdp.bigm' to hand it to that transformation."
            )
        record.formulation, record.fallback_reason = self.config.fallback, reason

    def _write(self, record: Record, alternatives: list[Alternative], workspace: Workspace) -> None:
        disjunction = record.disjunction
        if disjunction.xor:
            choices = [alternatives]
        else:
            choices = []
            for on in alternatives:
                off, row = workspace.complement(on.indicator)
                record.rows.append((row, []))
                choices.append([on, Alternative(on.disjunct, off)])
        # Extract first: implied bounds may come from this very disjunction, while it is active.
        extracts = [extract(disjunction, choice, self.around) for choice in choices]

        for alternative in alternatives:
            workspace.relax(alternative.disjunct)
        record.rows.append((workspace.choose(disjunction), []))
        for choice, extracted in zip(choices, extracts, strict=True):
            variables = [self.reader.variables[j] for j in extracted.columns]
            self._note_assumptions(record, choice, extracted, variables, workspace)
            for k, alternative in enumerate(choice):
                sources = [row.constraint for row in alternative.rows]
                for constraint in sources:
                    constraint.deactivate()
                if k not in extracted.analysis.kept:
                    rows = alternative.disjunct.transformation_block.transformedConstraints
                    record.rows.append((rows.add(alternative.indicator == 0), sources))
                    record.pruned.append(alternative.disjunct)
            if extracted.analysis.kept:
                job = Job(record, workspace, choice, extracted, variables)
                self.transformation._formulate(job, self.config)
                job.map_redundant_rows()
                record.parts.append(job.part)
                self.jobs.append(job)
        _describe(record, alternatives, extracts)

    def _note_assumptions(
        self,
        record: Record,
        alternatives: list[Alternative],
        extracted: Extracted,
        variables: list[Any],
        workspace: Workspace,
    ) -> None:
        assumptions, around = record.assumptions, self.around
        declared = around.declared_box(extracted.columns)
        assumptions.add_bounds(variables, declared)
        assumptions.add_frozen(row for alternative in alternatives for row in alternative.rows)
        assumptions.add_constraints(extracted.relied_on)
        self.bounded.update(extracted.columns)

        domain = extracted.analysis.disjunction.domain
        implied = np.flatnonzero(np.isinf(declared).any(axis=1))
        for i in implied:
            workspace.bound(variables[i], float(domain.lower[i]), float(domain.upper[i]))
        if len(implied):
            reasons = around.implied.reasons(extracted.columns[i] for i in implied)
            columns = around.columns_in(reasons)
            assumptions.add_constraints(reasons)
            assumptions.add_bounds(
                [self.reader.variables[j] for j in columns], around.declared_box(columns)
            )
            self.bounded.update(columns)

    def warn(self) -> None:
        name = self.transformation.name
        left_over = [record for record in self.records if record.fallback_reason]
        if left_over:
            first = left_over[0]
            others = (
                f" and {len(left_over) - 1} more (see pyomo_nn.report)" if left_over[1:] else ""
            )
            logger.warning(
                f"{name} handed disjunction '{first.disjunction.name}'{others} to "
                f"{first.formulation}: {first.fallback_reason}."
            )
        frozen = [item for record in self.records for item, _ in record.assumptions.values]
        frozen = [item for item in frozen if not item.is_variable_type()]
        for variable in (self.reader.variables[j] for j in self.bounded):
            if variable.fixed and None in variable.bounds:
                frozen.append(variable)
            for bound in (variable._lb, variable._ub):
                if hasattr(bound, "is_expression_type"):
                    frozen += identify_mutable_parameters(bound)
        if frozen:
            names = sorted({item.parent_component().name for item in frozen})
            logger.warning(
                f"{name} built the present value of {', '.join(names)} into its rows. "
                "After changing a mutable Param or fixed value, transform a fresh copy of the "
                "model: pyomo_nn.solve refuses a stale one, but other solvers cannot tell."
            )


def _describe(record: Record, alternatives: list[Alternative], extracts: list[Extracted]) -> None:
    """Say what was recognised. Guarantees hold for one exclusive choice, not for several."""
    nested = any(
        next(a.disjunct.component_data_objects(Disjunction, descend_into=Block), None) is not None
        for a in alternatives
    )
    if not record.disjunction.xor:
        record.recognised = "inclusive disjunction"
    elif extracts[0].analysis.function is None:
        record.recognised = "nested disjunction" if nested else "linear disjunction"
    else:
        record.recognised = extracts[0].analysis.description
    if nested or not record.disjunction.xor:
        record.guarantee = record.family_guarantee = VALID
    elif not record.parts:
        record.guarantee = record.family_guarantee = IDEAL
