import subprocess
import sys
from math import inf

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from pyomo_nn import Network, plots
from pyomo_nn.network.graph import add_layer, new_graph
from pyomo_nn.network.layers import Affine, Maximum

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def draws_and_closes():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def corners(ax, colour):
    lines = [line for line in ax.lines if line.get_color() == colour]
    ends = [np.transpose(n.get_data_3d() if ax.name == "3d" else n.get_data()) for n in lines]
    return set(map(tuple, np.vstack(ends).round(6).tolist()))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_big_m_has_two_corners_that_the_hull_lacks(relu):
    ax = plots.relaxations(relu.choice, ["gdp.tight_bigm", "gdp.ideal_nonextended"])
    hull = {(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0.5, 0), (0.5, 1, 0), (1, 1, 0.5)}
    assert corners(ax, "#0072B2") == hull
    assert corners(ax, "#D55E00") == hull | {(1, 0, 0.25), (0, 1, 0.25)}
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("x[1]", "x[2]", "y")
    assert legend(ax) == ["gdp.tight_bigm", "gdp.ideal_nonextended", "the disjunction"]


def test_a_slice_of_the_cayley_embedding_is_a_minkowski_sum(valley):
    ax = plots.relaxations(valley.choice, {"mine": "gdp.cayley"}, z=(0, 0.5, 0.5))
    assert corners(ax, "#D55E00") == {(1.5, 0), (2, 0), (2, 0.5), (2.5, 0.5)}
    assert ax.get_title() == "slice at z = (0, 0.5, 0.5)"


def test_a_projection_onto_the_callers_axes(relu):
    _, ax = pyplot.subplots()
    assert plots.relaxations(relu.choice, "gdp.hull", variables=[relu.x[2], relu.y], ax=ax) is ax
    assert corners(ax, "#D55E00") == {(0, 0), (1, 0), (1, 0.5)}
    with pytest.raises(ValueError, match="projection='3d'"):
        plots.relaxations(relu.choice, ax=ax)
    with pytest.raises(ValueError, match="two or three"):
        plots.relaxations(relu.choice, variables=[relu.y])
    with pytest.raises(ValueError, match="sum to 1"):
        plots.relaxations(relu.choice, z=(0.5, 0.6))


def test_the_bound_falls_to_the_optimum(relu):
    model = pyo.TransformationFactory("gdp.sharp").create_using(relu, cuts="none")
    bounds = plots.bound_by_round(model, optimum=0).lines[0].get_ydata()
    assert (bounds[0], bounds[-1]) == pytest.approx((0.25, 0))


def test_neurons_show_their_bounds_and_states():
    net = Network.from_layers([([[1], [1], [1]], [-3, 0, 3], "relu"), ([[1, 0, 1]], [0], None)])
    ax = plots.network(net, -1, 1)
    states = {key.get_facecolor(): key.get_label() for key in ax.get_legend().legend_handles}
    assert [(t.get_text(), states[t.get_bbox_patch().get_facecolor()]) for t in ax.texts] == [
        ("[-1, 1]", "linear"),
        ("[-4, -2]", "always off"),
        ("[-1, 1]", "unstable"),
        ("[2, 4]", "always on"),
        ("[2, 4]", "linear"),
    ]
    assert (
        "1 of 3 shown" in plots.network(net, -1, 1, max_neurons=1).get_xticklabels()[1].get_text()
    )
    with pytest.raises(ValueError, match="lower ≤ upper"):
        plots.network(net, 1, -1)


def test_a_maximum_with_a_skip_connection():
    graph = new_graph(3)
    add_layer(graph, "pool", Maximum(np.array([[0, 1], [1, 2]])), "input")
    add_layer(graph, "sum", Affine(csr_array([[1.0, 0, 0, 0, 1]]), np.zeros(1)), "pool", "input")
    ax = plots.network(Network(graph), [0, 0, 2], [1, 1, 3])
    assert "1 of 2 unstable" in ax.get_xticklabels()[1].get_text()
    assert [edge.tolist() for edge in ax.collections[-1].get_segments()] == [
        [[1, 0.5], [2, 0]],
        [[0, -1], [2, 0]],
    ]


def test_solved_over_time_counts_only_what_was_solved():
    ax = plots.solved_over_time({"_a$^$": [4, inf, 1], "b": [inf] * 3}, time_limit=10)
    assert ax.lines[0].get_xydata()[1:].tolist() == [[1, 1], [4, 2], [10, 2]]
    assert legend(ax) == [r" _a\$^\$ (2 of 3)", "b (0 of 3)"]


def test_no_plot_has_small_print(relu):
    transformed = pyo.TransformationFactory("gdp.bigm").create_using(relu)
    for ax in (
        plots.relaxations(relu.choice),
        plots.search_tree(relu),
        plots.bound_by_round(transformed),
        plots.solved_over_time({"a": [1, 2]}),
        plots.network(Network.from_layers([([[1]], [0], "relu")]), -1, 1),
        plots.network_hull(Network.from_layers([([[1]], [0], "relu")]), -1, 1),
    ):
        texts = [*ax.texts, *ax.get_legend().get_texts(), *ax.get_yticklabels(), ax.xaxis.label]
        assert min(text.get_size() for text in texts) >= 13


def test_without_matplotlib_the_extra_is_named():
    script = (
        "import sys, pyomo_nn; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None; pyomo_nn.plots.solved_over_time({'a': [1]})"
    )
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "pyomo-nn[plots]" in error.splitlines()[-1]
