"""Tells which of a script's functions may build its model, without calling any."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from pyomo.core import Model

_MAIN = re.compile(r"^_*main(_|\d*$)|_main$|^_*(run|cli|demo|test)$|^(plot|draw)_", re.IGNORECASE)
_DRIVER = re.compile(r"(^|_)(solve|run|optimi[sz]e)(_|$)", re.IGNORECASE)
_MAKES_A_MODEL = re.compile(r"(Concrete|Abstract)Model|create_instance|clone|build_\w*model")
_SOLVES = {"solve", "apply_to", "create_using", "compare"}


def takes_nothing(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def candidates(tree: ast.Module, names: dict[str, Any]) -> list[str]:
    """The functions that need no arguments, return something, and make a model on the way.

    None is named like a main. Those that go on to solve count only if there are no others.
    """
    folder, found = Path(names["__file__"]).parent, {}
    for node in ast.walk(tree):
        if not isinstance(node, ast.FunctionDef) or _MAIN.search(node.name):
            continue
        function = names.get(node.name)
        if takes_nothing(function) and _returns_something(tree, node.name):
            used = set(_names_used(function, folder, set()))
            if any(map(_MAKES_A_MODEL.fullmatch, used)):
                found[node.name] = bool(used & _SOLVES)
    return [name for name, solves in found.items() if not solves] or list(found)


def only_solves(tree: ast.Module, name: str) -> bool:
    """Whether that function is there to solve its model, and not to return it for use."""
    return bool(_DRIVER.search(name) or _MAIN.search(name)) or not _returns_something(tree, name)


def _returns_something(tree: ast.Module, name: str) -> bool:
    """False only if the script defines that function, and it has no `return` with a value."""

    def returns(node: ast.AST) -> bool:
        if isinstance(node, ast.Return):
            return node.value is not None
        inner = ast.iter_child_nodes(node)
        return any(returns(each) for each in inner if not isinstance(each, ast.FunctionDef))

    defined = [n for n in tree.body if isinstance(n, ast.FunctionDef) and n.name == name]
    return not defined or returns(defined[-1])


def works_as_main(tree: ast.Module) -> bool:
    """Whether its part under `if __name__ == "__main__"` can be expected to reach a model."""
    guards = [n for n in tree.body if isinstance(n, ast.If) and "__main__" in ast.unparse(n.test)]
    if not guards:
        return False
    calls_main = any(_MAIN.search(name) for guard in guards for name in _called(guard))
    return not calls_main or not _SOLVES.isdisjoint(_called(tree))


def _called(node: ast.AST) -> Iterator[str]:
    for each in ast.walk(node):
        if isinstance(each, ast.Call):
            yield getattr(each.func, "attr", None) or getattr(each.func, "id", "")


def _names_used(value: Any, folder: Path, seen: set[int]) -> Iterator[str]:
    """The names in a function or class, and in those from the same folder that it mentions."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if inspect.isclass(value):
        if issubclass(value, Model):
            yield "ConcreteModel"
        for method in vars(value).values():
            if inspect.isfunction(method):
                yield from _names_used(method, folder, seen)
    elif inspect.isroutine(value) and inspect.isfunction(function := inspect.unwrap(value)):
        file = Path(function.__code__.co_filename)
        if file.is_relative_to(folder) and "site-packages" not in file.relative_to(folder).parts:
            names = list(_names_in(function.__code__))
            yield from names
            for mentioned in map(function.__globals__.get, names):
                members = map(vars(mentioned).get, names) if inspect.ismodule(mentioned) else ()
                for each in (mentioned, *members):
                    yield from _names_used(each, folder, seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
