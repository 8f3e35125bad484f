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


def sparse_rows(rng, count, point, per_row):
    """Rows that hold at the point: equalities, ranges and single sides."""
    matrix = np.zeros((count, len(point)))
    for row in matrix:
        used = rng.choice(len(point), rng.integers(1, per_row + 1), replace=False)
        row[used] = rng.choice([-2, -1, 0.5, 1, 3], len(used))
    below, above = rng.choice([0, 0.25, 2, np.inf], (2, count))
    return Rows(matrix, matrix @ point - below, matrix @ point + above)


def true_maxima(rows, directions):
    matrix, bound, _ = rows.one_sided()
    return np.array([-linprog(-c, matrix, bound, bounds=(0, 4)).fun for c in directions])


@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("seed", range(6))
def test_frugal_maxima_lie_between_the_truth_and_the_box(seed, spread):
    rng = np.random.default_rng(seed)
    point, units = rng.integers(0, 17, 24) / 4, 10 ** rng.uniform(-spread, spread, 24)
    rows = sparse_rows(rng, 14, point, 4)
    directions = np.vstack([rows.matrix, -rows.matrix, sparse_rows(rng, 20, point, 3).matrix])
    domain = Domain.box(0 * units, 4 * units)
    region = Region(domain, Rows(rows.matrix / units, rows.lower, rows.upper))
    maxima = region.maximum(directions / units, frugal=True)
    assert (maxima >= true_maxima(rows, directions) - 1e-9).all()
    assert (maxima <= domain.maximum(directions / units) + 1e-9).all()
    assert (maxima[:28] <= np.concatenate([rows.upper, -rows.lower]) + 1e-9).all()


@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("seed", range(6))
def test_rows_that_share_no_variable_need_no_lp(monkeypatch, seed, spread):
    monkeypatch.setattr(LinearProgram, "__init__", None)
    rng = np.random.default_rng(seed)
    point, units = rng.integers(0, 17, 12) / 4, 10 ** rng.uniform(-spread, spread, 12)
    matrix = rng.normal(size=12) * (rng.integers(0, 5, 12) == np.arange(4)[:, None])
    below, above = rng.choice([0, 0.25, np.inf], (2, 4))
    rows = Rows(matrix, matrix @ point - below, matrix @ point + above)
    directions = rng.normal(size=(10, 12)) * (rng.random((10, 12)) < 0.5)
    region = Region(Domain.box(0 * units, 4 * units), Rows(matrix / units, rows.lower, rows.upper))
    assert not region.is_empty()
    maxima = region.maximum(directions / units)
    np.testing.assert_allclose(maxima, true_maxima(rows, directions), atol=1e-8)
