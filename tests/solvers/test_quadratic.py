"""Quadratic rows and objectives on CPLEX and Gurobi, against each choice alone and a fine grid."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nn
from tests.solvers.conftest import random_layers
from tests.solvers.curved import best_choice, curved
from tests.transformations.helpers import transformed

IDEAL = "gdp.ideal_nonextended"
CASES = [
    ("gurobi", {"kinds": ("disc", "hole", "bilinear", "off")}),
    ("gurobi", {"kinds": ("disc", "hole", "off"), "bend": -1}),
    ("cplex", {"kinds": ("disc", "disc", "off")}),
]


@pytest.mark.parametrize(("seed", "unit", "offset"), [(1, 1, 0), (3, 1e-5, 30), (6, 1e6, -200)])
@pytest.mark.parametrize(("solver", "options"), CASES)
def test_rows_in_disjuncts(solver, options, seed, unit, offset):
    result = pyomo_nn.solve(transformed(curved(seed, unit, offset, **options), IDEAL), solver)
    assert result.status == "optimal"
    assert result.objective / unit == pytest.approx(best_choice(seed, **options), abs=1e-3)


@pytest.mark.parametrize("solver", ["cplex", "gurobi"])
@pytest.mark.parametrize("neurons", [4, 24])
@pytest.mark.parametrize(
    "goal",
    [lambda x, y: (y - 2) ** 2 + x**2, lambda x, y: (x + 0.5) * y],
    ids=["convex", "product"],
)
def test_an_objective_on_a_network(solver, neurons, goal, model_of):
    m = model_of([2, neurons, 1], name=None)
    m.objective.set_value(-goal(m.x[0], m.nn.outputs[0]))
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), axis=-1).reshape(-1, 2)
    y = pyomo_nn.Network.from_layers(random_layers([2, neurons, 1], 0))(grid)[:, 0]
    result = pyomo_nn.solve(transformed(m, IDEAL), solver)
    assert result.status == "optimal"
    assert -1e-5 <= result.objective + goal(grid[:, 0], y).min() <= 5e-3


@pytest.mark.parametrize(
    ("solver", "row", "message"),
    [
        ("highs", lambda x, y: x * x <= y, "is not linear. Use solver='scip' or 'gurobi'"),
        ("cplex", lambda x, y: x * x + y * y >= 1, "is not convex.*'scip' or 'gurobi'"),
        ("cplex", lambda x, y: x * x == y, "is not convex"),
        ("gurobi", lambda x, y: x * x * y <= 1, "is not linear or quadratic. Use solver='scip'"),
        ("cplex", lambda x, y: x / y <= 1, "is not linear or quadratic"),
    ],
)
def test_what_a_solver_cannot_take_is_named(solver, row, message):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(0.1, 2))
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 3) if solver != "highs" else pyo.Block()
    m.curve, m.goal = pyo.Constraint(expr=row(m.x, m.y)), pyo.Objective(expr=m.x**2 + m.y)
    with pytest.raises(ValueError, match=f"'curve' {message}"):
        pyomo_nn.solve(m, solver)
    assert m.x.value is None


def test_cplex_takes_no_product_in_the_objective_beside_quadratic_rows():
    m = transformed(curved(1, kinds=("disc",), bend=-1), IDEAL)
    with pytest.raises(ValueError, match=r"'cost' is not convex.*'scip' or 'gurobi'"):
        pyomo_nn.solve(m, "cplex")
