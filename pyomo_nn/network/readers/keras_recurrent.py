"""Keras's SimpleRNN, GRU and LSTM."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_nn.network.readers import recurrent
from pyomo_nn.network.readers.final import Final, plain
from pyomo_nn.network.readers.keras_spatial import as_array
from pyomo_nn.network.tracing.tensor import Value


def recurrent_layer(
    activate: Callable[..., Value | Final], layer: Any, x: Value, *first: Value
) -> Value | list[Value]:
    """`activate(layer, x, name)` applies the layer's activation of that name."""
    if layer.stateful:
        raise ValueError("a stateful layer is not supported")

    def function(name: str, z: Value) -> Value:
        return plain(activate(layer, z, name))

    gate, squash = partial(function, "recurrent_activation"), partial(function, "activation")
    kind, weight = type(layer).__name__, as_array(layer.cell.recurrent_kernel)
    # A GRU that resets after its recurrent weights has a second row of biases for those.
    bias = np.zeros((2, weight.shape[1]))
    if layer.use_bias:
        given = np.atleast_2d(as_array(layer.cell.bias))
        bias[: len(given)] = given
    if kind == "GRU":
        cell = recurrent.gru(weight, bias[1], layer.reset_after, gate, squash)
    elif kind == "LSTM":
        cell = recurrent.lstm(weight, "ifco", gate, squash, squash)
    else:
        cell = recurrent.simple(weight, squash)

    z = x.transpose(1, 0, 2) @ as_array(layer.cell.kernel) + bias[0]
    zero = [np.zeros((x.shape[0], len(weight)))] * (2 if kind == "LSTM" else 1)
    # Going backwards, Keras gives its outputs in the order in which it made them.
    outputs, state = recurrent.unroll(
        cell, z[::-1] if layer.go_backwards else z, first or zero, False
    )
    y = outputs.transpose(1, 0, 2) if layer.return_sequences else state[0]
    return [y, *state] if layer.return_state else y
