"""Which reader takes which kind of model.

A reader has `read(model, request)`, which gives the whole `Network`. One whose models can be steps
of a pipeline also has `apply(model, x, inputs)`, which gives the model's value at a tensor.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_nn.network.readers.final import Ending, Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.tensor import Value


class Request(NamedTuple):
    """What `load` was asked for. `folder` is that of the model's file, if it had one."""

    shapes: Sequence[Shape] | None
    ending: Ending
    folder: Path | None = None


class Kind(NamedTuple):
    """Our own readers go by their modules' names, since importing one imports its framework."""

    accepts: Callable[[Any], bool]
    reader: Any


class Unsupported(ValueError):
    """A step that cannot be read, though it may be run on constants."""


def reader_of(model: Any) -> Any:
    """That of the first kind that accepts it, or None."""
    reader = next((kind.reader for kind in KINDS if kind.accepts(model)), None)
    return import_module(f"{__package__}.{reader}") if isinstance(reader, str) else reader


def apply_step(step: Any, x: Value, inputs: Inputs) -> Value | Final:
    """What a step of any kind predicts from the feature vector `x`, or else makes of it."""
    reader = reader_of(step)
    if not hasattr(reader, "apply"):
        raise unknown_step(step)
    return reader.apply(step, x, inputs)


def unknown_step(step: Any) -> Unsupported:
    return Unsupported(
        f"{type(step).__name__} is not one of scikit-learn's own classes, and is not supported; "
        "see pyomo_nn.register_predictor"
    )


def is_booster(model: Any) -> bool:
    """Whether it is LightGBM's or XGBoost's own: a subclass may compute something else."""
    own = type(model).__module__.partition(".")[0] in ("lightgbm", "xgboost")
    return own and type(model).__name__.startswith(("Booster", "LGBM", "XGB"))


def _instance_of(module: str, name: str) -> Callable[[Any], bool]:
    """If a framework has not been imported, a model is none of its objects."""
    return lambda model: isinstance(model, getattr(sys.modules.get(module), name, ()))


# On its torch back end a Keras model is a torch module too, and a booster may be an estimator.
KINDS = [
    Kind(_instance_of("onnx", "ModelProto"), "onnx_model"),
    Kind(_instance_of("keras", "Model"), "keras_model"),
    Kind(_instance_of("torch.nn", "Module"), "torch_module"),
    Kind(_instance_of("torch.export", "ExportedProgram"), "torch_module"),
    Kind(is_booster, "boosters"),
    Kind(_instance_of("sklearn.base", "BaseEstimator"), "sklearn_model"),
]
