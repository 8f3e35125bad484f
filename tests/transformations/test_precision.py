"""Exactness beyond a solver's tolerances: points of the graph, checked by arithmetic alone."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_nn.solvers.problems.compile import compile_model
from tests.transformations.helpers import NAMES, transformed


def awkward_maximum(rng):
    """Weights from 1e-6 to 1e6, zero weights, fixed inputs, loose boxes and near-equal pieces."""
    n, d = rng.integers(1, 5), rng.integers(2, 5)
    pieces = rng.normal(size=(d, n + 1)) * 10.0 ** rng.integers(-6, 7, (d, n + 1))
    pieces *= rng.random(pieces.shape) < 0.8
    if rng.random() < 0.4:
        pieces[1] = pieces[0] * (1 + rng.choice([0, 1e-15, 1e-12, 1e-8]) * rng.normal(size=n + 1))
    lower = rng.normal(size=n) * 10.0 ** rng.integers(-3, 7, n)
    upper = lower + abs(lower) * rng.choice([0, 1e-6, 1, 2, 3], n)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=lambda m, i: (float(lower[i]), float(upper[i])))
    m.y, m.v = pyo.Var(), pyo.Var(range(d))
    fs = [sum(float(w) * v for w, v in zip(f, [*m.x.values(), 1], strict=True)) for f in pieces]
    if rng.random() < 0.4:
        m.define = pyo.Constraint(range(d), rule=lambda m, k: m.v[k] == fs[k])
        fs = list(m.v.values())
    scale = float(rng.choice([1, 0.7, 1e-6, 3e5]))
    m.choice = Disjunction(
        expr=[[scale * m.y == scale * f, *(m.y >= g for g in fs if g is not f)] for f in fs]
    )
    return m, pieces, lower, upper


@pytest.mark.parametrize("seed", [*range(20), 268, 333, 498, 610])
def test_the_rows_hold_on_the_graph_and_nowhere_else(seed):
    rng = np.random.default_rng(seed)
    model, pieces, lower, upper = awkward_maximum(rng)
    size = (abs(pieces) @ np.append(np.maximum(abs(lower), abs(upper)), 1)).max() or 1
    places = rng.choice([0, 1, 0.5, rng.random()], (12, len(lower)))
    for name in NAMES:
        m = transformed(model, name, **({"cuts": "all"} if name == "gdp.sharp" else {}))
        compiled = compile_model(m)
        program, pool = compiled.program, compiled.pool()
        inside = [point_of(m, compiled, pieces, lower + t * (upper - lower)) for t in places]
        reach = np.maximum(abs(np.array(inside)).max(axis=0), program.integer)
        for bounds in (program.lower, program.upper):
            reach = np.maximum(reach, np.nan_to_num(abs(bounds), posinf=0))
        y = next(j for j, variable in enumerate(compiled.variables) if variable is m.y)
        reach[y] = size

        def excess(matrix, low, high, point, reach=reach):
            over = np.maximum(matrix @ point - high, low - matrix @ point)
            return (over / np.maximum(abs(matrix) @ reach, 1e-300)).max(initial=0)

        rows = program.matrix, program.row_lower, program.row_upper
        for point in inside:
            assert excess(*rows, point) <= 1e-11, name
            for sign in (1, -1):
                off_graph = point + sign * 1e-6 * size * (np.arange(len(point)) == y)
                assert excess(*rows, off_graph) > 1e-8, name
        for shares in rng.dirichlet(np.ones(len(inside)) / 4, 3):
            outside = shares @ inside + 0.01 * size * (np.arange(len(reach)) == y)
            cuts = pool.separate(outside, 1e-8)
            assert all(excess(cuts.matrix, -np.inf, cuts.upper, p) <= 1e-11 for p in inside), name


def point_of(m, compiled, pieces, x):
    """All of a model's variables, where the inputs are x."""
    values = pieces @ np.append(x, 1)
    known = {id(m.y): values.max()}
    known |= dict(zip(map(id, [*m.x.values(), *m.v.values()]), [*x, *values], strict=True))
    maps = pyo.TransformationFactory("gdp.cayley")
    for k, side in enumerate(m.choice.disjuncts):
        on = known[id(side.binary_indicator_var)] = float(k == values.argmax())
        for copy in side.transformation_block.component_data_objects(pyo.Var):
            known[id(copy)] = on * known[id(maps.get_src_var(copy))]
    return np.array([known[id(variable)] for variable in compiled.variables])
