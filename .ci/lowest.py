"""Prints a pin for each dependency of the installed pyomo-nn, at its bound in pyproject.toml."""

from importlib.metadata import requires

from packaging.requirements import Requirement

for requirement in map(Requirement, requires("pyomo-nn")):
    if requirement.marker is None:  # An extra's requirements have a marker.
        (bound,) = [part.version for part in requirement.specifier if part.operator == ">="]
        print(f"{requirement.name}=={bound}")
