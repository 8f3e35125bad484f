"""The paper's examples and figures, and its inequalities as it states them."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_nn
from pyomo_nn.solvers.problems.compile import compile_model
from tests.transformations.helpers import optimum, relu_model, transformed


def maximum_model(pieces, lower, upper):
    """y = max of `pieces`, each a vector over (x, 1); the objective is to raise y."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(lower)), bounds=lambda m, i: (float(lower[i]), float(upper[i])))
    m.y = pyo.Var()
    fs = [sum(float(w) * v for w, v in zip(f, [*m.x.values(), 1], strict=True)) for f in pieces]
    m.choice = Disjunction(expr=[[m.y == f, *(m.y >= g for g in fs if g is not f)] for f in fs])
    m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
    return m


def highest_y(m, x, z=()):
    """The largest y that the rows and all cuts allow, with x and the leading z fixed."""
    for variable, value in zip(m.x.values(), x, strict=True):
        variable.fix(float(value))
    for side, value in zip(m.choice.disjuncts, z, strict=False):
        side.binary_indicator_var.domain = pyo.UnitInterval
        side.binary_indicator_var.bounds = float(value), float(value)
    return pyomo_nn.relaxation_bound(m)


@pytest.mark.parametrize("name", ["gdp.cayley", "gdp.sharp", "gdp.ideal_nonextended"])
def test_big_m_admits_the_point_of_the_first_example(name):
    model = relu_model()
    model.objective.expr = model.y
    point = (1, 0), (0.5, 0.5)
    assert highest_y(transformed(model, "gdp.tight_bigm"), *point) == pytest.approx(0.25)
    assert highest_y(transformed(model, name), *point) < 0.25 - 0.1
    assert highest_y(transformed(model, name), point[0]) == pytest.approx(0)


@pytest.mark.parametrize(("inputs", "gamma"), [(2, 1), (10, 3)])
def test_big_m_is_off_by_half_of_gamma_eta(inputs, gamma):
    ones = np.ones(inputs)
    model = maximum_model([np.zeros(inputs + 1), [*ones, 0]], -gamma * ones, gamma * ones)
    x, z = gamma * np.resize([1, -1], inputs), (0.5, 0.5)
    assert highest_y(transformed(model, "gdp.tight_bigm"), x, z) == pytest.approx(
        gamma * inputs / 2
    )
    assert highest_y(transformed(model, "gdp.ideal_nonextended"), x) == pytest.approx(0)


def valley():
    return maximum_model([(-1, 1), (0, 0), (1, -2)], [0], [3])


def test_sharp_is_weaker_than_ideal_in_the_figure_of_upper_bounds():
    point = [1.75], (0, 0.5, 0.5)
    assert highest_y(transformed(valley(), "gdp.sharp"), *point) == pytest.approx(0.5)
    assert highest_y(transformed(valley(), "gdp.ideal_nonextended"), *point) == pytest.approx(0.25)


def test_the_sharp_family_alone_is_not_hereditarily_sharp():
    """Without the first piece, the hull allows only y = 0 at x = 1."""
    m = transformed(valley(), "gdp.sharp", cuts="all")
    assert pyomo_nn.report(m)[0].guarantee == "sharp"
    assert pyomo_nn.report(m)[0].family_guarantee == "hereditarily sharp"
    m.x[0].fix(1)
    m.choice.disjuncts[0].indicator_var.fix(False)
    assert optimum(m, relaxed=True) == pytest.approx(1 / 3)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_big_m_of_a_maximum_is_the_papers(seed):
    rng = np.random.default_rng(seed)
    w, x, z = rng.normal(size=(3, 4)), rng.uniform(-0.3, 0.3, 4), rng.dirichlet([9, 9, 9])
    model = maximum_model(np.column_stack([w, np.zeros(3)]), -np.ones(4), np.ones(4))
    n = abs(w[:, None] - w).sum(axis=2)
    expected = min((w @ x + n @ z).min(), abs(w).sum(axis=1).max())
    assert highest_y(transformed(model, "gdp.tight_bigm"), x, z) == pytest.approx(expected)


def test_big_m_on_a_polytope_is_tighter_than_on_its_box():
    model = maximum_model([(1, 0, 0), (0, 1, 0), (0, 0, 0.2)], [0, 0], [1, 1])
    model.close = pyo.Constraint(expr=(-0.1, model.x[0] - model.x[1], 0.1))
    box, polytope = (transformed(model, "gdp.tight_bigm", domain=d) for d in ([], [model.close]))
    assert highest_y(box, [0.5, 0.5], [0.5, 0.5]) == pytest.approx(1)
    assert highest_y(polytope, [0.5, 0.5], [0.5, 0.5]) == pytest.approx(0.55)


