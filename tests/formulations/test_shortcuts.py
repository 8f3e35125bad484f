"""The quick ways to a match and to a maximum give what the general ones do."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_nn.formulations import formulate, recognise
from pyomo_nn.formulations.formulate import analyse, starting_rows
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.programs.lp import LinearProgram


def neuron(rng, unit):
    """The arrays of y = relu(w·x + b), with y first, and bounds on f that may be loose or tight."""
    size = rng.integers(1, 5)
    scale = 10.0 ** rng.integers(-4, 5, size)
    w, b = rng.normal(size=size) * unit / scale, rng.normal() * unit
    low, high = -rng.uniform(0, 3) * unit, rng.uniform(0, 3) * unit
    return {
        "lower": np.append(0, -scale * rng.random(size)),
        "upper": np.append(high, scale * rng.random(size)),
        "off": np.array([np.append(-1, 0 * w), np.append(0, w)]),
        "off_sides": np.array([[0, low - b], [0, -b]]),
        "on": np.append(-1, w)[None],
        "on_sides": np.full((2, 1), -b),
    }


def disjunction_of(lower, upper, off, off_sides, on, on_sides):
    return LinearDisjunction(Domain.box(lower, upper), (Rows(off, *off_sides), Rows(on, *on_sides)))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("edited", [False, True])
def test_a_plain_relu_gets_the_rows_of_the_general_search(monkeypatch, unit, edited):
    rng, plain = np.random.default_rng(0), 0
    for _ in range(60):
        arrays = neuron(rng, unit)
        if edited:
            name = rng.choice(list(arrays))
            change = rng.choice([0.1, 1.0]) * (unit if "sides" in name else 1)
            place = rng.integers(arrays[name].size)
            arrays[name].flat[place] += -change if name == "lower" else change
        disjunction = disjunction_of(**arrays)
        plain += recognise.plain_relu(disjunction) is not None
        quick = analyse(disjunction, [0])
        with monkeypatch.context() as patch:
            patch.setattr(formulate, "plain_relu", lambda _: None)
            general = analyse(disjunction, [0])
        assert (quick.kept, quick.description) == (general.kept, general.description)
        if quick.kept:
            pairs = zip(starting_rows(quick), starting_rows(general), strict=True)
            for (row, sources), (expected, expected_sources) in pairs:
                np.testing.assert_allclose(row, expected, rtol=1e-11)
                assert sources == expected_sources
    assert plain > 3


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_maxima_skip_only_lps_that_change_nothing(monkeypatch, unit):
    rng, solved, maximize = np.random.default_rng(0), [], LinearProgram.maximize
    monkeypatch.setattr(LinearProgram, "maximize", lambda *a: solved.append(1) or maximize(*a))
    matrix, upper = rng.normal(size=(3, 7)) * [1, 1, 1, 1, 0, 0, 0], rng.uniform(0.5, 2, 3)
    directions = rng.normal(size=(40, 7)) * (rng.random((40, 7)) < 0.3)
    domain = Domain.box(np.full(7, -unit), np.full(7, unit))
    maxima = Region(domain, Rows(matrix / unit, np.full(3, -np.inf), upper)).maximum(directions)
    expected = [-linprog(-c, matrix, upper, bounds=(-1, 1)).fun for c in directions]
    np.testing.assert_allclose(maxima / unit, expected, atol=1e-9)
    assert len(solved) < len(directions) / 2
