"""Bounds on every neuron of a network, layer by layer, each method tightening the one before."""

from __future__ import annotations

import time
from functools import cached_property

import networkx as nx
import numpy as np

from pyomo_nn._arrays import Mask
from pyomo_nn.network.bounds import partition
from pyomo_nn.network.bounds.domain import Domain
from pyomo_nn.network.bounds.interval import NeedsBounds, propagate, unbounded_intervals
from pyomo_nn.network.bounds.linear import BackwardBounds
from pyomo_nn.network.bounds.lp import Budget, LayerLP
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Activation, Affine, Maximum, Smooth, Step
from pyomo_nn.network.pieces import Interval, read_by, unstable

__all__ = ["METHODS", "Bounds", "Domain", "NeedsBounds", "compute_bounds"]

METHODS = ("auto", "interval", "linear", "lp")

# Up to this many neurons × earlier weights, stable neurons get linear bounds as well. They need
# none to stay stable, but their bounds are the box of the next layer's formulation.
CHEAP_BACKWARD_PASS = 2e8

Bounds = dict[str, Interval]


def lp_budget(method: str) -> Budget:
    if method == "auto":
        return Budget(work=2e9, max_nonzeros=100_000, min_gain=0.01)
    return Budget(work=np.inf if method == "lp" else 0, max_nonzeros=np.inf, min_gain=0)


def compute_bounds(
    net: Network,
    domain: Domain,
    method: str = "auto",
    deadline: float = np.inf,
    budget: Budget | None = None,
) -> Bounds:
    """Bounds on the values of each node over `domain`, safe against rounding.

    With few inputs, "auto" first tries a partition of the box, unless it is given an LP `budget`.
    After `deadline`, on `time.monotonic`, the remaining layers get interval bounds.
    """
    if method not in METHODS:
        raise ValueError(f"unknown bounds {method!r}; use one of {', '.join(map(repr, METHODS))}")
    if not np.isfinite(domain.box).all():
        return unbounded_intervals(net, domain.box)
    by_cells: Bounds = {}
    if method == "auto" and budget is None and partition.suits(net, domain):
        with np.errstate(over="ignore", invalid="ignore"):
            by_cells, tight = partition.partition_bounds(net, domain.box, deadline)
        method = "interval" if tight else method
    layers = _LayerByLayer(net, domain, method, budget or lp_budget(method), deadline)
    for name, _, _ in net._steps():
        layers.visit(name, by_cells.get(name))
    return layers.known


class _LayerByLayer:
    def __init__(
        self, net: Network, domain: Domain, method: str, budget: Budget, deadline: float
    ) -> None:
        self.net, self.domain, self.method = net, domain, method
        self.budget, self.deadline = budget, deadline
        self.known: Bounds = {INPUT: domain.box}
        self.backward = BackwardBounds(domain, self.known, deadline)
        # Nodes that are affine functions of the inputs, for which linear bounds are exact.
        self.affine = {INPUT}

    @cached_property
    def lp(self) -> LayerLP:
        return LayerLP(self.domain)

    def visit(self, name: str, given: Interval | None) -> None:
        """Find the bounds of a node, within any that are `given`."""
        layer, sources, x = self._step(name)
        with np.errstate(over="ignore", invalid="ignore"):
            bounds = self.known[name] = propagate(layer, x)
        if not np.isfinite(bounds).all():
            raise ValueError(f"the bounds of layer {name} overflow; narrow or rescale the inputs")
        if given is not None:
            np.fmax(bounds.lower, given.lower, out=bounds.lower)
            np.fmin(bounds.upper, given.upper, out=bounds.upper)
        if not isinstance(layer, Affine | Activation | Smooth):
            return  # A backward pass stops here, at these bounds.
        if self.affine.issuperset(sources) and (
            isinstance(layer, Affine)
            or not (x.varies if isinstance(layer, Smooth) else unstable(layer, x)).any()
        ):
            self.affine.add(name)
        one_hot = bool(self.domain.groups) and name in self.affine
        if (self.method == "interval" and not one_hot) or time.monotonic() > self.deadline:
            return
        self.backward.add(name, layer, sources, x)
        # Interval arithmetic loses nothing in a function of one variable, or on the box itself.
        if isinstance(layer, Affine | Maximum) and (one_hot or sources != (INPUT,)):
            self._tighten_linearly(name)
            if name not in self.affine:
                self._tighten_by_lps(name)

    def _step(self, name: str) -> tuple[Step, tuple[str, ...], Interval]:
        """A node's layer, its sources, and the bounds of what it reads."""
        node = self.net.graph.nodes[name]
        x = Interval(*np.concatenate([self.known[source] for source in node["sources"]], axis=1))
        return node["layer"], node["sources"], x

    def _undecided(self, name: str, outputs: bool) -> Mask:
        """The neurons of a node that an unstable or smooth activation reads, or its outputs."""
        bounds = self.known[name]
        result = np.full(len(bounds.lower), outputs and name == self.net._output)
        for reader in map(self.net._layer, self.net.graph.successors(name)):
            if isinstance(reader, Activation):
                result |= read_by(reader, bounds, unstable(reader, bounds))
            result |= isinstance(reader, Smooth)
        return result & bounds.varies

    def _tighten_linearly(self, name: str) -> None:
        bounds = self.known[name]
        cheap = len(bounds.lower) * self.backward.weights <= CHEAP_BACKWARD_PASS
        neurons = np.flatnonzero(bounds.varies if cheap else self._undecided(name, outputs=True))
        lower, upper = self.backward.bound(name, neurons)
        bounds.lower[neurons] = np.fmax(bounds.lower[neurons], lower)
        bounds.upper[neurons] = np.fmin(bounds.upper[neurons], upper)

    def _tighten_by_lps(self, name: str) -> None:
        def wanted() -> Mask:
            return self._undecided(name, outputs=self.method == "lp")

        if self.budget.work <= 0 or not wanted().any():
            return
        earlier = nx.ancestors(self.net.graph, name) | {name}
        for node, _, _ in self.net._steps():
            if node in earlier and node not in self.lp:
                self.lp.add(node, *self._step(node))
                if self.lp.nonzeros > self.budget.max_nonzeros:
                    self.budget.work = 0
                if self.budget.work <= 0 or time.monotonic() > self.deadline:
                    return
        self.lp.tighten(name, self.known[name], wanted, self.budget, self.deadline)
