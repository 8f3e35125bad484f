"""Every line that bounds a smooth function, against dense samples of it."""

import numpy as np
import pytest
from scipy import special

from pyomo_nn.enclosures.cells import Cells
from pyomo_nn.enclosures.curves import FIT_ERROR, Curve, cubic_logit, normal_logit
from pyomo_nn.enclosures.relu_network import Builder

NAMES = ["tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "gelu_tanh", "gelu_fit", "exp"]
CURVES = [*map(Curve, NAMES), *(Curve("elu", alpha) for alpha in (0.3, 1.67, 0.0, -1.0))]
every_curve = pytest.mark.parametrize("curve", CURVES, ids=lambda c: f"{c.name}-{c.alpha}")


def intervals(curve):
    """Of all widths and places, and their samples, which are dense around zero too."""
    rng = np.random.default_rng(0)
    centre = rng.normal(size=400) * rng.choice([0, 0.1, 1, 3, 30, 1e4], 400)
    low, high = centre + [[-1], [1]] * rng.random((2, 400)) * 10 ** rng.uniform(-10, 5, 400)
    low, high = (np.minimum(end, 40 if curve.name == "exp" else np.inf) for end in (low, high))
    even = low + np.linspace(0, 1, 801)[:, None] * (high - low)
    return (
        low,
        high,
        np.clip(np.vstack([even, np.linspace(-9, 9, 1801)[:, None] + 0 * low]), low, high),
    )


@every_curve
def test_the_offsets_hold_for_any_slope_and_are_tight(curve):
    low, high, t = intervals(curve)
    anywhere = np.random.default_rng(1).uniform(-0.3, 1.3, len(low))
    for slope in (curve.chord(low, high), 0 * low, 0 * low + 1, curve.slope(low), anywhere):
        least, most = curve.offsets(slope, low, high)
        for function in (curve, curve.as_written):
            rest = function(t) - slope * t
            assert (least <= rest).all() and (rest <= most).all()
        spare = (most - least) - np.ptp(rest, axis=0)
        assert (spare <= 2e-3 * np.ptp(rest, axis=0) + 1e-7 * (1 + abs(rest).max(axis=0))).all()


@every_curve
def test_a_band_closes_quadratically_and_slopes_are_derivatives(curve):
    t = np.linspace(-6, 2, 200) + 0.003
    assert curve.band(t, t + 1e-3)[2].max() < 1e-6
    np.testing.assert_allclose(
        curve.slope(t), (curve(t + 1e-6) - curve(t - 1e-6)) / 2e-6, atol=1e-7
    )


def test_the_row_of_gelu_is_as_near_as_stated():
    t = np.concatenate([np.linspace(-12, 12, 400_001), np.geomspace(12, 1e12, 99)])
    assert abs(Curve("gelu").as_written(t) - t * special.ndtr(t)).max() < FIT_ERROR
    for logit in (normal_logit, cubic_logit):  # The rows take their ranges from their ends.
        assert (np.diff(logit(np.unique(t))) > 0).all()


@every_curve
@pytest.mark.parametrize(("origin", "width"), [(0, 1), (1e6, 1e3), (0, 1e-6)])
def test_cells_enclose_a_network_of_smooth_neurons_and_relus(curve, origin, width):
    rng, build = np.random.default_rng(2), Builder(2, 18)
    h = (build.inputs - origin * build.one) / width
    for kind in (curve, None, curve):
        weights = rng.normal(size=(6, len(h))) * (0.3 if curve.name == "exp" else 1)
        h = build.neurons(kind, weights @ h + np.outer(rng.normal(size=6), build.one))
    net = build.network(rng.normal(size=(2, 6)) @ h)
    cells = Cells(net, *(origin + width * np.array([[-2.0, -2], [2, 2]])), np.zeros(2, dtype=bool))
    for count in (1, 16, 1024):
        cells.split_evenly(count)
        for share in rng.random((30, 2)).round(1):
            x = cells.lower + share * (cells.upper - cells.lower)
            planes = np.einsum("cmi,ci->cm", cells.slope, x) + cells.offset
            assert (abs(net(x) - planes) <= cells.radius).all()
    assert np.median(cells.radius) < 0.02 * np.ptp(net(x), axis=0).max() + 1e-6
