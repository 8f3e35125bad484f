"""A method is a registered transformation with its options, applied to a copy of a model."""

from __future__ import annotations

import difflib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase

Entry = str | tuple[str, Mapping[str, Any]]
Entries = str | Iterable[Entry] | Mapping[str, Entry]
"""Names or (name, options) pairs; or a dict from labels to those."""

Twins = dict[Any, Any]
"""From the id of each component of a model to its copy, as `clone` fills it in."""

# Pyomo's own defaults ask for Gurobi or Ipopt, or leave disjunctions behind.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "gdp.mbigm": {"solver": "highs", "threads": 1},
    "gdp.cuttingplane": {"solver": "highs"},
    "gdp.partition_disjuncts": {"num_partitions": 2, "then": "gdp.hull"},
    "gdp.between_steps": {"num_partitions": 2},
}


@dataclass(frozen=True)
class Method:
    """The option `then` is not passed on: it names a transformation to apply afterwards."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        options = ", ".join(f"{key}={_describe(value)}" for key, value in self.options.items())
        return f"{self.name}({options})" if options else self.name

    def takes(self, option: str) -> bool:
        return option in getattr(_transformation(self.name), "CONFIG", ())

    def apply_to(self, copy: BlockData, twins: Twins, seconds: float = math.inf) -> Any:
        """Transform a copy, with options that may name the original's components.

        `seconds` limits any long solve on the way. Returns the transformation, for its look-ups.
        """
        options = _DEFAULTS.get(self.name, {}) | translated(dict(self.options), twins)
        then = options.pop("then", None)
        transformation = _transformation(self.name)
        if self.name == "gdp.cuttingplane":
            _apply_cutting_planes(transformation, copy, options, seconds)
        else:
            transformation.apply_to(copy, **options)
        if then is not None:
            Method(then).apply_to(copy, twins, seconds)
        return transformation


def read_methods(entries: Entries) -> dict[str, Method]:
    """The methods by their labels."""
    if isinstance(entries, Mapping):
        methods = {str(label): _method(entry) for label, entry in entries.items()}
    else:
        methods = {}
        for method in map(_method, [entries] if isinstance(entries, str) else entries):
            if str(method) in methods:
                raise ValueError(f"{method} is listed twice; pass a dict to give each a label")
            methods[str(method)] = method
    if not methods:
        raise ValueError("name at least one transformation")
    return methods


def copy_of(model: BlockData) -> tuple[BlockData, Twins]:
    if not isinstance(model, BlockData):
        raise TypeError(f"expected a Pyomo model, not {type(model).__name__}")
    if model.parent_block() is not None:
        raise ValueError(f"'{model.name}' is a block inside a model; pass the whole model")
    if not model.is_constructed():
        raise ValueError("the model is abstract; pass the result of its create_instance()")
    twins: Twins = {}
    return model.clone(twins), twins


def translated(value: Any, twins: Twins) -> Any:
    """`value`, with each of the model's components in it replaced by its copy."""
    if isinstance(value, ComponentBase):
        return twins.get(id(value), value)
    if isinstance(value, dict | ComponentMap):
        pairs = [(translated(k, twins), translated(v, twins)) for k, v in value.items()]
        return dict(pairs) if isinstance(value, dict) else ComponentMap(pairs)
    if type(value) in (list, tuple, set, ComponentSet):
        return type(value)([translated(item, twins) for item in value])
    return value


def _method(entry: Any) -> Method:
    match entry:
        case str():
            return Method(entry)
        case (str() as name, Mapping() as options):
            return Method(name, options)
    raise TypeError(f"expected a transformation's name or a pair (name, options), not {entry!r}")


def _transformation(name: str) -> Transformation:
    if name not in TransformationFactory:
        close = difflib.get_close_matches(name, list(TransformationFactory), n=1)
        hint = f"; did you mean '{close[0]}'?" if close else ""
        raise ValueError(f"no transformation is registered as '{name}'{hint}")
    return TransformationFactory(name)


def _describe(value: Any) -> str:
    """Text that is the same in every process, so it holds no address."""
    if isinstance(value, dict | ComponentMap):
        return "{" + ", ".join(f"{_describe(k)}: {_describe(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | ComponentSet):
        return "[" + ", ".join(map(_describe, value)) + "]"
    return str(getattr(value, "name", None) or getattr(value, "__name__", value))


def _apply_cutting_planes(
    transformation: Transformation, model: BlockData, options: dict[str, Any], seconds: float
) -> None:
    if options["solver"] == "highs":
        silent = {"output_flag": False, "time_limit": seconds}
        options["solver_options"] = silent | dict(options.get("solver_options", {}))
    # It reports every step as a warning, and calls a part of Pyomo that is deprecated.
    with _without_warnings("pyomo.gdp.cuttingplane"), _without_warnings("pyomo.core"):
        transformation.apply_to(model, **options)


@contextmanager
def _without_warnings(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(level or logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