def test_the_subgradient_method_closes_most_of_the_gap():
    model = relu_model()
    model.wedge = pyo.Constraint(expr=model.x[0] + 2 * model.x[1] <= 2.8)
    model.objective.expr = model.y - 0.3 * model.x[1] - 0.1 * model.x[0]
    model.on.more = pyo.Constraint(expr=model.x[0] <= 2 * model.x[1] - 0.7)
    model.off.output.set_value(model.y <= 0.01 * model.x[0])  # so that no closed form applies
    exact, rough = (
        transformed(model, "gdp.sharp", domain=[model.wedge], cuts="none", separation=method)
        for method in ("lp", "subgradient")
    )
    start, end = optimum(exact, relaxed=True), pyomo_nn.relaxation_bound(exact)
    assert start > end + 0.01
    assert end - 1e-8 <= pyomo_nn.relaxation_bound(rough) <= end + 0.1 * (start - end)


def vertices(program):
    """By brute force: every choice of as many tight rows as there are free dimensions."""
    matrix = np.vstack([program.matrix.toarray(), np.eye(len(program.lower))])
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    rows = np.r_[np.c_[matrix, upper], -np.c_[matrix, lower]]
    rows = rows[np.isfinite(rows[:, -1]) & np.tile(lower < upper, 2)]
    rows = np.unique(rows.round(12), axis=0)
    equal = np.c_[matrix, upper][lower == upper]
    picks = list(itertools.combinations(range(len(rows)), matrix.shape[1] - len(equal)))
    systems = np.concatenate([rows[picks], np.tile(equal, (len(picks), 1, 1))], axis=1)
    systems = systems[abs(np.linalg.det(systems[..., :-1])) > 1e-7]
    points = np.linalg.solve(systems[..., :-1], systems[..., -1:])[..., 0]
    return points[(points @ rows[:, :-1].T <= rows[:, -1] + 1e-9).all(axis=1)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "inputs"), [("relu", 3), ("leaky", 3), ("max", 3), ("clip", 2)])
def test_with_all_cuts_every_vertex_has_integral_z(kind, inputs, seed):
    rng = np.random.default_rng(seed)
    f, g = np.c_[rng.normal(size=(2, inputs)), rng.uniform(-0.05, 0.05, 2)]
    other = {"relu": 0 * f, "leaky": 0.1 * f}.get(kind, g)
    model = maximum_model([other, f], -rng.uniform(1, 2, inputs), rng.uniform(1, 2, inputs))
    if kind == "clip":
        t, y = float(f[0]) * model.x[0] + float(f[1]) * model.x[1], model.y
        model.del_component(model.choice)
        model.del_component(model.choice_disjuncts)
        model.choice = Disjunction(
            expr=[[y == 0, t <= 0], [y == t, t >= 0, t <= 0.1], [y == 0.1, t >= 0.1]]
        )

    def fractional_vertices(cuts):
        compiled = compile_model(transformed(model, "gdp.ideal_nonextended", cuts=cuts))
        z = vertices(compiled.program)[:, compiled.program.integer]
        assert len(z) >= 2**inputs
        return (abs(z - z.round()) > 1e-6).any()

    assert fractional_vertices("none")
    assert not fractional_vertices("all")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (lambda y, f: [[y == 0, f <= 0], [y == f, f >= 0]], "ReLU"),
        (lambda y, f: [[y <= 0, y >= 0, y >= f], [2 * f == 2 * y, y >= 0]], "ReLU"),
        (lambda y, f: [[y == 0.1 * f, f <= 0], [y == f, f >= 0]], "leaky ReLU"),
        (lambda y, f: [[y == -f, f <= 0], [y == f, f >= 0]], "absolute value"),
        (lambda y, f: [[y == 1, f >= 1], [y == f, f <= 1]], "minimum of 2"),
        (
            lambda y, f: [[y == 1, f >= 1], [y == f, f >= 0, f <= 1], [y == 0, f <= 0]],
            "clipped ReLU",
        ),
        (lambda y, f: [[y == 0, f >= 0], [y == f, f >= 1]], None),
    ],
)
@pytest.mark.parametrize("through_a_variable", [False, True])
def test_functions_get_their_names(rows, expected, through_a_variable):
    m = pyo.ConcreteModel()
    m.x, m.y, m.v = pyo.Var(range(3), bounds=(-1, 1)), pyo.Var(), pyo.Var()
    m.f = pyo.Expression(expr=m.x[0] - 2 * m.x[1] + 3 * m.x[2] + 0.25)
    m.define = pyo.Constraint(expr=m.v == m.f)
    m.choice = Disjunction(expr=rows(m.y, m.v if through_a_variable else m.f))
    (entry,) = pyomo_nn.report(transformed(m, "gdp.sharp"))
    assert entry.recognised == (f"{expected} over a box" if expected else "linear disjunction")
