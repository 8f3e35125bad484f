"""Random disjunctions of every kind, against enumeration and an independent hull."""

import numpy as np
import pytest

import pyomo_nn
from pyomo_nn.programs.cut_loop import CutLoop
from pyomo_nn.solvers.problems.compile import compile_model
from tests.transformations import cases
from tests.transformations.helpers import NAMES, optimum, transformed


def close(value):
    return pytest.approx(value, rel=2e-6, abs=2e-6)


def draw(kind, seed, with_z=True, features=None):
    rng = np.random.default_rng([cases.KINDS.index(kind), seed])
    if features is None:  # each alone, then mixtures
        features = cases.FEATURES[seed : seed + 1]
        features = features or [f for f in cases.FEATURES if rng.random() < 0.25]
    case = cases.random_case(rng, kind, features)
    cases.cut_through(rng, case, with_z)
    cost = rng.normal(size=case.size + len(case.disjuncts))
    cost[case.size - 1] *= 3
    cost[case.size :] *= with_z
    return rng, case, cost


def columns_of(compiled, m):
    """Where the case's (x, z) are in a compiled model; -1 for one that it does not mention."""
    place = {id(variable): j for j, variable in enumerate(compiled.variables)}
    variables = [*m.x.values(), *(d.binary_indicator_var for d in m.d.values())]
    return np.array([place.get(id(variable), -1) for variable in variables])


@pytest.mark.parametrize("seed", range(11))
@pytest.mark.parametrize("kind", cases.KINDS)
def test_optimum_and_bound(kind, seed):
    rng, case, cost = draw(kind, seed)
    model = cases.as_model(rng, case, cost)
    best = cases.enumerated(case, cost)
    hull = cases.hull_bound(case, cost)
    plain_hull = cases.hull_bound(case, cost, with_definitions=False) if case.definitions else hull
    for name in NAMES:
        options = {"cuts": ["root", "all"][seed % 2]} if name == "gdp.sharp" else {}
        m = transformed(model, name, domain=[model.domain], **options)
        assert optimum(m) == (close(best) if best > -np.inf else None), name
        bound = pyomo_nn.relaxation_bound(m)
        floor = hull if np.isfinite(case.upper).all() else best  # implied bounds use `side`
        assert bound >= floor or bound == close(floor), name
        (entry,) = pyomo_nn.report(m)
        assert entry.family_guarantee == "ideal" or name in ("gdp.sharp", "gdp.tight_bigm")
        if entry.family_guarantee == "ideal":
            assert bound <= plain_hull or bound == close(plain_hull), name
        if entry.guarantee == "ideal" and plain_hull > -np.inf:
            assert (optimum(m, relaxed=True) or -np.inf) <= plain_hull + 1e-5, name


@pytest.mark.parametrize("seed", range(11))
@pytest.mark.parametrize("kind", ["max", "min", "pool"])
def test_sharp_reaches_the_hull_in_x_and_y_also_with_a_z_fixed(kind, seed):
    rng, case, cost = draw(kind, seed, with_z=False)
    model = cases.as_model(rng, case, cost)
    m = transformed(model, "gdp.sharp", domain=[model.domain])
    for off in [(), *((k,) for k in m.d)]:
        for k in m.d:
            m.d[k].binary_indicator_var.setub(0 if k in off else 1)
        bound = pyomo_nn.relaxation_bound(m)
        hull = cases.hull_bound(case, cost, off)
        plain_hull = cases.hull_bound(case, cost, off, False) if case.definitions else hull
        assert bound <= plain_hull or bound == close(plain_hull)
        assert bound >= hull or bound == close(hull) or np.isinf(case.upper).any()


@pytest.mark.parametrize("seed", range(8, 12))
@pytest.mark.parametrize("kind", cases.KINDS)
def test_no_cut_removes_a_feasible_point(kind, seed):
    rng, case, cost = draw(kind, seed)
    model = cases.as_model(rng, case, cost)
    name, separation = NAMES[1 + seed % 2], ["lp", "subgradient"][seed % 4 == 3]
    m = transformed(model, name, domain=[model.domain], cuts="none", separation=separation)
    compiled = compile_model(m)
    loop, columns = CutLoop(compiled.program, compiled.pool()), columns_of(compiled, m)
    for _ in range(3):
        loop.step(1e-8)
    cuts = np.pad(loop.cuts.matrix.toarray(), [(0, 0), (0, 1)])[:, columns]
    for cut, upper in zip(cuts, loop.cuts.upper, strict=True):
        for k in m.d:
            highest = cases.best_in(case, k, cut, side=np.isinf(case.upper).any())[0]
            assert highest <= upper + 1e-7 * abs(cut).max()


@pytest.mark.parametrize("seed", [0, 8, 9, 10])
@pytest.mark.parametrize("kind", cases.KINDS)
def test_rows_and_cuts_hold_at_any_scale(kind, seed):
    """No solver copes with such units, so the model is taken back to the case's own."""
    rng, case, cost = draw(kind, seed)
    scales = 10.0 ** rng.integers(-6, 7, case.size)
    for a, _, _ in case.one_hot:
        scales[a != 0] = 1
    model = cases.as_model(rng, case, cost, scales)
    m = transformed(model, "gdp.ideal_nonextended", domain=[model.domain], cuts="none")
    compiled = compile_model(m)
    program, pool, columns = compiled.program, compiled.pool(), columns_of(compiled, m)
    units = np.append(scales, np.ones(len(m.d)))[np.argsort(columns)]
    assert (columns >= 0).all()

    def in_case_units(matrix, lower, upper):
        matrix = matrix.toarray() * units
        size = np.maximum(abs(matrix).max(axis=1), 1e-300)
        size[size == 1e-300] = 1
        return list(zip(matrix / size[:, None], lower / size, upper / size, strict=True))

    rows = in_case_units(program.matrix, program.row_lower, program.row_upper)
    lower, upper = program.lower / units, program.upper / units
    for _ in range(200):
        bound, point = cases.maximise(program.cost * units, rows, lower, upper)
        cuts = () if point is None else pool.separate(point * units, 1e-6)
        if not len(cuts):
            break
        rows += in_case_units(cuts.matrix, cuts.upper - np.inf, cuts.upper)
    assert bound <= cases.hull_bound(case, cost, with_definitions=False) + 1e-3
    for k in m.d:
        lower[columns[case.size :]] = np.eye(len(m.d))[k]
        found = cases.maximise(program.cost * units, rows, lower, upper)[0]
        assert found == close(cases.best_in(case, k, cost)[0])


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
@pytest.mark.parametrize("kind", ["max2", "max"])
def test_chains_of_unequal_length_are_looked_through(kind, seed):
    test_functions_are_recognised_however_typed(kind, ["defined"], seed)


@pytest.mark.parametrize("features", [[], ["one_hot"], ["y_missing"], ["defined"]], ids=str)
@pytest.mark.parametrize("kind", cases.FUNCTIONS)
def test_functions_are_recognised_however_typed(kind, features, seed=0):
    rng, case, cost = draw(kind, seed, features=features)
    if "y_missing" in features:
        case.side = []  # or they would narrow y
    m = transformed(cases.as_model(rng, case, cost), "gdp.ideal_nonextended")
    (entry,) = pyomo_nn.report(m)
    varies = any(a[:-1].any() for rows in case.disjuncts for a, _, _ in rows)
    if varies and len(m.d) - len(entry.pruned) > 1:
        assert entry.recognised.endswith(("over a box", "over simplices"))
    assert pyomo_nn.relaxation_bound(m) == close(cases.hull_bound(case, cost))
