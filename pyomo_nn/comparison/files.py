"""Models in files, as small objects that any process can build them from."""

from __future__ import annotations

import hashlib
import inspect
import runpy
import sys
import traceback
from contextlib import redirect_stdout
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from pyomo.core import ConcreteModel, Objective, Var, maximize, minimize

from pyomo_nn.network.block import NetworkBlock
from pyomo_nn.network.readers import load


@dataclass(frozen=True)
class _File:
    path: Path

    @property
    def _fingerprint(self) -> str:
        """Changes with the file's contents or the settings, so that a sweep runs it again."""
        settings = repr(astuple(self)[1:]).encode()
        return hashlib.sha256(self.path.read_bytes() + settings).hexdigest()[:16]


@dataclass(frozen=True)
class PythonFile(_File):
    """A script. Its model is what `name` is or returns; else `build_model()`, or its only one."""

    name: str | None = None

    def __call__(self) -> ConcreteModel:
        if b"\0" in self.path.read_bytes():
            raise ValueError(f"{self.path.name} seems to be UTF-16; Python needs it saved as UTF-8")
        # As Python runs a script: it can import its neighbours, and our options are not its own.
        folder, arguments = str(self.path.parent), sys.argv
        sys.path.insert(0, folder)
        sys.argv = [str(self.path)]
        try:
            with redirect_stdout(sys.stderr):  # Its prints must not end up in the table.
                return self._model(runpy.run_path(str(self.path), run_name="__model__"))
        except _NoModel as error:
            raise ValueError(f"{self.path.name} {error}") from None
        except (Exception, SystemExit) as error:
            place = self.path.name + self._line_of(error)
            raise ValueError(f"{place} raised {type(error).__name__}: {error}") from error
        finally:
            sys.path.remove(folder)
            sys.argv = arguments

    def _line_of(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
        return f":{lines[-1]}" if lines else ""

    def _model(self, names: dict[str, Any]) -> ConcreteModel:
        models = {id(v): key for key, v in names.items() if isinstance(v, ConcreteModel)}
        name = self.name
        if name is None and _takes_nothing(names.get("build_model")):
            name = "build_model"
        elif name is None and len(models) == 1:
            (name,) = models.values()
        elif name is None:
            raise _NoModel(
                f"has {len(models)} models and no build_model() without arguments; "
                f"name a model or a function, as in {self.path.name}:NAME"
            )
        model = names.get(name)
        if not isinstance(model, ConcreteModel) and _takes_nothing(model):
            model = names[name]()
        if not isinstance(model, ConcreteModel):
            raise _NoModel(f"has no ConcreteModel '{name}', nor a {name}() that returns one")
        return model


@dataclass(frozen=True)
class NetworkFile(_File):
    """One output of a network, over a box: a (low, high) for each input, or one for all."""

    box: tuple[tuple[float, float], ...]
    output: int = 0
    minimize: bool = False
    bounds: str = "auto"

    def __call__(self) -> ConcreteModel:
        net, name = load(self.path), self.path.name
        if len(self.box) not in (1, net.input_size):
            raise ValueError(f"{name} has {net.input_size} inputs; give bounds once, or for each")
        if not 0 <= self.output < net.output_size:
            raise ValueError(f"{name} has outputs 0 to {net.output_size - 1}, not {self.output}")
        model = ConcreteModel()
        model.x = Var(range(net.input_size), bounds=lambda _, i: self.box[i % len(self.box)])
        model.nn = NetworkBlock(net, inputs=model.x, bounds=self.bounds)
        sense = minimize if self.minimize else maximize
        model.objective = Objective(expr=model.nn.outputs[self.output], sense=sense)
        return model


class _NoModel(Exception):
    """The script ran, but it is not clear which model is meant."""


def _takes_nothing(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
