"""What is asked of a network: is there an input in some box whose outputs meet some clause?"""

from __future__ import annotations

import operator
from collections.abc import Sized
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine


@dataclass(frozen=True)
class Question:
    """Is there an x in the box for which all the slacks of one clause are non-negative?

    `slacks` maps the outputs and the inputs, end to end, to the slack of each inequality.
    Each row of `clauses` lists the inequalities of one clause; a short one repeats an entry.
    """

    lower: Floats
    upper: Floats
    slacks: Affine
    clauses: Indices

    def margins(self, slacks: Floats) -> Floats:
        """Each clause's smallest slack, along the last axis. A counterexample has one ≥ 0."""
        return slacks[..., self.clauses].min(axis=-1)

    def keeping(self, clauses: Indices) -> Question:
        """The question with only these clauses, in this order, and only their inequalities."""
        rows, renumbered = np.unique(self.clauses[clauses], return_inverse=True)
        slacks = Affine(self.slacks.weight[rows], self.slacks.bias[rows])
        shape = (len(clauses), self.clauses.shape[1])
        return Question(self.lower, self.upper, slacks, renumbered.reshape(shape))


def robustness(
    net: Network,
    x: ArrayLike,
    label: int,
    radius: ArrayLike,
    clip: tuple[ArrayLike, ArrayLike] | None = None,
    target: int | None = None,
) -> Question:
    """Can an input within `radius` of x score another class at least as high as `label`?"""
    centre = np.asarray(x, dtype=float).ravel()
    if centre.size != net.input_size:
        raise ValueError(f"the network takes {net.input_size} inputs, but x has {centre.size}")
    if net.output_size < 2:
        raise ValueError("robustness needs a network with a score for each of two or more classes")
    label = _class("label", label, net.output_size)
    target = None if target is None else _class("target", target, net.output_size)
    if target == label:
        raise ValueError("target must be another class than label")
    reach = _for_each_input("radius", radius, centre)
    if not np.isfinite([centre, reach]).all() or (reach < 0).any():
        raise ValueError("x and radius must be finite, and radius must not be negative")
    lower, upper = centre - reach, centre + reach
    if clip is not None:
        if not isinstance(clip, Sized) or len(clip) != 2 or any(end is None for end in clip):
            raise ValueError("clip must be a pair (low, high); an open end is -inf or inf")
        floor, ceiling = (_for_each_input("clip", end, centre) for end in clip)
        if not ((floor <= centre) & (centre <= ceiling)).all():
            raise ValueError("x lies outside clip; is it scaled as the network expects?")
        lower, upper = np.maximum(lower, floor), np.minimum(upper, ceiling)

    rivals = np.delete(np.arange(net.output_size), label) if target is None else np.array([target])
    scores = sparse.eye_array(net.output_size, net.output_size + net.input_size, format="csr")
    leads = Affine(scores[rivals] - scores[np.full(len(rivals), label)], np.zeros(len(rivals)))
    return Question(lower, upper, leads, np.arange(len(rivals))[:, None])


def _class(name: str, given: int, classes: int) -> int:
    """Any kind of integer will do, such as the tensor that torch's argmax returns."""
    with suppress(TypeError):
        if 0 <= (index := operator.index(given)) < classes:
            return index
    raise ValueError(f"{name} must be a class from 0 to {classes - 1}, not {given!r}")


def _for_each_input(name: str, values: ArrayLike, x: Floats) -> Floats:
    array = np.asarray(values, dtype=float).ravel()
    if array.size not in (1, x.size):
        raise ValueError(f"{name} needs one number or {x.size}, not {array.size}")
    return np.broadcast_to(array, x.shape)
