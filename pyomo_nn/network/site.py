"""What the embedding hands to the function that writes a `Nonlinear` layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_nn.network.graph import Network
from pyomo_nn.network.inputs import Inputs
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.pieces import Interval
from pyomo_nn.network.units import Units


@dataclass(frozen=True)
class Unscaled:
    """What a layer reads, as a map of the columns of `inputs`, then earlier layers' variables."""

    x: Affine
    variables: Sequence[VarData]
    inputs: Inputs


@dataclass(frozen=True)
class Site:
    """The function adds rows to `block` that make y[i] the layer's output i, in `units`."""

    net: Network
    block: BlockData
    y: dict[int, VarData]
    units: Units
    # What the layer reads, as a map of `variables`, which are in units that suit a solver.
    x: Affine
    x_bounds: Interval
    variables: Sequence[VarData]
    unscaled: Unscaled
    before: BlockData | None  # the block that the layer had, if it is being written again
