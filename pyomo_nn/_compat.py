"""Module and class names of earlier releases, which pickles and users' programs still hold."""

import sys
from importlib import import_module
from types import ModuleType

from pyomo_nn.network.trees import cells, nudge

# The old module: where its contents are now, and those of them that have a new name.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "formulations.curves": ("enclosures.curves", {}),
    "formulations.cuts": ("programs.cuts", {}),
    "formulations.projection": ("formulations.ideal", {"ProjectedFamily": "IdealFamily"}),
    "formulations.ramp": ("formulations.relu", {"Ramp": "Relu"}),
    "formulations.shares": ("formulations.ideal_relu", {"ShareFamily": "IdealReluFamily"}),
    "formulations.sharp": ("formulations.sharp_maximum", {}),
    "solvers.search": ("solvers.tree.search", {}),
    "transformations.assumptions": ("expressions.assumptions", {}),
    "transformations.base": ("transformations.common.reformulation", {}),
    "transformations.report": ("transformations.writing.report", {}),
    "transformations.staleness": ("transformations.edits", {}),
    "transformations.staleness.assumptions": ("expressions.assumptions", {}),
    "transformations.staleness.snapshot": ("transformations.record.snapshot", {}),
    "transformations.write": ("transformations.writing.rows", {}),
}


def _retired(*_: object) -> None:
    """In place of a function that old pickles refer to, and that nothing calls any more."""


def install() -> None:
    """Make each old module importable."""
    vars(nudge)["settle"], vars(cells)["Cells"] = _retired, cells.FeatureCells
    for old, (new, renamed) in _MOVED.items():
        alias, contents = ModuleType(f"pyomo_nn.{old}"), vars(import_module(f"pyomo_nn.{new}"))
        vars(alias).update({name: item for name, item in contents.items() if name[0] != "_"})
        vars(alias).update({was: contents[name] for was, name in renamed.items()})
        sys.modules[alias.__name__] = alias
        package, _, name = alias.__name__.rpartition(".")
        setattr(sys.modules[package], name, alias)
