"""A last check that a network computes what the framework's own model does."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine, Smooth
from pyomo_nn.network.tracing.indexing import Shape

_INPUT_SCALES = (0.3, 1.0, 3.0, 10.0)


def check_agreement(
    network: Network,
    predict: Callable[[list[Floats]], list[Floats]],
    shapes: Sequence[Shape],
    *,
    dropped: bool,
    half_precision: bool,
    integer_inputs: bool = False,
) -> None:
    """Compare on a few random inputs. `predict` returns the model's real-valued outputs.

    This catches an option that was misread; the tolerance leaves room for the model's rounding.
    """
    rng = np.random.default_rng(0)
    tolerance = 1e-1 if half_precision else 1e-3
    for scale in _INPUT_SCALES:
        # Multiples of 1/16 of this size are exact in float16 and float32.
        samples: list[Floats] = [np.round(rng.normal(0, 16 * scale, s)) / 16 for s in shapes]
        if integer_inputs:
            samples = [np.ceil(abs(sample)) for sample in samples]
        values = network._values(np.concatenate([s.ravel() for s in samples])[None])
        ours, theirs = values[network._output][0], predict(samples)
        if not all(np.isfinite(output).all() for output in theirs) and _has_exp(network, dropped):
            continue  # it overflows in the model's own precision
        if dropped and sum(output.size for output in theirs) < ours.size:
            return  # for some logits, the model gives only a label
        # Rounding errors follow the terms of the last sum, which may cancel, or underflow.
        allowed = tolerance * max(_largest_term(network, values), 1e-3 if half_precision else 0)
        ends = np.cumsum([output.size for output in theirs], dtype=int)
        if sum(output.size for output in theirs) != ours.size or not all(
            any(
                np.allclose(ending, output, rtol=tolerance, atol=allowed)
                for ending in _endings(logits.reshape(output.shape), dropped)
            )
            for logits, output in zip(np.split(ours, ends[:-1]), theirs, strict=True)
        ):
            raise ValueError(
                "the network as read disagrees with the model's own prediction; "
                "the model is random, or one of its layers has an unsupported option"
            )


def _has_exp(network: Network, dropped: bool) -> bool:
    """Whether the model may have one."""
    layers = (layer for _, layer, _ in network._steps())
    return dropped or any(isinstance(each, Smooth) and each.curve.name == "exp" for each in layers)


def _largest_term(network: Network, values: dict[str, Floats]) -> float:
    """The size of the outputs, had the terms of the last affine layer all one sign."""
    for _, layer, sources in reversed(list(network._steps())):
        if isinstance(layer, Affine):
            x = np.hstack([values[source] for source in sources])[0]
            return float((abs(layer.weight) @ np.maximum(abs(x), 1e-3) + abs(layer.bias)).max())
    return max(float(abs(values[network._output]).max()), 1e-3)


def _endings(logits: Floats, dropped: bool) -> Iterator[Floats]:
    """What the model may have made of `logits` in its last step."""
    yield logits
    if dropped:
        yield special.expit(logits)
        yield np.exp(np.minimum(logits, 700))
        for axis in range(logits.ndim):
            yield special.softmax(logits, axis)
            yield special.log_softmax(logits, axis)
