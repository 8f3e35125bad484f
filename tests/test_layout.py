"""Imports run one way, and one module knows Pyomo's private names."""

import ast
from pathlib import Path

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.opt import SolverResults

import pyomo_nn

PACKAGE = Path(pyomo_nn.__file__).parent

# A module may import from its own layer and from those before it. The longest match counts.
LAYERS = [
    "_arrays _blocks _extras _markup _progress _pyomo _work",
    "batch",
    "programs",
    "formulations",
    "enclosures",
    "expressions",
    "network",
    "transformations.record",
    "transformations.reading",
    "transformations.writing",
    "transformations.edits",
    "transformations.common",
    "transformations",
    "solvers.backends",
    "solvers.problems",
    "solvers.heuristics",
    "solvers.tree",
    "solvers.subproblems",
    "solvers.chain",
    "solvers.steps",
    "solvers",
    "comparison",
    "teaching",
    "diagnosis",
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


def nodes():
    """Each module with each node of its syntax tree."""
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield from ((module, n) for n in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports():
    """Each module with each name that it imports, inside functions too."""
    for module, node in nodes():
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


def private_names_of_pyomo():
    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var([0]), pyo.BooleanVar(), pyo.Param(mutable=True)
    m.row, m.goal = pyo.Constraint(expr=m.x[0] <= 1), pyo.Objective(expr=m.x[0])
    m.either = Disjunction(expr=[[m.x[0] <= 0], [m.x[0] >= 1]])
    objects = [m, m.x[0], m.row.expr, *m.component_objects(), *m.either.disjuncts, SolverResults()]
    names = {name for each in objects for name in dir(each)} | {"_smap", "_smap_id"}
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def test_one_module_uses_pyomos_private_names():
    private = private_names_of_pyomo()
    users = {(module, name) for module, name in imports() if within(name, "pyomo") and "._" in name}
    for module, node in nodes():
        match node:
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(attr=name) | ast.Constant(value=str(name)) if name in private:
                users.add((module, name))
    assert {module for module, _ in users} == {"pyomo_nn._pyomo"}, sorted(users)
