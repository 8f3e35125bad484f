"""The rows without LPs are those that the LPs give."""

import numpy as np
import pytest

from pyomo_nn.formulations.formulate import analyse, starting_rows
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.formulations.slabs import Slabs


@pytest.mark.parametrize("unit", [1, 1e-7, 1e8])
@pytest.mark.parametrize("seed", range(15))
def test_each_coefficient_is_the_maximum_over_its_disjunct(seed, unit):
    random = np.random.default_rng(seed)
    domain = Domain.box(-unit * random.uniform(1, 2, 4), unit * random.uniform(1, 2, 4))
    lines = np.array([[1, 0, 0, 0], [0, 1, 1, 1]]) * random.uniform(0.5, 1, 4)
    disjuncts = []
    for count in random.integers(0, 4, 4):
        matrix = lines[random.integers(0, 2, count)] * random.choice([1, -1, 2, -0.25], (count, 1))
        ends = unit * np.sort(random.normal(size=(count, 2)))
        ends = np.where(random.random((count, 2)) < 0.3, [-np.inf, np.inf], ends)
        disjuncts.append(Rows(matrix, *ends.T))
    analysis = analyse(LinearDisjunction(domain, tuple(disjuncts)))
    regions = [Region(domain, rows) for rows in disjuncts]
    assert analysis.slabs
    assert analysis.kept == [k for k, region in enumerate(regions) if not region.is_empty()]

    written = starting_rows(analysis)
    for vector, _ in written:
        most = [regions[k].maximum(vector[None, :4])[0] for k in analysis.kept]
        assert -vector[4:-1] - vector[-1] == pytest.approx(most, abs=1e-9 * unit)
    # With one disjunct on, the rows and the box imply that disjunct.
    matrix = np.array([vector for vector, _ in written]).reshape(-1, 5 + len(analysis.kept))
    for z, k in enumerate(analysis.kept):
        rows = Rows(matrix[:, :4], np.full(len(matrix), -np.inf), -matrix[:, 4 + z] - matrix[:, -1])
        assert Region(domain, rows).implies(disjuncts[k], 1e-9 * unit).all()


@pytest.mark.parametrize("other", [[1, 0], [1, 1 + 1e-9], [1, -1]])
def test_functions_that_share_a_variable_are_no_slabs(other):
    rows = [Rows(np.array([line], float), np.zeros(1), np.ones(1)) for line in ([1, 1], other)]
    assert Slabs.of(LinearDisjunction(Domain.box(np.zeros(2), np.ones(2)), tuple(rows))) is None
