"""What `plots.relaxations` and `plots.network_hull` draw, against answers found without them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.basic_step import apply_basic_step
from scipy.spatial import ConvexHull

from pyomo_nn import Network, load, plots
from pyomo_nn.network.as_relus import as_relus
from pyomo_nn.plots.regions.linear_pieces import linear_pieces

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")
Path = pytest.importorskip("matplotlib.path").Path

FIRST, SECOND, TRUE = "#D55E00", "#0072B2", "0.15"
CENTRES = np.array([(0, 0), (4, 1), (2, 4)])
ANGLES = np.linspace(0, 2 * np.pi, 90)
AROUND = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
UNITS = [(1e-6, 0), (1, 1e4)]


@pytest.fixture(autouse=True)
def closes():
    yield
    pyplot.close("all")


def lines(ax, colour, marks=False):
    own = [
        n for n in ax.lines if n.get_color() == colour and (n.get_linestyle() == "None") == marks
    ]
    return [np.transpose(n.get_data_3d() if ax.name == "3d" else n.get_data()) for n in own]


def corners(ax, colour):
    return set(map(tuple, np.vstack(lines(ax, colour)).round(6).tolist()))


def reach(points):
    return (np.vstack(points) @ AROUND.T).max(axis=0)


def covers(loops, points):
    return sum(Path(loop).contains_points(points) for loop in loops) % 2 == 1


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def names(ax):
    return sorted(text.get_text().replace("\n", " ") for text in ax.texts if text.get_text())


def plane(low, high, unit=1, offset=0):
    """A model, and its two variables in tidy units."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(bounds=(offset + unit * low, offset + unit * high)) for _ in range(2))
    return m, (m.x - offset) / unit, (m.y - offset) / unit


def circles(unit=1, offset=0):
    m, x, y = plane(-2, 7, unit, offset)
    m.site = Disjunct(range(3))
    for k, (a, b) in enumerate(CENTRES.tolist()):
        m.site[k].near = pyo.Constraint(expr=(x - a) ** 2 + (y - b) ** 2 <= 1)
    m.choice = Disjunction(expr=list(m.site.values()))
    m.distance = pyo.Objective(expr=(x - 5) ** 2 + (y - 5) ** 2)
    return m


