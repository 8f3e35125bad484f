"""A network in any units has the optimum that it has in tidy ones, through Pyomo's own HiGHS."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse

from pyomo_nn import Network, NetworkBlock, maximum, relu
from pyomo_nn.network.bounds import Domain, compute_bounds
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Clip

NAMES = [
    "gdp.bigm",
    "gdp.hull",
    "gdp.tight_bigm",
    "gdp.sharp",
    "gdp.ideal_nonextended",
    "gdp.cayley",
]


def random_units(rng, size, low, high):
    """Offsets and scales."""
    scale = 10 ** rng.uniform(low, high, size)
    return scale * rng.choice([0, 1, -30, 1e4], size), scale


def restated(net, rng):
    """The same function in random units, and each node's: value = offset + scale · tidy value."""
    graph, units = new_graph(net.input_size), {INPUT: random_units(rng, net.input_size, -6, 9)}
    for name, layer, sources in net._steps():
        offset, scale = np.hstack([units[source] for source in sources])
        if isinstance(layer, Affine):
            # A maximum compares its entries, and a rectifier has its kink at zero.
            readers = [net._layer(reader) for reader in net.graph.successors(name)]
            shift, factor = random_units(rng, layer.size, -7, 8)
            if readers:
                shared = "max" in " ".join(net.graph)
                factor = np.full(layer.size, factor[0]) if shared else factor
                factor = factor ** rng.integers(2)
                shift = factor * 1e3 * all(isinstance(reader, Clip) for reader in readers)
                shift *= not shared
            weight = factor[:, None] * layer.weight.toarray() / scale
            layer = Affine(sparse.csr_array(weight), factor * layer.bias + shift - weight @ offset)
            offset, scale = shift, factor
        elif isinstance(layer, Clip):
            layer = Clip(offset + scale * layer.floor, offset + scale * layer.ceiling)
        units[name] = offset, scale
        add_layer(graph, name, layer, *sources)
    return Network(graph), units


def maximized(m, objective, name):
    m.goal = pyo.Objective(expr=objective, sense=pyo.maximize)
    pyo.TransformationFactory(name).apply_to(m)
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return m.goal()


def hinges(unit):
    """On [0, unit] its largest value is 1.6, at the right end."""
    first = np.array([[-2], [1], [-2], [-1]]) / unit, [2.4, -0.2, 1.2, 0.4], "relu"
    return Network.from_layers([first, ([[-0.5, 2, -1, 1]], [0.2], None)])


@pytest.mark.parametrize("seed", range(18))
def test_random_units(random_network, true_range, seed):
    rng, size = np.random.default_rng(seed), 1 + seed // 6
    net = random_network(["relu", "prelu", "clip", "max", "dag"][seed % 5], seed, size, width=3)
    raw, units = restated(net, rng)
    (offset, scale), (shift, factor) = units[INPUT], units[net._output]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=lambda _, j: (offset[j] - scale[j], offset[j] + scale[j]))
    m.nn = NetworkBlock(raw, m.x)
    # The solver's gap and its tolerance on costs are absolute, and the objective is the user's.
    weight = max(factor[0], 1)
    best = maximized(m, (m.nn.outputs[0] - shift[0]) / factor[0] * weight, NAMES[seed % 6]) / weight

    expected = true_range(net, -np.ones(size), np.ones(size), net._output, 0)[1]
    x = np.array([variable.value for variable in m.x.values()])
    tidy = net._values((x[None] - offset) / scale)
    assert [best, tidy[net._output][0, 0]] == pytest.approx([expected] * 2, abs=1e-4)
    for layer in m.nn.component_objects(pyo.Block, descend_into=False):
        for i, y in getattr(layer, "y", {}).items():
            origin, unit = (part[i] for part in units[layer.local_name])
            assert (y.value - origin) / unit == pytest.approx(
                tidy[layer.local_name][0, i], abs=1e-4
            )


@pytest.mark.parametrize("seed", range(2))
def test_linear_bounds_do_not_depend_on_units(random_network, kind, seed):
    net = random_network(kind, seed)
    raw, units = restated(net, np.random.default_rng(seed))
    offset, scale = units[INPUT]
    tidy = compute_bounds(net, Domain(-np.ones(3), np.ones(3)), "linear")
    for name, bounds in compute_bounds(
        raw, Domain(offset - scale, offset + scale), "linear"
    ).items():
        offset, scale = units[name]
        assert (bounds - offset) / scale == pytest.approx(np.array(tidy[name]), abs=1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_presolve_keeps_the_scaling_of_a_shared_input(name, unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, unit))
    m.first, m.second = NetworkBlock(hinges(unit), [m.x]), NetworkBlock(hinges(unit), [m.x])
    assert maximized(m, m.first.outputs[0] + m.second.outputs[0], name) == pytest.approx(3.2)


# gdp.hull would copy the input in its own units, with rows as small as the tolerance.
@pytest.mark.parametrize("name", [name for name in NAMES if name != "gdp.hull"])
def test_a_rescaled_block_in_a_disjunct_with_a_parameter(name):
    m = pyo.ConcreteModel()
    m.x, m.made = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-5, 5))
    m.unit = pyo.Param(mutable=True, initialize=1e-6)
    m.run, m.idle = Disjunct(), Disjunct()
    m.run.nn = NetworkBlock(hinges(1e-6), [m.unit * m.x])
    m.run.makes = pyo.Constraint(expr=m.made == m.run.nn.outputs[0])
    m.idle.makes = pyo.Constraint(expr=m.made == 0)
    m.choice = Disjunction(expr=[m.run, m.idle])
    assert maximized(m, m.made - 0.1 * m.x, name) == pytest.approx(1.5)


@pytest.mark.parametrize("name", NAMES)
def test_a_loose_bound_is_not_taken_for_a_unit(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e8))
    m.limit = pyo.Constraint(expr=m.x <= 4)
    m.tariff, m.excess = maximum(1, m.x, 3 * m.x - 6), relu(m.x - 3.5)
    assert maximized(m, m.tariff.outputs[0] - 9 * m.excess.outputs[0], name) == pytest.approx(4.5)


@pytest.mark.parametrize(("low", "width"), [(0, 0.01), (300, 0.05), (-500, 1000)])
def test_moderate_units_and_a_nearly_dead_neuron_are_left_alone(low, width):
    weights = np.array([[1], [1e-7]]) / width
    first = weights, -weights[:, 0] * (low + width / 2), "relu"
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(low, low + width))
    m.nn = NetworkBlock(Network.from_layers([first, ([[1, 1]], [0], None)]), [m.x])
    assert [y.local_name for y in m.nn.component_objects(pyo.Var)] == ["outputs", "y"]


def test_a_bound_of_1e20_is_missing():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e20))
    with pytest.raises(ValueError, match=r"x has no upper bound \(1e\+20 counts as infinite"):
        relu(m.x)
    m.x.fix(3)
    assert relu(m.x).outputs[0].bounds == (3, 3)


def test_a_small_input_fixed_outside_its_bounds_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e-6))
    m.x.fix(1.5e-6, skip_validation=True)
    with pytest.raises(ValueError, match="outside its bounds"):
        relu(m.x)
