"""The hull of some data, or of each of its clusters, against the data themselves."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.spatial import Delaunay

import pyomo_nn
from pyomo_nn import validity_domain
from tests.transformations.helpers import optimum, transformed


def clouds(seed, size, count=3):
    """Well apart, in units from 1e-6 to 1e9 and far from zero. Also the same in tidy units."""
    rng = np.random.default_rng(seed)
    tidy = rng.normal(size=(count, 30, size)) + 20 * np.arange(count)[:, None, None]
    scale = 10 ** rng.uniform(-6, 9, size)
    return tidy, scale, scale * rng.uniform(0, 1e3, size), rng


@pytest.mark.parametrize(("seed", "size"), [(0, 1), (1, 2), (2, 4), (3, 8)])
@pytest.mark.parametrize("clusters", [1, 3])
def test_a_linear_objective_is_best_at_a_sample(seed, size, clusters):
    tidy, scale, offset, rng = clouds(seed, size)
    m, prices = pyo.ConcreteModel(), rng.normal(size=size)
    m.x = pyo.Var(range(size))
    m.seen = validity_domain(offset + scale * tidy.reshape(-1, size), m.x, clusters=clusters)
    own = [(m.x[j] - offset[j]) / scale[j] for j in m.x]
    m.goal = pyo.Objective(expr=prices @ own, sense=pyo.maximize)
    assert len(list(m.component_data_objects(Disjunction))) == (clusters > 1)
    m = pickle.loads(pickle.dumps(transformed(m, "gdp.ideal_nonextended")))
    assert pyomo_nn.solve(m).objective == pytest.approx((tidy @ prices).max(), abs=1e-3)
    m.between = pyo.Constraint(expr=m.x[0] == offset[0] + 10 * scale[0])
    assert pyomo_nn.solve(m, "highs").status == ("optimal" if clusters == 1 else "infeasible")


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.cayley", "gdp.hull"])
def test_a_network_is_best_where_a_grid_in_the_hulls_says(name, random_network):
    tidy, net = clouds(5, 2, count=2)[0] / 15 - 0.6, random_network("relu", inputs=2, width=10)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.seen = validity_domain(tidy.reshape(-1, 2), m.x, clusters=np.repeat(["a", "b"], 30))
    m.nn = pyomo_nn.NetworkBlock(net, m.x)  # The domain gives its bounds.
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    m = transformed(m, name)
    best = pyomo_nn.solve(m).objective
    grid = np.indices((401, 401)).reshape(2, -1).T / 200 - 1
    hulls = dict(zip("ab", map(Delaunay, tidy), strict=True))
    inside = [*(grid[each.find_simplex(grid) >= 0] for each in hulls.values()), *tidy]
    assert -1e-6 <= best - net(np.vstack(inside))[:, 0].max() < 0.02
    (own,) = (k for k in "ab" if m.seen.cluster[k].indicator_var.value)
    assert hulls[own].find_simplex([m.x[0].value, m.x[1].value], tol=1e-5) >= 0


def plants():
    return pd.DataFrame(
        {"kelvin": [300, 310, 380, 390], "metal": ["Pt", "Pt", "Ni", "Ni"], "bar": [1, 2, 8, 9]}
    )


@pytest.mark.parametrize("is_typed", [False, True])
def test_names_categories_and_room(is_typed):
    data = plants().astype({"metal": "category"} if is_typed else {})
    for enlarge, hottest in ((0, 310), (0.1, 319)):
        m = pyo.ConcreteModel()
        m.kelvin, m.bar, m.metal = pyo.Var(), pyo.Var(), pyo.Var(["Pt", "Ni"], within=pyo.Binary)
        inputs = {"bar": m.bar, "metal": m.metal, "kelvin": m.kelvin}
        m.seen = validity_domain(data, inputs, enlarge=enlarge)
        m.goal = pyo.Objective(expr=m.kelvin - 100 * m.metal["Ni"], sense=pyo.maximize)
        assert optimum(m) == pytest.approx(hottest)


def test_a_table_of_inputs_with_constants_and_params():
    m = pyo.ConcreteModel()
    m.kelvin, m.bar = pyo.Var(["a", "b"]), pyo.Param(initialize=8.5, mutable=True)
    inputs = {"kelvin": m.kelvin, "metal": {"a": "Pt", "b": "Ni"}, "bar": {"a": 1.5, "b": m.bar}}
    m.seen = validity_domain(plants(), inputs, clusters=2)
    m.goal = pyo.Objective(expr=m.kelvin["a"] + m.kelvin["b"])
    m = transformed(m, "gdp.tight_bigm")
    assert list(m.seen.rows) == ["a", "b"] and optimum(m) == pytest.approx(305 + 385)
    m.bar = 9
    assert not pyomo_nn.refresh(m) and optimum(m) == pytest.approx(305 + 390)


def test_flat_and_constant_data():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    plane = np.random.default_rng(0).random((50, 2))
    m.seen = validity_domain(np.c_[plane, plane.sum(axis=1), np.full(50, 7)], m.x)
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1] - m.x[2] + m.x[3])
    assert len(m.seen.weight) < 20 and optimum(m) == pytest.approx(7)
    m.seen.deactivate()
    m.one = validity_domain([[1, 2, 3, 4]] * 3, m.x, clusters=2)
    assert optimum(m) == pytest.approx(4)


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        ([[0, np.nan], [1, 2]], {}, "column 1 of the data has a missing"),
        ({"a": [0, 1], "b": ["x", None]}, {}, "column 'b'"),
        ([[0, 1, 2]], {}, "the domain takes 3 inputs, not 2"),
        ([], {}, "a table with a sample in each row"),
        ([[0, 1]], {"clusters": 2}, "from 1 to 1"),
        ([[0, 1]], {"enlarge": -1}, "enlarge"),
    ],
)
def test_bad_input(data, options, reason):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    with pytest.raises(ValueError, match=reason):
        validity_domain(data, m.x, **options)
