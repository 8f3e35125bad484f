"""ONNX's RNN, GRU and LSTM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_nn.network.readers import recurrent
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.readers.onnx_shapes import integers
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value, concatenate, constant

_FUNCTIONS: dict[str, recurrent.Function] = {
    "relu": rectify,
    "sigmoid": partial(through, "sigmoid"),
    "tanh": partial(through, "tanh"),
}
_DEFAULTS = {"RNN": ["tanh"], "GRU": ["sigmoid", "tanh"], "LSTM": ["sigmoid", "tanh", "tanh"]}


def _layer(
    kind: str,
    x: Value,
    w: Value,
    r: Value,
    b: Value | None = None,
    lengths: Value | None = None,
    first_h: Value | None = None,
    first_c: Value | None = None,
    peepholes: Value | None = None,
    *,
    activations: Sequence[str] = (),
    direction: str = "forward",
    hidden_size: int = 0,
    layout: int = 0,
    linear_before_reset: int = 0,
    **others: Any,
) -> list[Value]:
    """The output at each time, and the last state. The weights' first axis is the direction."""
    if unknown := [name for name, value in others.items() if value]:
        raise ValueError(f"its option {unknown[0]} is not supported")
    if peepholes is not None and constant(peepholes, "a peephole").any():
        raise ValueError("peepholes are not supported")
    w, r = constant(w, "a weight"), constant(r, "a weight")
    b = np.zeros((len(w), 2 * w.shape[1])) if b is None else constant(b, "a bias")
    names = [name.lower() for name in activations] or _DEFAULTS[kind] * len(w)
    if unknown := sorted(set(names) - set(_FUNCTIONS)):
        raise ValueError(f"its activation {unknown[0]} is not supported")

    def time_first(value: Value) -> Value:
        return value.transpose(1, 0, 2) if layout else value

    x, count = time_first(x), len(_DEFAULTS[kind])
    if lengths is not None and set(integers(lengths)) != {x.shape[0]}:
        raise ValueError("sequences that end early are not supported")
    zero = np.zeros((len(w), x.shape[1], r.shape[2]))
    given = (first_h, first_c) if kind == "LSTM" else (first_h,)
    first = [zero if each is None else time_first(each) for each in given]

    results = []
    for k in range(len(w)):
        functions = [_FUNCTIONS[name] for name in names[k * count : (k + 1) * count]]
        z, bias = x @ w[k].T + b[k, : w.shape[1]], b[k, w.shape[1] :]
        if kind == "GRU":
            cell = recurrent.gru(r[k].T, bias, bool(linear_before_reset), *functions)
        elif kind == "LSTM":
            z, cell = z + bias, recurrent.lstm(r[k].T, "iofc", *functions)
        else:
            z, cell = z + bias, recurrent.simple(r[k].T, *functions)
        backwards = k == 1 or direction == "reverse"
        outputs, state = recurrent.unroll(cell, z, [each[k] for each in first], backwards)
        results.append([outputs[None], *(each[None] for each in state)])
    y, *last = (concatenate(parts, axis=0) for parts in zip(*results, strict=True))
    return [y.transpose((2, 1, 0, 3) if layout else (1, 0, 2, 3)), *map(time_first, last)]


RECURRENT: dict[str, Callable[..., Any]] = {kind: partial(_layer, kind) for kind in _DEFAULTS}
