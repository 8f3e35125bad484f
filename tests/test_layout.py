"""Imports run one way."""

import ast
from pathlib import Path

import pyomo_nn

PACKAGE = Path(pyomo_nn.__file__).parent

# A module may import from its own layer and from those before it. The longest match counts.
LAYERS = [
    "_arrays _extras _markup _progress",
    "batch",
    "programs",
    "formulations",
    "enclosures",
    "expressions",
    "network",
    "transformations.record",
    "transformations.reading",
    "transformations.staleness",
    "transformations.writing",
    "transformations.common",
    "transformations",
    "solvers.backends",
    "solvers.steps",
    "solvers",
    "comparison",
    "teaching",
    "plots",
    "verification",
    "_compat __init__",
    "cli",
]
# And these do not even import what they could.
BARRED = {
    "programs": ["pyomo"],
    "formulations": ["pyomo"],
    "enclosures": ["pyomo", "pyomo_nn.formulations"],
    "network": ["pyomo_nn.transformations", "pyomo_nn.solvers"],
    "network.graph": ["pyomo_nn.network.readers"],
    "network.tracing": ["pyomo_nn.network.graph", "pyomo_nn.network.readers"],
}


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def layer(module):
    name = module.removeprefix("pyomo_nn").lstrip(".")
    matches = [
        (len(p), k) for k, line in enumerate(LAYERS) for p in line.split() if within(name, p)
    ]
    assert matches or "." not in name, f"{module} is in no layer"
    return max(matches)[1] if matches else layer("pyomo_nn.__init__")


def imports():
    """Each module with each name that it imports, inside functions too."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def test_no_module_imports_from_a_later_layer():
    ours = [(module, name) for module, name in imports() if within(name, "pyomo_nn")]
    assert len(ours) > 100
    assert [(module, name) for module, name in ours if layer(name) > layer(module)] == []


def test_the_mathematics_needs_no_pyomo_and_a_network_no_solver():
    assert not [
        (module, name)
        for module, name in imports()
        for package, barred in BARRED.items()
        if within(module, f"pyomo_nn.{package}") and any(within(name, each) for each in barred)
    ]
