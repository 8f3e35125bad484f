"""A status is borne out by the solution that comes with it."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_nn
from pyomo_nn.solvers.tree.search import Search
from tests.transformations.helpers import transformed

SIZES = 20, 5, 1


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.bigm"])
def test_targets_and_cutoffs_around_the_optimum(solver, name, model_of, optimum_of):
    best, model = optimum_of(SIZES), model_of(SIZES, name=name)
    assert pyomo_nn.solve(model, solver, cutoff=best + 1, target=best + 1).status == "cutoff"
    assert pyomo_nn.solve(model, solver, cutoff=best + 1, target=best - 1).status == "cutoff"
    assert pyomo_nn.solve(model, solver, target=best + 1e-5).status == "optimal"
    result = pyomo_nn.solve(model, solver, target=best - 0.01)
    assert result.status in ("target", "optimal") and result.objective >= best - 0.01
    result = pyomo_nn.solve(model, solver, gap=0.5, cutoff=best - 1e-3)
    assert result.status == "optimal" and result.objective > best - 1e-3
    assert pyomo_nn.solve(model, solver, gap=0.5, cutoff=best + 1e-3).status == "cutoff"


def test_a_limit_among_the_options_is_no_target(model_of):
    result = pyomo_nn.solve(model_of(SIZES, name="gdp.bigm"), options={"limits/primal": -1e9})
    assert result.status == "limit"


@pytest.mark.parametrize("solver", ["scip", "cplex", "gurobi"])
def test_an_error_in_a_callback_is_raised(solver, model_of, monkeypatch):
    def fail(self, point):
        raise MemoryError

    monkeypatch.setattr(Search, "cuts", fail)
    model = model_of((30, 12, 12, 1), bounds="interval")
    with pytest.raises(MemoryError):
        pyomo_nn.solve(model, solver)
    assert model.x[0].value is None


def two_ranges(curved):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.d = Disjunction(expr=[[m.x**2 <= 4 if curved else m.x <= 2], [m.x == 1]])
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return transformed(m, "gdp.sharp")


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("lies", "status"), [(1, "optimal"), (9, "inaccurate")])
def test_a_false_optimum_is_repaired_and_solved_again(curved, lies, status, monkeypatch):
    """The solver's point is moved to x = 3, outside both disjuncts."""
    run, told = Search.run, []

    def lie(search, solver):
        outcome, program = run(search, solver), search.problem.program
        if len(told) < lies and search.problem.compiled.parts:
            told.append(True)
            return replace(outcome, point=outcome.point + ~program.integer, bound=3)
        return outcome

    monkeypatch.setattr(Search, "run", lie)
    model = two_ranges(curved)
    assert pyomo_nn.solve(model).status == status
    assert model.x.value == pytest.approx(2)


@pytest.mark.parametrize("curved", [False, True])
def test_the_chosen_disjuncts_own_rows_are_checked(curved, monkeypatch):
    """The written rows are lost on the way to the solver, so only the original can object."""
    compile_model = pyomo_nn.solvers.solve.compile_model

    def lose_rows(*arguments):
        compiled = compile_model(*arguments)
        program = compiled.program
        wider = program.row_upper + 5 * (program.row_lower < program.row_upper)
        return replace(compiled, program=replace(program, row_upper=wider), nonlinear=[])

    monkeypatch.setattr("pyomo_nn.solvers.solve.compile_model", lose_rows)
    model = two_ranges(curved)
    assert pyomo_nn.solve(model).status == "inaccurate"
    assert model.x.value <= 2 + 1e-6
