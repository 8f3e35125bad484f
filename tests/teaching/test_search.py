"""The search that `plots.search_tree` draws, against enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from scipy.optimize import linprog

from pyomo_nn import plots
from pyomo_nn.comparison.methods import Method
from pyomo_nn.teaching import search
from pyomo_nn.teaching.search import BranchAndBound
from tests.teaching import course

LEAST, MOST, FIXED, FUEL = np.array([(20, 50, 90, 3), (15, 40, 60, 4), (10, 30, 30, 6)]).T.tolist()


def boilers(demand=72, sense=pyo.minimize):
    m, units = pyo.ConcreteModel(), range(3)
    m.steam, m.cost = pyo.Var(units, bounds=(0, 100)), pyo.Var(units, bounds=(0, 400))
    m.on, m.off = Disjunct(units), Disjunct(units)
    for b in units:
        m.on[b].load = pyo.Constraint(expr=(LEAST[b], m.steam[b], MOST[b]))
        m.on[b].bill = pyo.Constraint(expr=m.cost[b] == FIXED[b] + FUEL[b] * m.steam[b])
        m.off[b].idle = pyo.Constraint(expr=m.steam[b] + m.cost[b] == 0)
    m.boiler = Disjunction(units, rule=lambda m, b: [m.on[b], m.off[b]])
    m.demand = pyo.Constraint(expr=sum(m.steam.values()) >= demand)
    m.total = pyo.Objective(expr=int(sense) * sum(m.cost.values()), sense=sense)
    return m


def hull_bound(ranges):
    """The hull by hand, over (steam, on), with each `on` in its range."""
    eye = np.eye(3)
    rows = np.block([[eye, -eye * MOST], [-eye, eye * LEAST], [-np.ones((1, 3)), np.zeros((1, 3))]])
    done = linprog(FUEL + FIXED, rows, [0] * 6 + [-72], bounds=[(0, None)] * 3 + list(ranges))
    return done.fun if done.success else math.inf


def paths(node, above=()):
    yield node, above
    for child in node.children:
        yield from paths(child, (*above, child.label))


def optimum(model, name):
    (best,) = (
        n for n in BranchAndBound(model, Method(name), 99).nodes if n.state == search.OPTIMAL
    )
    return best.bound


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull", "gdp.ideal_nonextended"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_each_node_has_its_bound_and_the_best_leaf_is_the_optimum(name, sense):
    best = min(map(hull_bound, itertools.product([(0, 0), (1, 1)], repeat=3)))
    nodes = BranchAndBound(boilers(sense=sense), Method(name), 40).nodes
    assert len(nodes) == (15 if name == "gdp.bigm" else 5)
    assert [int(sense) * n.bound for n in nodes if n.state == search.OPTIMAL] == pytest.approx(
        [best]
    )
    for node, path in paths(nodes[0]):
        hull = hull_bound((int(f"on[{b}]" in path), int(f"off[{b}]" not in path)) for b in range(3))
        bound = int(sense) * node.bound
        assert bound == pytest.approx(hull) or (name == "gdp.bigm" and bound < hull)
        assert (node.state == search.INFEASIBLE) == (bound == math.inf)
        assert node.children or bound >= best - 1e-6


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_logic_nesting_inclusive_choices_and_integers(name):
    m = boilers()
    m.rule = pyo.LogicalConstraint(expr=pyo.atmost(1, m.on[0].indicator_var, m.on[1].indicator_var))
    assert optimum(m, name) == pytest.approx(hull_bound([(1, 1), (0, 0), (1, 1)]))
    m = course.nested()
    m.goal = pyo.Objective(expr=m.cost + 7 * (60 - m.q))
    assert optimum(m, name) == pytest.approx(400 - 7 * 40)
    m = course.inclusive()
    m.y.domain, m.limit = pyo.Integers, pyo.Constraint(expr=m.x + 2 * m.y <= 9.5)
    m.goal = pyo.Objective(expr=m.y - 0.1 * m.x, sense=pyo.maximize)
    assert optimum(m, "gdp.bigm") == pytest.approx(3 - 0.3)


def test_curved_disjuncts():
    m = course.circles()
    m.goal = pyo.Objective(expr=(m.x[1] - 5) ** 2 + (m.x[2] - 4) ** 2)
    assert optimum(m, "gdp.bigm") == pytest.approx(4, abs=1e-3)


def test_the_picture():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    m = boilers()
    ax = plots.search_tree(m, max_nodes=12)
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.texts]
    assert texts[:2] == ["gdp.bigm\n11 nodes, unfinished", "gdp.hull\n5 nodes"]
    assert "root\n361" in texts and m.boiler.active
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts[2:]]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert plots.search_tree(boilers(500), "gdp.hull").texts[1].get_text() == "root\n—"
    pyplot.close("all")
    with pytest.raises(GDP_Error, match="untransformed"):
        plots.search_tree(pyo.TransformationFactory("gdp.bigm").create_using(m))
    m.spare = pyo.Var()
    m.total.expr += m.spare
    with pytest.raises(ValueError, match="unbounded"):
        plots.search_tree(m)
    with pytest.raises(ValueError, match="one active Objective"):
        plots.search_tree(course.job_shop())
