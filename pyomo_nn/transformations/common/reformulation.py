"""The options, and the order of work, that all four transformations share."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Transformation, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.core.util import target_list
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import blocks_in_use, networks_among, root_of, unconditional_in
from pyomo_nn.transformations.common.application import AUTO, Application
from pyomo_nn.transformations.edits.logic import noting_logic
from pyomo_nn.transformations.edits.networks import remember_network
from pyomo_nn.transformations.edits.refresh import follow_edits
from pyomo_nn.transformations.edits.written import Written
from pyomo_nn.transformations.reading.given_big_m import as_map
from pyomo_nn.transformations.reading.targets import innermost_first
from pyomo_nn.transformations.record import Recipe
from pyomo_nn.transformations.writing.choice import Choice
from pyomo_nn.transformations.writing.maps import SourceMaps
from pyomo_nn.transformations.writing.undo import restored_on_failure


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
        ConfigValue(AUTO, str, "A transformation to take over what is not linear; None raises"),
    )
    CONFIG.declare(
        "bigM",
        ConfigValue(None, as_map, "M as for gdp.bigm, for the rows that bounds give none"),
    )

    def _formulate(self, choice: Choice, config: ConfigDict) -> None:
        """Write the rows for `choice.part`, and state their guarantee on `choice.record`."""
        raise NotImplementedError

    def _finish(self, instance: BlockData, done: list[Choice], config: ConfigDict) -> None:
        """Called once every disjunction has its rows."""

    def _apply_to(self, instance: BlockData, **options: Any) -> None:
        if instance.ctype not in (Block, Disjunct):
            raise GDP_Error(
                f"{self.name} applies to a model, a Block or a Disjunct, not '{instance.name}'."
            )
        if not instance.is_constructed():
            raise GDP_Error(f"{self.name} needs a concrete model: call create_instance first.")
        config = self._configured(options)
        recipe = Recipe(self.name, {k: v for k, v in config.items() if k != "targets"})
        # By the time that the collector is back, all but the model's new parts has been freed.
        with PauseGC(), restored_on_failure(root_of(instance)):
            written = Written(root_of(instance))  # Its networks may lean on rows outside it.
            is_unchanged = not follow_edits(written, None) and written.model is instance
            blocks = written.blocks if is_unchanged else blocks_in_use(instance)
            self._transform(recipe, instance, config, blocks).warn_of_frozen_values()

    def follow(self, recipe: Recipe, model: BlockData, targets: list[DisjunctionData]) -> None:
        """Transform these again, with as much of `domain=` as is left."""
        config = self.CONFIG(recipe.options | {"targets": targets})
        if config.domain:
            given = {
                id(row)
                for each in config.domain
                for row in (each.values() if each.is_indexed() else [each])
            }
            config.domain = [row for row in unconditional_in(model, Constraint) if id(row) in given]
        inside = [
            b for each in targets for d in each.disjuncts if d.active for b in blocks_in_use(d)
        ]
        self._transform(recipe, model, config, inside)

    def _transform(
        self, recipe: Recipe, instance: BlockData, config: ConfigDict, blocks: list[BlockData]
    ) -> Application:
        """The targets lie among the `blocks`."""
        with noting_logic(blocks):
            levels = innermost_first(instance, config.targets)
        application = Application(recipe, instance, config, with_inner=self._separates)
        for disjunctions in levels:
            application.transform(disjunctions, self._formulate)
        self._finish(instance, application.choices, config)
        for network in networks_among(blocks):
            remember_network(network, recipe)
        application.warn()
        return application

    def _configured(self, options: dict[str, Any]) -> ConfigDict:
        options = dict(options.pop("options", {})) | options
        for key in options:
            if key not in self.CONFIG:
                raise ValueError(
                    f"{self.name} has no option '{key}'; it takes {', '.join(self.CONFIG)}."
                )
        config = self.CONFIG(options)
        if config.fallback not in (None, AUTO) and (
            config.fallback not in TransformationFactory
            or issubclass(TransformationFactory.get_class(config.fallback), Reformulation)
        ):
            raise GDP_Error(
                f"fallback='{config.fallback}' is not a transformation for nonlinear disjuncts; "
                "use 'auto', 'gdp.bigm', 'gdp.hull' or None."
            )
        return config
