"""The closed forms against enumeration and against the general LP separator."""

import itertools

import numpy as np
import pytest

from pyomo_nn.formulations.formulate import analyse, starting_rows
from pyomo_nn.formulations.ideal import IdealFamily
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.formulations.sharp_maximum import SharpFamily
from pyomo_nn.formulations.transportation import TransportationProblem
from pyomo_nn.programs.cuts import Member
from tests.transformations import cases


def as_rows(rows, size):
    matrix = np.array([a for a, _, _ in rows]).reshape(-1, size)
    return Rows(matrix, *np.array([ends for _, *ends in rows], float).reshape(-1, 2).T)


def draw(kind, features, seed, scaled=False):
    """A case that keeps a choice, its analysis, and the units of its (x, z) there."""
    rng = np.random.default_rng([cases.KINDS.index(kind), seed])
    while True:
        case = cases.random_case(rng, kind, features)
        scales = 10.0 ** (rng.integers(-6, 7, case.size) * scaled)
        simplices = tuple(np.flatnonzero(a) for a, _, _ in case.one_hot)
        for group in simplices:
            scales[group] = 1
        domain = Domain(case.lower * scales, case.upper * scales, simplices, Rows.none(case.size))
        disjuncts = [[(a / scales, *ends) for a, *ends in rows] for rows in case.disjuncts]
        disjuncts = tuple(as_rows(rows, case.size) for rows in disjuncts)
        analysis = analyse(LinearDisjunction(domain, disjuncts), [case.size - 1])
        if len(analysis.kept) == len(disjuncts) and analysis.function is not None:
            return rng, case, analysis, np.append(scales, np.ones(len(disjuncts)))


def closed_form(analysis):
    function = analysis.function
    return function.family() if isinstance(function, Relu) else SharpFamily(function)


def separator(family, width):
    return family.separator([Member(family, np.arange(width), 0)], np.zeros(width), np.ones(width))


def relaxed_points(rng, case, analysis, units, count):
    """Points of the big-M relaxation in the case's own units, deep inside and near its edge."""
    n, d = case.size, len(case.disjuncts)
    vectors = [vector * np.append(units, 1) for vector, _ in starting_rows(analysis)]
    vectors = [vector / abs(vector).max() for vector in vectors]
    rows = [(vector[:-1], -np.inf, -vector[-1]) for vector in vectors]
    rows += [(np.append(a, np.zeros(d)), 1, 1) for a, _, _ in case.one_hot]
    rows.append((np.repeat([0.0, 1.0], [n, d]), 1, 1))
    lower, upper = np.append(case.lower, np.zeros(d)), np.append(case.upper, np.ones(d))
    costs = rng.normal(size=(8, n + d))
    corners = np.array([cases.maximise(cost, rows, lower, upper)[1] for cost in costs])
    return rng.dirichlet(np.full(len(corners), 0.15), count) @ corners


FEATURES = [[], ["fixed"], ["one_hot"], ["f_binding"], ["wide"]]


@pytest.mark.parametrize("features", FEATURES, ids=str)
@pytest.mark.parametrize("kind", cases.FUNCTIONS)
def test_each_closed_form_agrees_with_the_lp_separator(kind, features, seed=0):
    """Both find a cut, or neither does, at scales from 1e-6 to 1e6."""
    rng, case, analysis, units = draw(kind, features, seed, scaled=True)
    function = analysis.function
    if isinstance(function, Relu):
        assert analysis.exact
        general = IdealFamily(analysis.disjunction)
    else:
        general = IdealFamily(function.without_regions())
    quick, slow = (separator(family, len(units)) for family in (closed_form(analysis), general))
    for point in relaxed_points(rng, case, analysis, units, 12) * units:
        if len(quick.separate(point, 1e-4)):
            assert len(slow.separate(point, 1e-8))
        if len(slow.separate(point, 1e-4)):
            assert len(quick.separate(point, 1e-8))


@pytest.mark.parametrize("features", FEATURES, ids=str)
@pytest.mark.parametrize("kind", cases.FUNCTIONS)
def test_the_separator_finds_the_most_violated_of_the_family(kind, features, seed=0):
    rng, case, analysis, units = draw(kind, features, seed)
    family = closed_form(analysis)
    if family.needs_lp:
        return
    everything = family.inequalities()
    for point in relaxed_points(rng, case, analysis, units, 12):
        cuts = separator(family, len(units)).separate(point, 1e-9)
        most = (everything @ np.append(point, 1)).max(initial=0)
        assert (cuts.matrix @ point - cuts.upper).max(initial=0) == pytest.approx(most, abs=1e-7)
    for vector in everything[rng.choice(len(everything), 4)]:
        for k in range(len(case.disjuncts)):
            assert cases.best_in(case, k, vector[:-1])[0] + vector[-1] <= 1e-7


