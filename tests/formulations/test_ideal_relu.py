"""The vectorised separator against the plain one, and that against every set I."""

import itertools

import numpy as np
import pytest

from pyomo_nn.formulations.ideal_relu import IdealReluSeparator, separate_one
from pyomo_nn.formulations.polyhedra import Domain
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.cuts import Member

INPUTS, NEURONS = 4, 6


@pytest.mark.parametrize("seed", range(10))
def test_all_neurons_at_once_get_the_cut_of_one_at_a_time(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-5, 6, INPUTS)
    lower, upper = np.sort(rng.normal(size=(2, INPUTS)), axis=0) * units
    point = np.append(rng.uniform(lower, upper), np.zeros(3 * NEURONS))
    members, expected = [], []
    for neuron in range(NEURONS):
        w = rng.normal(size=INPUTS) / units
        b = -w @ rng.uniform(lower, upper)
        ends = np.sort([w * lower, w * upper], axis=0)
        low, high = ends.sum(axis=1) + b
        box, t = Domain.box(np.append(lower, 0), np.append(upper, high)), np.append(w, [0, b])
        relu = Relu(
            box, INPUTS, 0 * t, 1, t, np.inf, (0, 1), np.array([low, 0]), np.array([0, high])
        )
        own = y, _, on = INPUTS + 3 * neuron + np.arange(3)
        members.append(Member(relu.family(), np.append(range(INPUTS), own), neuron))

        x, z = point[:INPUTS], rng.random()
        alpha, beta, gamma = separate_one(w, b, lower, upper, x, z)
        allowed = alpha @ x + beta * z + gamma
        sets = np.array(list(itertools.product([0, 1], repeat=INPUTS)))
        every = sets @ (w * x - ends[0] * (1 - z)) + (b + (1 - sets) @ ends[1]) * z
        assert allowed == pytest.approx(every.min())
        point[own] = allowed + (0.01 if neuron % 3 else -0.01), 1 - z, z
        if neuron % 3:
            expected.append(np.zeros(len(point) + 1))
            expected[-1][[*range(INPUTS), y, on, -1]] = *-alpha, 1, -beta, gamma

    cuts = IdealReluSeparator(members, len(point)).separate(point, 1e-9)
    assert np.column_stack([cuts.matrix.toarray(), cuts.upper]) == pytest.approx(np.array(expected))
