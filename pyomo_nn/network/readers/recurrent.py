"""Recurrent layers, written out over a fixed horizon.

A cell takes the input's part z of its gates and the state, whose first entry is the output h,
and gives the next state. Each has a row for each sample. `weight` is hidden × gates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pyomo_nn._arrays import Floats
from pyomo_nn.network.tracing.tensor import Value, concatenate

Function = Callable[[Value], Value]
State = Sequence[Value]
Cell = Callable[[Value, State], State]


def unroll(cell: Cell, z: Value, state: State, backwards: bool) -> tuple[Value, State]:
    """The output at each time, which is the first axis, and the last state."""
    outputs = {}
    for t in range(z.shape[0])[:: -1 if backwards else 1]:
        state = cell(z[t], state)
        outputs[t] = state[0][None]
    return concatenate([outputs[t] for t in sorted(outputs)], axis=0), state


def simple(weight: Floats, squash: Function) -> Cell:
    return lambda z, state: [squash(z + state[0] @ weight)]


def lstm(weight: Floats, order: str, gate: Function, squash: Function, last: Function) -> Cell:
    """`order` is that of the input, forget and output gates and the candidate, such as "ifco"."""

    def cell(z: Value, state: State) -> State:
        parts = dict(zip(order, _split(z + state[0] @ weight, 4), strict=True))
        c = gate(parts["f"]) * state[1] + gate(parts["i"]) * squash(parts["c"])
        return gate(parts["o"]) * last(c), c

    return cell


def gru(weight: Floats, bias: Floats, reset_after: bool, gate: Function, squash: Function) -> Cell:
    """The gates are update, reset and candidate. `bias` goes with `weight`."""

    def cell(z: Value, state: State) -> State:
        (h,), own = state, _split(z, 3)
        past = _split(h @ weight + bias, 3)
        update, reset = gate(own[0] + past[0]), gate(own[1] + past[1])
        kept = reset * past[2] if reset_after else _split((reset * h) @ weight + bias, 3)[2]
        # As a mean of two terms, and not c + update · (h − c), its bounds grow more slowly.
        return [update * h + (1 - update) * squash(own[2] + kept)]

    return cell


def _split(z: Value, count: int) -> list[Value]:
    size = z.shape[-1] // count
    return [z[:, k * size : (k + 1) * size] for k in range(count)]