def boxes():
    m, x, y = plane(0, 10)
    m.A, m.B = Disjunct([1, 2]), Disjunct([1, 2])
    ends = [(0, 4, 0, 4), (6, 10, 5, 9), (2, 8, 1, 3), (3, 7, 6, 10)]
    for disjunct, (a, b, c, d) in zip([*m.A.values(), *m.B.values()], ends, strict=True):
        disjunct.x = pyo.Constraint(expr=(a, x, b))
        disjunct.y = pyo.Constraint(expr=(c, y, d))
    m.a, m.b = Disjunction(expr=list(m.A.values())), Disjunction(expr=list(m.B.values()))
    m.profit = pyo.Objective(expr=2 * m.x - m.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("unit, offset", UNITS)
def test_the_hull_of_three_circles_and_its_optimum(unit, offset):
    m = circles(unit, offset)
    ax = plots.relaxations(m.choice, "gdp.cayley", objective=True)
    hull = (np.vstack(lines(ax, FIRST)) - offset) / unit
    assert reach(hull) == pytest.approx(reach(CENTRES) + 1, abs=0.01)
    for centre, loop in zip(CENTRES, lines(ax, TRUE), strict=True):
        assert np.hypot(*((loop - offset) / unit - centre).T) == pytest.approx(1, abs=0.005)
    bound, optimum = (float(text.split()[-1]) for text in legend(ax)[2:4])
    assert legend(ax)[4:] == ["as good as the optimum", "better objective"]
    assert bound == pytest.approx((11 / 13**0.5 - 1) ** 2, abs=0.002)
    assert optimum == pytest.approx((10**0.5 - 1) ** 2, abs=0.001)
    star = (lines(ax, TRUE, marks=True)[0][0] - offset) / unit
    assert star == pytest.approx([2 + 3 / 10**0.5, 4 + 1 / 10**0.5], abs=0.005)
    assert names(ax) == ["site[0]", "site[1]", "site[2]"]


def test_big_m_of_three_circles_is_where_the_indicators_can_sum_to_one():
    m = circles()
    ax = plots.relaxations(m.choice, [("gdp.bigm", {"bigM": 20})])
    points = np.random.default_rng(0).uniform(-2, 7, (3000, 2))
    most = 1 - (((points[:, None] - CENTRES) ** 2).sum(axis=2) - 1) / 20
    margin = np.minimum(most.min(axis=1), most.clip(max=1).sum(axis=1) - 1)
    clear = abs(margin) > 0.01
    assert (covers(lines(ax, FIRST), points) == (margin > 0))[clear].all()
    assert 0.1 < (margin > 0).mean() < 0.9


def test_big_m_of_a_ring_keeps_a_hole():
    m, x, y = plane(-3, 5)
    r = x**2 + y**2
    m.choice = Disjunction(expr=[[r >= 2, r <= 4], [x >= 4]])
    m.BigM = pyo.Suffix()
    for row, big_m in zip(m.choice.disjuncts[0].constraint.values(), (2, 12), strict=True):
        m.BigM[row] = big_m
    ax = plots.relaxations(m.choice, "gdp.bigm")
    points = np.random.default_rng(0).uniform(-3, 5, (3000, 2))
    r = (points**2).sum(axis=1)
    # The ring's indicator is at most the first, and at least the second.
    margin = np.minimum(r / 2, 1 - (r - 4) / 12).clip(max=1) - ((4 - points[:, 0]) / 7).clip(min=0)
    assert (covers(lines(ax, FIRST), points) == (margin >= 0))[abs(margin) > 0.02].all()
    assert not covers(lines(ax, FIRST), [(0, 0)])
    truth = (abs(r - 3) <= 1) | (points[:, 0] >= 4)
    assert (covers(lines(ax, TRUE), points) == truth)[abs(abs(r - 3) - 1) > 0.05].all()


def test_the_hull_of_a_log_yield_is_its_cone():
    m, unit = pyo.ConcreteModel(), 1e6
    m.made, m.feed = pyo.Var(bounds=(0, 3 / unit)), pyo.Var(bounds=(0, 8 * unit))
    on = [m.made == pyo.log(1 + m.feed / unit) / unit, m.feed >= 2 * unit]
    m.unit = Disjunction(expr=[on, [m.feed == 0, m.made == 0]])
    ax = plots.relaxations(m.unit, "gdp.hull")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("feed", "made")
    (loop,) = (each / (unit, 1 / unit) for each in lines(ax, FIRST))
    feed = np.linspace(2, 8, 500)
    known = np.vstack([np.column_stack([feed, np.log1p(feed)]), (0, 0)])
    assert reach(loop) == pytest.approx(reach(known), abs=0.01)
    x, y = loop.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(
        ConvexHull(known).volume, rel=0.01
    )
    curve, origin = (each / (unit, 1 / unit) for each in lines(ax, TRUE))
    assert curve[:, 1] == pytest.approx(np.log1p(curve[:, 0]), abs=1e-4)
    assert origin == pytest.approx(np.zeros((1, 2)), abs=1e-6)


def test_a_default_that_pyomo_cannot_write_gives_way_to_ours():
    m, x, y = plane(0, 4)
    m.choice = Disjunction(expr=[[y <= pyo.log(x), x >= 1.5], [x <= 0.5, y >= 3]])
    ax = plots.relaxations(m.choice)
    assert legend(ax)[0] == "gdp.tight_bigm"
    known = [(1.5, 0), (4, 0), (4, np.log(4)), (0, 3), (0, 4), (0.5, 4)]
    assert reach(lines(ax, SECOND)) == pytest.approx(reach(known), abs=0.01)


def test_a_basic_step_has_a_before_and_an_after():
    m = boxes()
    before = plots.relaxations([m.a, m.b], "gdp.hull", objective=True)
    points = np.random.default_rng(0).uniform(0, 10, (2000, 2))
    a = [(0, 0), (4, 0), (10, 5), (10, 9), (6, 9), (0, 4)]
    b = [(2, 1), (8, 1), (8, 3), (7, 10), (3, 10), (2, 3)]
    assert (covers(lines(before, FIRST), points) == covers([a], points) & covers([b], points)).all()
    m.step = apply_basic_step([m.a, m.b])
    after = plots.relaxations(m, "gdp.hull", objective=True)
    assert corners(after, FIRST) == {(2, 1), (4, 1), (7, 6), (7, 9), (6, 9), (2, 3)}
    assert names(before) == names(after) == ["A[1] ∧ B[1]", "A[2] ∧ B[2]"]
    assert {"gdp.hull: bound 12.62", "the feasible set", "optimum 8"} <= set(legend(before))
    assert "gdp.hull: bound 8" in legend(after)
    arrow = after.texts[0]
    assert np.sign(np.subtract(arrow.xy, arrow.xyann)).tolist() == [1, -1]
    assert m.step.disjunction.active


def test_a_model_brings_its_constraints_and_logic_and_a_list_does_not():
    m = boxes()
    m.limit = pyo.Constraint(expr=m.y <= 8)
    m.rule = pyo.LogicalConstraint(expr=m.A[1].indicator_var.implies(m.B[2].indicator_var))
    assert corners(plots.relaxations(m), TRUE) == {(6, 6), (7, 6), (7, 8), (6, 8)}
    assert len(names(plots.relaxations([m.a, m.b]))) == 2
    assert max(y for _, y in corners(plots.relaxations([m.a, m.b, m.limit]), FIRST)) == 8
    assert names(plots.relaxations([m.a, m.rule])) == ["A[1] ∧ B[2]", "A[2]", "A[2] ∧ B[2]"]


def test_a_nested_disjunction():
    m, x, y = plane(0, 4)
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row, m.high.row = pyo.Constraint(expr=y <= 1), pyo.Constraint(expr=y >= 3 + x)
    m.low.side = Disjunction(expr=[[x <= 1], [x >= 3]])
    m.choice = Disjunction(expr=[m.low, m.high])
    ax = plots.relaxations(m.choice, "gdp.hull", variables=[m.x, m.y])
    assert corners(ax, FIRST) == {(0, 0), (4, 0), (4, 1), (1, 4), (0, 4)}
    assert names(ax) == ["high", "low ∧ low.side[0]", "low ∧ low.side[1]"]
    assert names(plots.relaxations(m.low.side, variables=[m.x, m.low.side.disjuncts[0]]))


def test_a_variable_against_its_indicator_shows_the_gap_of_plain_big_m():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(bounds=(0, 100))
    m.unit = Disjunction(expr=[[m.q >= 20, m.q <= 40], [m.q == 0]])
    ax = plots.relaxations(m.unit)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("indicator of unit[0]", "q")
    assert corners(ax, SECOND) == {(0, 0), (1, 20), (1, 40)}
    assert corners(ax, FIRST) == corners(ax, SECOND) | {(0.625, 62.5)}
    ax = plots.relaxations(m.unit, "gdp.hull", variables=[m.q, m.unit.disjuncts[1].indicator_var])
    assert corners(ax, FIRST) == {(0, 1), (20, 0), (40, 0)}


def test_the_defined_variable_is_vertical_and_twins_are_named():
    m = pyo.ConcreteModel()
    m.cost, m.q = pyo.Var(bounds=(0, 400)), pyo.Var(bounds=(0, 60))
    m.unit = Disjunction(expr=[[m.cost == 50 + 5 * m.q, m.q <= 40], [m.q == 0, m.cost == 0]])
    ax = plots.relaxations(m.unit, ["gdp.bigm", "gdp.hull", "gdp.cayley"])
    assert ax.get_ylabel() == "cost"
    assert legend(ax)[:3] == ["gdp.bigm", "gdp.hull", "gdp.cayley (coincides with gdp.hull)"]


def test_solid_disjuncts_lie_beneath_the_relaxations():
    m = pyo.ConcreteModel()
    m.x, m.length = pyo.Var([1, 2], bounds=(0, 8)), pyo.Var(bounds=(0, 12))
    m.apart = Disjunction(
        expr=[[m.x[i] + 4 <= m.x[j], m.x[j] + 4 <= m.length] for i, j in ((1, 2), (2, 1))]
    )
    ax = plots.relaxations(m.apart)
    big_m, hull, *disjuncts = (each.get_zorder() for each in ax.collections)
    assert len(disjuncts) == 2 and max(disjuncts) < min(big_m, hull)


def test_bad_input_is_named():
    m, other = boxes(), boxes()
    m.elsewhere = pyo.Var(bounds=(0, 1))
    with pytest.raises(TypeError, match="a list of them or a model"):
        plots.relaxations(m.x)
    with pytest.raises(GDP_Error, match="the same one"):
        plots.relaxations([m.a, other.b])
    with pytest.raises(ValueError, match="'x' is not one variable"):
        plots.relaxations(m.a, variables=[other.x, m.y])
    with pytest.raises(ValueError, match="objective has 'elsewhere'"):
        plots.relaxations(m.a, objective=m.elsewhere)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    with pytest.raises(GDP_Error, match="before any transformation"):
        plots.relaxations(m)


def random_network(inputs, unit=1):
    rng = np.random.default_rng(3)
    first = rng.normal(size=(5, inputs)) / unit, rng.normal(size=5) / 2, "relu"
    second = rng.normal(size=(4, 5)), rng.normal(size=4) / 2, "leaky_relu"
    return Network.from_layers([first, second, (rng.normal(size=(2, 4)) * unit, None, None)])


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_network_lies_in_its_hull_and_that_in_its_neurons_hulls(unit):
    net = random_network(2, unit)
    ax = plots.network_hull(net, [-2 * unit, unit / 2], [2 * unit, unit / 2], output=1)
    x = np.linspace(-2, 2, 4001)
    graph = np.column_stack([x, net(unit * np.column_stack([x, 0 * x + 0.5]))[:, 1] / unit])
    drawn, whole, composed = (lines(ax, colour)[0] / unit for colour in (TRUE, SECOND, FIRST))
    assert np.interp(x, *drawn.T) == pytest.approx(graph[:, 1], abs=1e-9)
    assert reach(whole) == pytest.approx(reach(graph), abs=0.005)
    gaps = reach(composed) - reach(whole)
    assert gaps.min() > -1e-6 and gaps.max() > 0.01


def test_one_neuron_is_its_own_hull():
    ax = plots.network_hull(Network.from_layers([([[1, 1]], [-1.5], "relu")]), 0, 1)
    hull = {(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0.5, 0), (0.5, 1, 0), (1, 1, 0.5)}
    assert corners(ax, FIRST) == corners(ax, SECOND) == hull
    with pytest.raises(ValueError, match="one or two inputs must vary, not 3"):
        plots.network_hull(random_network(3), 0, 1)


def test_the_axes_carry_the_networks_names():
    net = load(random_network(2), input_names=["feed", "heat"], output_names=["gas", "oil"])
    ax = plots.network_hull(net, [1, 0], [1, 2], output=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("heat", "oil")


@pytest.mark.parametrize("plot", [plots.network, plots.network_hull])
def test_a_tree_is_refused_in_one_line(plot):
    tree = pytest.importorskip("sklearn.tree").DecisionTreeRegressor().fit([[0], [1]], [0, 1])
    with pytest.raises(ValueError, match=rf"\Aplots.{plot.__name__} takes only .*tree.*\Z"):
        plot(load(tree), 0, 1)


def test_the_pieces_tile_the_box_and_the_network_is_affine_on_each():
    net = random_network(2)
    pieces = linear_pieces(as_relus(net), np.array([-2.0, -1]), np.array([2.0, 3]))
    assert sum(ConvexHull(piece).volume for piece in pieces) == pytest.approx(16)
    assert len(pieces) > 10
    for piece in pieces:
        assert net(piece.mean(axis=0)) == pytest.approx(net(piece).mean(axis=0))
