"""A last check that a network computes what the framework's own model does."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.network.graph import Network
from pyomo_nn.network.labels import labels_of_network
from pyomo_nn.network.layers import Affine, Opaque, Power, Product, Smooth
from pyomo_nn.network.nodes import INPUT
from pyomo_nn.network.readers.probes import SCALES, probes
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.trees.ensemble import Trees

_DOUBLE = 2.0**-40  # of the terms of a sum in float64, with room for thousands of them
_SINGLE = 2.0**-24  # one rounding to float32
_CANCELLED = 1e-5  # of an output's spread, for terms that cancelled as steps were fused
_UNDERFLOW = 80.0  # about where exp leaves the range of float32
_SHOWN = 12  # entries of an input, in a message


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
    for scale in SCALES:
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
        theirs = [output[None] for output in theirs]
        room = allowed + tolerance * abs(ours[None])
        if found := _disagreement(ours[None], theirs, room, dropped):
            reason = "the model is random, or one of its layers has an unsupported option"
            raise _refusal(values[INPUT][0].tolist(), found[1], reason)


def check_table_agreement(
    network: Network,
    predict: Callable[[Floats], list[Floats]],
    show: Callable[[Floats], list[Any]],
    *,
    dropped: bool,
    float32_steps: int,
) -> None:
    """Compare on the network's `probes`, all in one call. `show` gives one as its user would."""
    with np.errstate(all="ignore"):
        samples = _within_domain(network, probes(network))
        values = network._values(samples)
        ours = values[network._output]
        precision = (float32_steps + 8) * _SINGLE if float32_steps else _DOUBLE
        apart = abs(ours - np.nanmedian(ours, axis=0))
        room = _rounding(network, values, precision)
        room += _CANCELLED * (apart + np.nanmedian(apart, axis=0))
        found = _disagreement(ours, predict(samples), np.nan_to_num(room, nan=np.inf), dropped)
    if found:
        reason = "one of its options, or this version of its framework, is not supported"
        raise _refusal(show(samples[found[0]]), found[1], reason)


def mislabelled(network: Network, predict: Callable[[Floats], Any]) -> Floats | None:
    """One of the network's `probes` whose clearly largest score is not of the predicted label."""
    with np.errstate(all="ignore"):
        samples, labels = _within_domain(network, probes(network)), labels_of_network(network)
        values = network._values(samples)
        room = _rounding(network, values, 16 * _SINGLE).max(axis=1)
    scores = np.column_stack(np.broadcast_arrays(*labels.scores(list(values[network._output].T))))
    second, best = np.sort(scores, axis=1)[:, -2:].T
    ours = np.array(labels.names, dtype=object)[scores.argmax(axis=1)]
    wrong = (ours != np.ravel(predict(samples))) & (best - second > 2 * room)
    return samples[wrong.argmax()] if wrong.any() else None


def gist(error: BaseException) -> str:
    """The start of a framework's own message, less the time and source line that XGBoost adds."""
    return re.sub(r"^\[[\d:]+\] \S+ ", "", str(error).strip()).partition("\n")[0][:160]


def _within_domain(network: Network, samples: Floats) -> Floats:
    """Where a step has no value, as with the log of a negative number, try others or do without."""
    if not any(isinstance(layer, Opaque | Power) for _, layer, _ in network._steps()):
        return samples

    def fails(rows: Floats) -> Mask:
        return np.isnan(np.hstack(list(network._values(rows).values())).sum(axis=1))

    numeric = np.ones(network.input_size, dtype=bool)
    numeric[[i for group in network.graph.graph.get("one_hot", []) for i in group]] = False
    fractions = np.random.default_rng(0).random(samples.shape)
    for others in (abs(samples), fractions, np.ones(samples.shape)):
        samples = np.where(fails(samples)[:, None] & numeric, others, samples)
    if (outside := fails(samples)).all():
        raise ValueError("cannot check the model, as it has no value at any input that was tried")
    return samples[~outside]


def _disagreement(
    ours: Floats, theirs: list[Floats], room: Floats, dropped: bool
) -> tuple[int, str] | None:
    """A sample at which they are more than `room` apart, and both values. Each has a row."""
    ends = np.cumsum([0, *(output[0].size for output in theirs)])
    if ends[-1] != ours.shape[1]:
        return 0, f"the network has {ours.shape[1]} outputs, and the model {ends[-1]}"
    for output, start, end in zip(theirs, ends, ends[1:], strict=False):
        logits, allowed = (each[:, start:end].reshape(output.shape) for each in (ours, room))
        tries = []
        for ending, error in _endings(logits, allowed, dropped):
            overflows = dropped & (np.minimum(output, ending) > np.exp(_UNDERFLOW))
            tries.append((~((abs(ending - output) <= error) | np.isinf(error) | overflows), ending))
        wrong, ending = min(tries, key=lambda each: each[0].sum())
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            return int(at[0]), f"the network gives {ending[at]:.9g}, and the model {output[at]:.9g}"
    return None


def _refusal(sample: list[Any], values: str, reason: str) -> ValueError:
    shown = ", ".join([*map(repr, sample[:_SHOWN]), *["..."] * (len(sample) > _SHOWN)])
    return ValueError(
        f"the network as read disagrees with the model's own prediction: at [{shown}] {values}; "
        + reason
    )


def _rounding(network: Network, values: dict[str, Floats], precision: float) -> Floats:
    """How far a framework's outputs may be off, if its sums have this relative `precision`."""
    errors: dict[str, Floats] = {INPUT: np.zeros(values[INPUT].shape)}
    for name, layer, sources in network._steps():
        x, error = (np.hstack([each[source] for source in sources]) for each in (values, errors))
        y = values[name]
        if isinstance(layer, Affine):
            error = (error + precision * abs(x)) @ abs(layer.weight).T + precision * abs(layer.bias)
        elif isinstance(layer, Trees):
            leaf, slope = (abs(each).max(axis=0).toarray() for each in (layer.values, layer.slopes))
            error = precision * (abs(y).max(axis=0) + leaf) + error @ slope.reshape(-1, 1)
        elif isinstance(layer, Product):
            error = layer.forward(abs(x) + error) - abs(y) + precision * abs(y)
        else:
            error = np.maximum(*(abs(layer.forward(x + side * error) - y) for side in (-1, 1)))
            error += precision * abs(y) + np.exp(-_UNDERFLOW)
            if isinstance(layer, Smooth) and layer.curve.name in ("exp", "softplus"):
                error[x > _UNDERFLOW] = np.inf
        errors[name] = error
    return errors[network._output]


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


def _endings(logits: Floats, error: Floats, dropped: bool) -> Iterator[tuple[Floats, Floats]]:
    """What the model may have made of `logits` in its last step, and of their `error`."""
    yield logits, error
    if dropped:
        axes = range(1, logits.ndim)
        error = error.max(axis=tuple(axes), keepdims=True) + _SINGLE
        yield special.expit(logits), error
        yield (grown := np.exp(np.minimum(logits, 700))), error * (1 + grown)
        yield grown - 1, error * (1 + grown)
        for axis in axes:
            yield special.softmax(logits, axis), error
            yield special.log_softmax(logits, axis), 2 * error
