import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from pyomo_nn.teaching import facets
from pyomo_nn.teaching.polytope import TOLERANCE, Polytope, uncovered


def box(*sides):
    return Polytope.around(np.array(list(itertools.product(*sides)), dtype=float))


def test_a_cube_has_one_row_for_each_facet():
    cube = box(*[(0, 0.5, 1)] * 4)
    assert (len(cube.vertices), len(cube.normals), cube.dimension) == (16, 8, 4)


@pytest.mark.parametrize("dimension", range(4))
def test_a_flat_set_is_found_from_its_farthest_points(dimension):
    rng = np.random.default_rng(dimension)
    points = rng.normal(size=(12, dimension)) @ rng.normal(size=(dimension, 4)) * [1e-3, 1, 1e4, 0]
    points += 2
    found = Polytope.of(lambda direction: points[(points @ direction).argmax()], 4)
    assert found.dimension == dimension
    assert found.excess(points).max() < 1e-9
    assert found.excess(found.centre + np.array([0, 0, 0, 1e-3])) > TOLERANCE


def test_double_description_finds_the_facets_that_qhull_does(monkeypatch):
    rng = np.random.default_rng(0)
    clouds = [rng.normal(size=(25, 4)), rng.integers(0, 3, size=(40, 5)).astype(float)]
    by_qhull = [Polytope.around(points).normals for points in clouds]
    monkeypatch.setattr(facets, "_QHULL_DIMENSIONS", 1)
    for points, expected in zip(clouds, by_qhull, strict=True):
        found = Polytope.around(points).normals
        assert len(found) == len(expected) and cdist(expected, found).min(axis=1).max() < 1e-7


def test_three_cubes_in_dimensions_of_their_own_have_few_facets():
    cube = box(*[(0, 1)] * 4, (1,)).vertices
    hull = Polytope.around(block_diag(cube, cube, cube))
    assert (hull.dimension, len(hull.normals)) == (14, 3 * 8 + 2)


def test_a_gap_between_parts_is_found_though_every_corner_is_covered():
    square, left = box((0, 3), (0, 1)), box((0, 1), (0, 1))
    assert uncovered(square, [left, box((1, 3), (0, 1))]) is None
    assert 1 < uncovered(square, [left, box((2, 3), (0, 1))])[0] < 2
