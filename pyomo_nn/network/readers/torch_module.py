"""A torch module, read through torch's own ONNX exporter, which follows any `forward`."""

from __future__ import annotations

import contextlib
import copy
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import onnx
import torch
from torch import nn

from pyomo_nn._arrays import Floats
from pyomo_nn._extras import require
from pyomo_nn.network.graph import Network
from pyomo_nn.network.naming import name_outputs
from pyomo_nn.network.readers import onnx_model
from pyomo_nn.network.readers.agreement import check_agreement, gist
from pyomo_nn.network.readers.registry import Request
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.limits import check_size


def read(module: Any, request: Request) -> Network:
    """A module as it computes in evaluation mode, or an exported program. Either stays as it is."""
    input_shapes, ending, _ = request
    if isinstance(module, torch.jit.ScriptModule):
        raise ValueError("cannot read a TorchScript module; pass the original, or an ONNX export")
    require("onnxscript", "frameworks")  # the exporter needs it
    module = module.module() if isinstance(module, torch.export.ExportedProgram) else module
    if example := _exported_shapes(module):
        module = copy.deepcopy(module)  # It cannot leave training mode, in which buffers change.
    with _evaluating(module), torch.no_grad():
        shapes = _working_shapes(module, input_shapes, example)
        # An exported program may insist on the batch of its example, as an ONNX file may.
        one_sample = input_shapes if shapes == example else shapes
        network = onnx_model.read(_export(module, shapes), Request(one_sample, ending))
        batch = max(sum(map(math.prod, shapes)) // network.input_size, 1)

        def predict(samples: list[Floats]) -> list[Floats]:
            whole = (np.broadcast_to(*each).copy() for each in zip(samples, shapes, strict=True))
            outputs = _leaves(module(*(_as_input(module, each) for each in whole)))
            numbers = [y.double().cpu().numpy() for y in outputs if y.is_floating_point()]
            return [y[:1] if batch > 1 else y for y in numbers]

        half = _as_input(module, 0.0).element_size() < 4
        single = [(1, *shape[1:]) if batch > 1 else shape for shape in shapes]
        check_agreement(network, predict, single, dropped=ending == "logits", half_precision=half)
        outputs = module(*_zeros(module, shapes))
    # The exporter names outputs after their last operators, which tells a user nothing.
    named = outputs._asdict() if hasattr(outputs, "_asdict") else outputs
    named = named if isinstance(named, dict) else {}
    sizes = [sum(leaf.numel() for leaf in _leaves(each)) // batch for each in named.values()]
    return name_outputs(network, list(named), sizes)


def _exported_shapes(module: nn.Module) -> list[Shape]:
    """Those of the example that it was exported with, if it was."""
    nodes = module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ()
    examples = [node.meta.get("val") for node in nodes if node.op == "placeholder"]
    if not all(isinstance(each, torch.Tensor) for each in examples):
        return []
    return [tuple(n if isinstance(n, int) else n.node.hint or 2 for n in x.shape) for x in examples]


def _working_shapes(
    module: nn.Module, given: Sequence[Shape] | None, example: list[Shape]
) -> list[Shape]:
    """The inputs' shapes, batch axis included, on which the module runs."""
    candidates: list[list[Shape]]
    if given is None:
        candidates = [[(1, size)] for size in _likely_input_sizes(module)]
    else:
        candidates = [[(1, *shape) for shape in given], list(given)]
    errors = []
    for shapes in candidates + [example] * bool(example):
        samples = _zeros(module, shapes)
        try:
            module(*samples)
        except Exception as error:  # `forward` is the user's code
            errors.append(error)
        else:
            return shapes
    if given is None:
        raise ValueError(
            "cannot tell the module's input shape; give that of one sample, "
            "such as input_shape=(1, 28, 28)"
        )
    shown = given[0] if len(given) == 1 else list(given)
    raise ValueError(f"the module does not run on input_shape {shown}: {gist(errors[0])}")


def _likely_input_sizes(module: nn.Module) -> Iterator[int]:
    """The widths of the Linear layers, up to the first layer that works on an image or signal."""
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            yield layer.in_features
        elif hasattr(layer, "kernel_size") or type(layer).__name__.startswith("Adaptive"):
            return


def _export(module: nn.Module, shapes: Sequence[Shape]) -> onnx.ModelProto:
    from pyomo_nn.network.readers.torch_scatter import TRANSLATIONS  # it needs onnxscript

    try:
        with _quiet():
            # The optimizer would fold constants in float32; we do that in float64.
            program = torch.onnx.export(
                module,
                _zeros(module, shapes),
                dynamo=True,
                optimize=False,
                verbose=False,
                custom_translation_table=TRANSLATIONS,
            )
    except Exception as error:
        raise ValueError(
            f"torch cannot export the module to ONNX: {gist(error.__cause__ or error)}"
        ) from error
    assert program is not None
    return program.model_proto


def _zeros(module: nn.Module, shapes: Sequence[Shape]) -> tuple[torch.Tensor, ...]:
    return tuple(
        _as_input(module, torch.zeros(check_size(shape, "an input")).reshape(shape))
        for shape in shapes
    )


def _as_input(module: nn.Module, values: Any) -> torch.Tensor:
    """`values` with the type and on the device of the module's weights."""
    weights = (w for w in (*module.parameters(), *module.buffers()) if w.is_floating_point())
    return torch.asarray(values).to(next(weights, torch.zeros(())), copy=True)


def _leaves(outputs: Any) -> list[torch.Tensor]:
    if isinstance(outputs, dict):
        outputs = list(outputs.values())
    if isinstance(outputs, list | tuple):
        return [leaf for output in outputs for leaf in _leaves(output)]
    return [outputs] if isinstance(outputs, torch.Tensor) else []


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    modes = [(layer, layer.training) for layer in module.modules()]
    try:
        with contextlib.suppress(NotImplementedError):  # An exported module has no modes.
            module.eval()
        yield
    finally:
        for layer, training in modes:
            layer.training = training


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of things that do not concern the user, such as a missing torchvision."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
