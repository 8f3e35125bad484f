"""Finds the model of a Python script that was not written with us in mind."""

from __future__ import annotations

import ast
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

from pyomo.core import AbstractModel, ConcreteModel, Model, Param

from pyomo_nn.comparison.builders import candidates, only_solves, takes_nothing, works_as_main
from pyomo_nn.comparison.running import (
    Handover,
    Stop,
    has_disjunctions,
    noting_missing_solvers,
    watching,
    without_logs,
)

_ONE_AT_A_TIME = threading.RLock()  # A script's path, arguments and output are the process's.
_told: set[tuple[Path, str]] = set()


class NoModel(Exception):
    """It is not clear which model is meant, or how to fill it. The message says why."""


class Script:
    """`name` is that of a model or a function in it, and `arguments` are its `sys.argv[1:]`."""

    def __init__(self, path: Path, name: str | None = None, arguments: Sequence[str] = ()) -> None:
        self.path, self.name, self.arguments = path, name, arguments
        self.origin: str | None = None

    def model(self, has_data: bool = False) -> ConcreteModel:
        """With `has_data`, the caller has seen to it that `create_instance()` needs none."""
        source = self.path.read_bytes()
        if b"\0" in source:
            raise ValueError(f"{self.path.name} seems to be UTF-16; Python needs it saved as UTF-8")
        missing: list[str] = []
        try:
            self._tree = ast.parse(source, str(self.path))
            try:
                with self._surroundings(), noting_missing_solvers(missing, stand_in=False):
                    return self._concrete(has_data)
            except (Exception, SystemExit):
                if not missing:
                    raise
            # Only now, as a script may well look for a solver that it needs to build its model.
            with self._surroundings(), noting_missing_solvers(missing, stand_in=True):
                return self._concrete(has_data)
        except NoModel as error:
            raise ValueError(f"{self.path.name} {error}") from None
        except (Exception, SystemExit) as error:
            place = self.path.name + self._line_of(error)
            raise ValueError(f"{place} raised {type(error).__name__}: {error}") from error

    def tell_origin(self) -> None:
        """Say which model was chosen, once: a sweep builds it again for each method."""
        if self.origin and (self.path, self.origin) not in _told:
            _told.add((self.path, self.origin))
            print(f"{self.path.name}: {self.origin}", file=sys.stderr)

    @contextmanager
    def _surroundings(self) -> Iterator[None]:
        """As Python runs a script: it can import its neighbours, and our options are not its own.

        Its prints must not end up in the table.
        """
        folder, arguments = str(self.path.parent), [str(self.path), *self.arguments]
        with _ONE_AT_A_TIME, patch.object(sys, "argv", arguments), redirect_stdout(sys.stderr):
            sys.path.insert(0, folder)
            try:
                yield
            finally:
                sys.path.remove(folder)

    def _concrete(self, has_data: bool) -> ConcreteModel:
        self.origin = None
        model = self._find("__model__")
        unfilled = isinstance(model, AbstractModel) and self.name is None and not has_data
        if (model is None or unfilled) and works_as_main(self._tree):
            try:
                found = self._find("__main__")
                model = model if found is None else found
            except (Exception, SystemExit):
                if model is None:
                    raise
        if model is None and self.name is not None:
            name = self.name
            raise NoModel(f"has no ConcreteModel '{name}', nor a {name}() that returns one")
        if model is None:
            raise NoModel(
                "has 0 models, and no function that builds one without arguments; "
                f"add one, or name it as in {self.path.name}:NAME"
            )
        if not isinstance(model, AbstractModel):
            return model
        if has_data:
            return model.create_instance()
        with suppress(Exception), without_logs():
            instance = model.create_instance()
            if has_disjunctions(instance) and all(map(len, instance.component_objects(Param))):
                return instance
        data = next((path.name for path in sorted(self.path.parent.glob("*.dat"))), "DATA.dat")
        raise NoModel(f"has an AbstractModel; add its data file, as in: {self.path.name} {data}")

    def _find(self, module: str) -> Model | None:
        names, handover = self._run(module)
        if self.name is not None:
            return self._named(self.name, names)
        if module != "__main__" and takes_nothing(names.get("build_model")):
            model = self._named("build_model", names)
            if model is not None:
                return model
        if handover is not None:
            return self._before(handover)
        models = _names_of(ConcreteModel, names) or _names_of(AbstractModel, names)
        if len(models) == 1:
            return names[models[0]]
        functions = [] if module == "__main__" else candidates(self._tree, names)
        built = {name: self._built(name, names) for name in functions if name != "build_model"}
        built = {name: model for name, model in built.items() if model is not None}
        if len(built) == 1 and not models:
            ((name, model),) = built.items()
            self.origin = self.origin or f"using the model that {name}() returns"
            return model
        if choices := [*models, *built]:
            raise NoModel(
                f"has {len(choices)} models ({', '.join(choices)}); "
                f"name one, as in {self.path.name}:{choices[0]}"
            )
        return None

    def _run(self, name: str) -> tuple[dict[str, Any], Handover | None]:
        """The script's names, at its end or at its first handover."""
        code = compile(self._tree, str(self.path), "exec", dont_inherit=True)
        module, handovers = ModuleType(name), []
        module.__file__, wanted = str(self.path), self.name or "build_model"

        def notice(handover: Handover) -> None:
            if wanted in vars(module) or wanted not in code.co_names:  # Else it is yet to come.
                handovers.append(handover)
                raise Stop

        previous, sys.modules[name] = sys.modules.get(name), module
        try:
            with suppress(Stop), watching(notice):
                exec(code, vars(module))
        except (Exception, SystemExit) as error:
            # A bare `except:` may have caught our Stop; and a main may end with sys.exit(0).
            if not handovers and not (
                name == "__main__" and getattr(error, "code", 1) in (0, None)
            ):
                raise
        finally:
            del sys.modules[name]
            if previous is not None:
                sys.modules[name] = previous
        return vars(module), next(iter(handovers), None)

    def _named(self, name: str, names: dict[str, Any]) -> Model | None:
        if isinstance(names.get(name), Model):
            return names[name]
        return self._built(name, names) if takes_nothing(names.get(name)) else None

    def _built(self, name: str, names: dict[str, Any]) -> Model | None:
        """What a function returns, if that still has disjunctions; else its first handover."""
        handovers: list[Handover] = []

        def notice(handover: Handover) -> None:
            # A builder may solve a draft to find bounds, so it goes on and we keep a copy.
            if not handovers:
                handover.model = handover.model.clone()
                handovers.append(handover)
            if only_solves(self._tree, name):
                raise Stop

        model = None
        try:
            with suppress(Stop), watching(notice):
                model = names[name]()
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            if not handovers or all(frame.name != "solve" for frame in frames):
                raise
        if isinstance(model, tuple):
            model = next((each for each in model if isinstance(each, Model)), None)
        if handovers and not (isinstance(model, Model) and has_disjunctions(model)):
            return self._before(handovers[0])
        return model if isinstance(model, Model) else None

    def _before(self, handover: Handover) -> Model:
        where = f"line {handover.line}"
        if handover.file != str(self.path):
            where += f" of {Path(handover.file).name}"
        self.origin = f"using the model at {where}, before {handover.step}"
        return handover.model

    def _line_of(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
        return f":{lines[-1]}" if lines else ""


def _names_of(kind: type, names: dict[str, Any]) -> list[str]:
    """One name for each object of that kind."""
    return list(
        {id(value): key for key, value in names.items() if isinstance(value, kind)}.values()
    )
