"""Models in files, as small objects that any process can build them from."""

from __future__ import annotations

import hashlib
from dataclasses import astuple, dataclass
from pathlib import Path

from pyomo.core import ConcreteModel, Objective, Var, maximize, minimize

from pyomo_nn.comparison.script import Script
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
    """A script. Its model is what `name` is or returns; else the one that `Script` finds."""

    name: str | None = None

    def __call__(self) -> ConcreteModel:
        script = Script(self.path, self.name)
        model = script.model()
        script.tell_origin()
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
