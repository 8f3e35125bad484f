"""Reading trained networks. Each framework, and ONNX itself, is imported only when needed."""

from __future__ import annotations

import operator
import os
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pyomo_nn.network.graph import Network
from pyomo_nn.network.naming import name_estimator, renamed
from pyomo_nn.network.readers.files import open_model
from pyomo_nn.network.readers.final import Ending
from pyomo_nn.network.readers.registry import Request, reader_of
from pyomo_nn.network.tracing.indexing import Shape


def load(
    source: Any,
    *,
    input_shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
    drop_final_activation: bool = False,
    probabilities: bool = False,
    input_names: Iterable[str] | None = None,
    output_names: Iterable[Hashable] | None = None,
) -> Network:
    """Read a trained network, ensemble of trees or linear model.

    `source` is an `onnx.ModelProto`, a `torch.nn.Module` or `ExportedProgram`, a Keras 3 model, a
    scikit-learn estimator or pipeline, a LightGBM or XGBoost model, one of a kind given to
    `register_predictor`, or a `Network`. Or it is the path of a file, gzipped or not: ONNX,
    XGBoost's .json or .ubj, LightGBM's .txt, or torch's .pt2.
    Only a .pt2 can run code as it is opened, so trust it as you would a script.

    `input_shape` is the shape of one sample, or a list of shapes for several inputs. It is
    needed only where the model does not tell, as with a convolutional torch module.
    `drop_final_activation` ends a classifier at its logits, before its softmax or sigmoid.
    `probabilities` gives the `predict_proba` of a scikit-learn, LightGBM or XGBoost classifier,
    which otherwise ends at its logits. Any other model must end in probabilities by itself.
    `input_names` and `output_names` replace the model's own; a categorical column has one name.

    The network takes one sample. Its inputs and outputs are flattened in C order and laid end
    to end. A framework's model is held against its own prediction. One that disagrees or cannot
    be read raises `ValueError`, and a missing file `OSError`.
    """
    shapes = None if input_shape is None else _as_shapes(input_shape)
    if probabilities and drop_final_activation:
        raise ValueError("probabilities=True needs the step that drop_final_activation=True drops")
    ending: Ending = "probabilities" if probabilities else "own"
    folder = None
    if isinstance(source, str | os.PathLike):
        folder, source = Path(source).parent, open_model(Path(source))
    net = _read(source, Request(shapes, "logits" if drop_final_activation else ending, folder))
    net = name_estimator(net, source)
    return renamed(net, input_names, output_names)


def _read(source: Any, request: Request) -> Network:
    if isinstance(source, Network):
        if request.ending == "probabilities":
            raise ValueError("probabilities=True needs the model itself, not a loaded Network")
        return source
    if (reader := reader_of(source)) is None:
        raise ValueError(
            f"cannot read a network from an object of type {type(source).__name__}; pass a saved "
            "model's path, or an ONNX, torch, Keras 3, scikit-learn, LightGBM or XGBoost model, "
            "or see pyomo_nn.register_predictor"
        )
    return reader.read(source, request)


def _as_shapes(input_shape: Any) -> list[Shape]:
    """One shape, or a list of shapes, as a list of shapes."""
    try:
        several = all(isinstance(item, Iterable) for item in input_shape)
        listed = input_shape if several else [input_shape]
        shapes = [tuple(operator.index(length) for length in shape) for shape in listed]
    except TypeError:
        shapes = []
    if not shapes or any(length < 1 for shape in shapes for length in shape):
        raise ValueError(
            f"input_shape must be positive integers, such as (1, 28, 28), not {input_shape!r}"
        )
    return shapes
