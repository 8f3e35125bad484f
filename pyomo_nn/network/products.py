"""The rows of products and powers: a variable f for each factor, and y == f·f′ or y == fᵖ.

A product's row is multiplied out in the units of its factors, so that it has no large numbers that
cancel, and is quadratic to any solver.
"""

from __future__ import annotations

import numpy as np
from pyomo.core import Constraint, Var

from pyomo_nn.network.layers import Power, Product
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.pieces import Interval
from pyomo_nn.network.site import Site
from pyomo_nn.network.units import LEAST_WIDTH, SMALL, WIDE, Units


def factor_units(bounds: Interval) -> Units:
    """Those of `f`: from the value nearest to zero, and with a moderate width."""
    width = np.nan_to_num(np.maximum(bounds.upper - bounds.lower, LEAST_WIDTH), posinf=1)
    scale = np.where(width < SMALL, width, np.maximum(width / WIDE, 1))
    return Units(np.clip(0, *bounds), 2 ** np.round(np.log2(scale)))


def write_product(layer: Product, site: Site) -> None:
    f, units = _write_factors(layer, site), factor_units(site.x_bounds)
    offset, scale = units.offset.tolist(), units.scale.tolist()
    for i, y in site.y.items():
        a, b, size = int(layer.left[i]), int(layer.right[i]), float(site.units.scale[i])
        terms = [(offset[a] * offset[b] - float(site.units.offset[i])) / size]
        for j, other in ((a, b), (b, a)):
            if j in f and offset[other]:
                terms.append(offset[other] * scale[j] / size * f[j])
        if a in f and b in f:
            terms.append(scale[a] * scale[b] / size * (f[a] ** 2 if a == b else f[a] * f[b]))
        site.block.activation[i] = y == sum(terms)


def write_power(layer: Power, site: Site) -> None:
    f, (offset, scale) = _write_factors(layer, site), factor_units(site.x_bounds)
    for i, y in site.y.items():
        power = (
            float(scale[i] ** layer.exponent)
            * (f[i] + float(offset[i] / scale[i])) ** layer.exponent
        )
        site.block.activation[i] = y == site.units.measure(i, power)


def _write_factors(layer: Product | Power, site: Site) -> Var:
    """A factor that is constant gets no variable: it is its offset."""
    block, units = site.block, factor_units(site.x_bounds)
    read = layer.reads(np.isin(np.arange(layer.size), list(site.y)))
    factors = expressions(site.x, np.flatnonzero(read & site.x_bounds.varies), site.variables)
    lower, upper = (ends.tolist() for ends in units.interval(site.x_bounds))
    block.f = Var(list(factors), bounds={j: (lower[j], upper[j]) for j in factors})
    block.f_definition, block.activation = Constraint(list(factors)), Constraint(list(site.y))
    for j, factor in factors.items():
        block.f_definition[j] = block.f[j] == units.measure(j, factor)
    return block.f
