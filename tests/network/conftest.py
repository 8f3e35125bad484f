import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_nn import Network
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier


def make_network(kind, seed=0, inputs=3, width=4):
    """A small random network with one kind of activation, or all of them on a DAG."""
    rng = np.random.default_rng(seed)
    graph = new_graph(inputs)

    def affine(size, *sources):
        reads = sum(graph.nodes[source]["layer"].size for source in sources)
        weight = rng.normal(size=(size, reads)) * (rng.random((size, reads)) < 0.85)
        layer = Affine(sparse.csr_array(weight), rng.normal(size=size))
        return add_layer(graph, f"affine{len(graph)}", layer, *sources)

    def activation(kind, source):
        size = graph.nodes[source]["layer"].size
        layer = {
            "relu": Rectifier(np.zeros(size)),
            "prelu": Rectifier(rng.choice([0.1, -1.0, -0.3, 1.0, 2.0, 0.0], size)),
            "clip": Clip(rng.uniform(-1, 0, size), rng.uniform(0, 1, size)),
            "max": Maximum(rng.integers(size, size=(size, 3))),
        }[kind]
        return add_layer(graph, f"{kind}{len(graph)}", layer, source)

    if kind == "dag":
        first = affine(width, INPUT)
        pooled = activation("max", activation("relu", first))
        leaky = activation("prelu", activation("max", affine(width, pooled, INPUT)))
        last = activation("clip", affine(width, leaky, first, leaky))
        affine(2, last, pooled)
    else:
        affine(2, activation(kind, affine(width, activation(kind, affine(width, INPUT)))))
    return Network(graph)


def exact_range(net, lower, upper, node, neuron, groups=()):
    """A neuron's least and greatest value, by a textbook MIP that shares no code with the block."""
    columns, rows, big = list(zip(lower, upper, np.zeros(len(lower)), strict=True)), [], 500.0
    rows += [([(j, 1) for j in group], 1, 1) for group in groups]

    def new(low=-big, high=big, binary=0):
        columns.append((low, high, binary))
        return len(columns) - 1

    def largest(pieces, sign=1):
        """The maximum (the minimum if sign is -1) of pieces (column, slope, constant)."""
        y, picks = new(), [new(0, 1, 1) for _ in pieces]
        rows.append(([(z, 1) for z in picks], 1, 1))
        for (x, slope, constant), z in zip(pieces, picks, strict=True):
            gap = [(y, sign), (x, -sign * slope)]
            rows.append((gap, sign * constant, np.inf))
            rows.append(([*gap, (z, big)], -np.inf, sign * constant + big))
        return y

    values = {INPUT: list(range(len(lower)))}
    for name, layer, sources in net._steps():
        x, values[name] = [j for source in sources for j in values[source]], []
        for i in range(layer.size):
            if isinstance(layer, Affine):
                y, terms = new(), zip(x, -layer.weight.toarray()[i], strict=True)
                rows.append(([(y, 1), *terms], layer.bias[i], layer.bias[i]))
            elif isinstance(layer, Rectifier):
                pieces = [(x[i], 1, 0), (x[i], layer.slope[i], 0)]
                y = largest(pieces, 1 if layer.slope[i] <= 1 else -1)
            elif isinstance(layer, Clip):
                y = largest([(x[i], 1, 0), (0, 0, layer.floor[i])])
                y = largest([(y, 1, 0), (0, 0, layer.ceiling[i])], -1)
            else:
                y = largest([(x[j], 1, 0) for j in set(layer.windows[i])])
            values[name].append(y)
        if name == node:
            break
    matrix = np.zeros((len(rows), len(columns)))
    for row, (terms, _, _) in zip(matrix, rows, strict=True):
        for j, coefficient in terms:
            row[j] += coefficient
    low, high, binary = np.array(columns).T
    constraints = LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
    ends = []
    for sign in (1, -1):
        cost = sign * np.eye(len(columns))[values[node][neuron]]
        found = milp(
            cost,
            constraints=constraints,
            integrality=binary,
            bounds=Bounds(low, high),
            options={"mip_rel_gap": 0},
        )
        ends.append(net._values(found.x[None, : len(lower)])[node][0, neuron])
    return ends


@pytest.fixture
def random_network():
    return make_network


@pytest.fixture
def true_range():
    return exact_range


@pytest.fixture(params=["relu", "prelu", "clip", "max", "dag"])
def kind(request):
    return request.param