@pytest.mark.parametrize("slope", [0, 0.2])
def test_the_relu_and_leaky_relu_families_are_the_papers(slope):
    w, b = np.array([2.0, -1.0, 0.5]), 0.25
    lower, upper = np.array([-1.0, -2.0, 0.0]), np.array([1.0, 3.0, 2.0])
    f, y = np.append(w, 0), np.eye(4)[3]
    off = as_rows([(y - slope * f, slope * b, slope * b), (f, -np.inf, -b)], 4)
    on = as_rows([(y - f, b, b), (f, -b, np.inf)], 4)
    box = Domain.box(np.append(lower, -9), np.append(upper, 9))
    family = closed_form(analyse(LinearDisjunction(box, (off, on)), [3])).inequalities()

    least, most = np.where(w > 0, lower, upper), np.where(w > 0, upper, lower)
    x, z = np.array([0.3, -0.7, 1.9]), 0.4
    stated = []
    for inside in map(np.array, itertools.product([0, 1], repeat=3)):
        outside = 1 - inside
        active = (w * inside) @ (x - least * (1 - z)) + (b + (w * outside) @ most) * z
        inactive = (w * outside) @ (x - most * z) + (b + (w * inside) @ least) * (1 - z)
        stated.append(active + slope * inactive)
    ours = -(family @ [*x, 0, 1 - z, z, 1]) / family[:, 3]
    assert sorted(ours) == pytest.approx(sorted(stated))


@pytest.mark.parametrize(("pieces", "members"), [(2, 5), (4, 2), (3, 4)])
def test_transport_prices_attain_the_value_of_the_flow(pieces, members):
    rng = np.random.default_rng(pieces)
    weights = rng.normal(size=(pieces, members))
    x, z = rng.dirichlet(np.ones(members)), rng.dirichlet(np.ones(pieces))
    sums = np.vstack([np.tile(np.eye(members), pieces), np.repeat(np.eye(pieces), members, axis=1)])
    rows = [(row, total, total) for row, total in zip(sums, [*x, *z], strict=True)]
    prices = TransportationProblem(weights).prices(x, z)
    value = prices @ x + z @ (weights - prices).max(axis=1)
    assert value == pytest.approx(cases.maximise(weights.ravel(), rows, 0, 1)[0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", range(4))
def test_a_region_gives_the_maximum_of_an_lp(count, seed):
    rng = np.random.default_rng([count, seed])
    lower, upper = -rng.random(4), rng.random(4)
    sides = [(-0.1, np.inf), (-np.inf, 0.1), (0, 0), (-0.1, 0.2)]
    rows = [(rng.integers(-2, 3, 4) * 1.0, *sides[rng.integers(4)]) for _ in range(count)]
    region, directions = Region(Domain.box(lower, upper), as_rows(rows, 4)), rng.normal(size=(3, 4))
    expected = [cases.maximise(direction, rows, lower, upper)[0] for direction in directions]
    assert not region.is_empty()
    assert region.maximum(directions) == pytest.approx(expected, abs=1e-9)


def test_a_row_that_substitution_leaves_as_rounding_prunes_no_piece():
    """y = f, scaled by 0.1, becomes 0 = 1e-17 once f stands for y."""
    rng = np.random.default_rng(0)
    unit = np.eye(4)
    for offsets in rng.uniform(-0.3, 0.3, (20, 3)):
        disjuncts = []
        for k in range(3):
            rows = [(0.7 * (unit[3] - unit[k]), 0.7 * offsets[k], 0.7 * offsets[k])]
            rows += [(unit[3] - unit[j], offsets[j], np.inf) for j in range(3) if j != k]
            disjuncts.append(as_rows(rows, 4))
        box = Domain.box(np.array([-1.0, -1, -1, -2]), np.array([1.0, 1, 1, 2]))
        analysis = analyse(LinearDisjunction(box, tuple(disjuncts)))
        assert (analysis.kept, analysis.description) == ([0, 1, 2], "maximum of 3 over a box")


def test_simplices_of_two_need_no_transportation_lp():
    rng = np.random.default_rng(0)
    groups = (np.array([0, 1]), np.array([2, 3]))
    domain = Domain(np.array([0, 0, 0, 0, -9.0]), np.array([1, 1, 1, 1, 9.0]), groups, Rows.none(5))
    slopes = np.column_stack([rng.normal(size=(3, 4)), np.zeros(3)])
    family = SharpFamily(Maximum(domain, 4, 1.0, slopes, np.zeros(3)))
    assert not family.needs_lp
    for _ in range(5):
        x, z = rng.dirichlet([1, 1], 2).ravel(), rng.dirichlet([1, 1, 1])
        flows = 0
        for group in groups:
            prices = TransportationProblem(slopes[:, group]).prices(x[group], z)
            flows += prices @ x[group] + z @ (slopes[:, group] - prices).max(axis=1)
        point = np.array([*x, 9, *z])
        cuts = separator(family, 8).separate(point, 1e-9)
        assert cuts.matrix @ point - cuts.upper == pytest.approx([9 - flows])
