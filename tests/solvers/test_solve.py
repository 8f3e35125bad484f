import math
import os
import signal
import sys
import threading

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction, GDP_Error
from pyomo.opt import TerminationCondition

import pyomo_nn
from pyomo_nn.solvers.tree.search import Search

SMALL, HARD = (10, 6, 1), (25, 22, 22, 22, 1)
NAMES = ["gdp.ideal_nonextended", "gdp.sharp", "gdp.cayley", "gdp.tight_bigm", "gdp.bigm"]


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_every_solver_finds_the_enumerated_optimum(solver, sense, model_of, optimum_of):
    expected = optimum_of(SMALL, 1, sense)
    for name in NAMES:
        model = model_of(SMALL, 1, name, sense)
        result = pyomo_nn.solve(model, solver)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected, abs=1e-5)
        assert result.bound == pytest.approx(expected, abs=1e-4)
        assert pyo.value(model.objective) == pytest.approx(expected, abs=1e-5)
        assert model.nn.residual() < 1e-6


def test_cuts_reach_the_solver_and_keep_the_optimum(solver, model_of):
    sizes = 30, 8, 8, 1  # with few inputs, reducing would leave nothing to cut
    plain = model_of(sizes, name="gdp.bigm", bounds="interval")
    pyo.SolverFactory("highs").solve(plain, options={"mip_rel_gap": 0})
    result = pyomo_nn.solve(model_of(sizes), solver)
    assert result.cuts > 0
    assert result.objective == pytest.approx(pyo.value(plain.objective), abs=1e-5)


def choice(upper=10):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, upper))
    model.d = Disjunction(expr=[[model.x <= 2], [model.x >= 7]])
    model.objective = pyo.Objective(expr=model.x)
    return model


def transformed(model):
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
    return model


def test_booleans_are_loaded(solver):
    model = choice()
    model.floor = pyo.Constraint(expr=model.x >= 3)
    model.high = pyo.BooleanVar()
    model.link = pyo.LogicalConstraint(
        expr=model.high.equivalent_to(model.d.disjuncts[1].indicator_var)
    )
    assert pyomo_nn.solve(transformed(model), solver).objective == pytest.approx(7)
    assert [d.indicator_var.value for d in model.d.disjuncts] == [False, True]
    assert model.high.value is True


def test_infeasible(solver):
    model = choice()
    model.between = pyo.Constraint(expr=(3, model.x, 6))
    result = pyomo_nn.solve(transformed(model), solver)
    assert (result.status, result.objective, result.bound) == ("infeasible", None, math.inf)
    assert model.x.value is None


def test_fractional_bounds_of_an_integer(solver, model_of, optimum_of):
    model = model_of(SMALL, 1)
    model.count = pyo.Var(domain=pyo.Integers, bounds=(0.5, 3.5))
    model.objective.expr -= model.count
    assert pyomo_nn.solve(model, solver).objective == pytest.approx(optimum_of(SMALL, 1) - 1)
    model.count.setub(0.7)
    assert pyomo_nn.solve(model, solver).status == "infeasible"


@pytest.mark.parametrize("through_pyomo", [False, True])
def test_inputs_that_do_not_matter_get_values_too(through_pyomo):
    net = pyomo_nn.Network.from_layers([([[1, 0, 0], [0, 1, 0]], [0, -9], "relu")])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=lambda _, i: (i - 1, i + 1))
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x)
    model.objective = pyo.Objective(expr=model.nn.outputs[0], sense=pyo.maximize)
    (pyo.SolverFactory("highs").solve if through_pyomo else pyomo_nn.solve)(transformed(model))
    assert all(x.lb <= x.value <= x.ub for x in model.x.values())


def test_unbounded(solver):
    model = choice()
    model.free = pyo.Var()
    model.below = pyo.Constraint(expr=model.free <= model.x)
    model.objective.expr = model.free
    result = pyomo_nn.solve(transformed(model), solver)
    assert (result.status, result.bound) == ("unbounded", -math.inf)
    assert pyomo_nn.relaxation_bound(model) == -math.inf


def test_models_without_integers_objective_or_variables(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(1, 4))
    model.row = pyo.Constraint(expr=2 * model.x >= 5)
    assert pyomo_nn.solve(model, solver).status == "optimal"
    assert model.x.value >= 2.5
    model.objective = pyo.Objective(expr=model.x + 1)
    result = pyomo_nn.solve(model, solver)
    assert (result.objective, result.bound) == pytest.approx((3.5, 3.5))
    model.x.fix(3)
    assert pyomo_nn.solve(model, solver).objective == 4
    model.x.fix(2)
    assert pyomo_nn.solve(model, solver).status == "infeasible"


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_cutoff_and_target(solver, sense, model_of, optimum_of):
    best, better = optimum_of(SMALL, 2, sense), -int(sense)
    model = model_of(SMALL, 2, sense=sense)
    model.free = pyo.Var()  # unbounded by itself, which once made a cutoff look unbounded
    model.tie = pyo.Constraint(expr=better * model.free <= better * model.objective.expr)
    model.objective.expr = model.free
    assert pyomo_nn.solve(model, solver, cutoff=best + 0.01 * better).status == "cutoff"
    result = pyomo_nn.solve(model, solver, cutoff=best - 0.01 * better)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))
    result = pyomo_nn.solve(model, solver, target=best - 100 * better)
    assert result.status == "target"
    assert better * result.bound >= better * best - 1e-6


def test_a_time_out_keeps_the_solution_and_the_bound(solver, model_of):
    model = model_of(HARD, bounds="interval")
    result = pyomo_nn.solve(model, solver, time_limit=1.5)
    assert result.status == "time_limit"
    assert pyo.value(model.objective) == pytest.approx(result.objective)
    assert result.objective < result.bound < math.inf
    assert model.nn.residual() < 1e-6


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send SIGINT there")
def test_ctrl_c_keeps_the_solution_and_the_bound(solver, model_of, monkeypatch):
    model, enter = model_of(HARD, bounds="interval"), Search.inside_solver
    timer = threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT))

    def enter_and_press(search, **options):
        timer.start()
        return enter(search, **options)

    monkeypatch.setattr(Search, "inside_solver", enter_and_press)
    handler = signal.getsignal(signal.SIGINT)  # In a background job, it is SIG_IGN.
    result = pyomo_nn.solve(model, solver, time_limit=30)
    assert result.status == "interrupted"
    assert result.objective < result.bound < math.inf
    assert model.nn.residual() < 1e-6
    assert signal.getsignal(signal.SIGINT) is handler


def test_options_threads_and_tee(solver, model_of, capfd):
    one_node = {
        "scip": {"limits/nodes": 1},
        "highs": {"mip_max_nodes": 1},
        "cplex": {"mip.limits.nodes": 1},
        "gurobi": {"NodeLimit": 1},
    }[solver]
    model = model_of((8, 20, 20, 1), bounds="interval")
    assert pyomo_nn.solve(model, solver, options=one_node, threads=2).status == "limit"
    assert capfd.readouterr().out == ""
    pyomo_nn.solve(transformed(choice()), solver, tee=True)
    assert capfd.readouterr().out
    with pytest.raises(ValueError, match="no_such"):
        pyomo_nn.solve(model, solver, options={"no_such": 1})


@pytest.mark.parametrize("threads", [1, 2])
def test_the_users_own_highs_still_runs(threads, model_of):
    for _ in range(2):
        model = model_of(SMALL)
        bound = pyomo_nn.relaxation_bound(model)
        results = pyo.SolverFactory("highs").solve(model, options={"threads": threads})
        assert pyo.check_optimal_termination(results)
        assert pyo.value(model.objective) <= bound + 1e-6 < math.inf


def test_nonlinear_rows_and_objectives_go_to_scip():
    model = choice()
    model.curve = pyo.Constraint(expr=pyo.exp(model.x) >= 20)
    model.objective.expr = (model.x - 4) ** 2
    result = pyomo_nn.solve(transformed(model))
    assert (result.objective, model.x.value) == pytest.approx((9, 7), abs=1e-4)
    with pytest.raises(ValueError, match="'curve' is not linear"):
        pyomo_nn.solve(model, "highs")


def test_a_solution_that_leans_on_the_integer_tolerance_is_not_called_optimal(solver):
    model = pyo.ConcreteModel()
    model.x, model.z = pyo.Var(bounds=(0, 1e9)), pyo.Var(domain=pyo.Binary)
    model.w = pyo.Var(bounds=(0, 1e9))
    model.gate = pyo.Constraint(expr=model.x <= 1e9 * model.z)
    model.need = pyo.Constraint(expr=model.x + model.w >= 1)
    model.objective = pyo.Objective(expr=100 * model.z + 5 * model.w)
    off = {
        "scip": {"presolving/maxrounds": 0},
        "highs": {"presolve": "off"},
        "cplex": {"preprocessing.presolve": 0},
        "gurobi": {"Presolve": 0},
    }[solver]
    result = pyomo_nn.solve(model, solver, options=off)
    assert result.status in ("optimal", "inaccurate")
    assert result.objective == pytest.approx(5)


class TestRefusals:
    def test_untransformed(self):
        for function in (pyomo_nn.solve, pyomo_nn.relaxation_bound):
            with pytest.raises(GDP_Error, match=r"'d' is not transformed.*gdp\.ideal_nonextended"):
                function(choice())

    @pytest.mark.parametrize(("solver", "module"), [("cplex", "cplex"), ("gurobi", "gurobipy")])
    def test_missing_solver(self, solver, module, monkeypatch):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf"pyomo-nn\[{solver}\]"):
            pyomo_nn.solve(transformed(choice()), solver)

    @pytest.mark.parametrize("solver", ["cplex", "gurobi"])
    def test_over_the_free_size_limit(self, solver, model_of):
        model = model_of((2100, 2, 1))
        try:
            pyomo_nn.solve(model, solver)
        except ValueError as error:
            assert "solver='scip'" in str(error)
            assert model.x[0].value is None
        else:
            pytest.skip("this licence has no size limit")

    @pytest.mark.parametrize(
        "bad", [{"solver": "glpk"}, {"time_limit": -1}, {"gap": -1}, {"threads": 0}]
    )
    def test_arguments(self, bad):
        with pytest.raises(ValueError, match=next(iter(bad))):
            pyomo_nn.solve(transformed(choice()), **bad)

    def test_a_block_from_a_rule_follows_its_inputs(self):
        model = pyo.ConcreteModel()
        model.y = pyo.Var(bounds=(-3, 7))
        model.r = pyo.Block([0], rule=lambda *_: pyomo_nn.relu(model.y + 4))
        model.objective = pyo.Objective(expr=model.r[0].outputs[0], sense=pyo.maximize)
        assert pyomo_nn.solve(transformed(model)).objective == pytest.approx(11)
        model.y.setub(70)
        assert pyomo_nn.solve(model).objective == pytest.approx(74)

    def test_a_block_that_was_never_attached(self):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(-2, 5))
        model.objective = pyo.Objective(expr=2 * model.x - pyomo_nn.relu(model.x).outputs[0])
        with pytest.raises(ValueError, match="not part of it"):
            pyomo_nn.solve(model)


def test_solver_factory(model_of, optimum_of):
    model = model_of(SMALL, 1, name=None)
    results = pyo.SolverFactory("gdp.branch_and_cut").solve(model, solver="highs", timelimit=60)
    assert pyo.check_optimal_termination(results)
    expected = pytest.approx(optimum_of(SMALL, 1), abs=1e-4)
    assert results.problem.lower_bound == expected
    assert results.problem.upper_bound == expected
    assert pyo.value(model.objective) == expected

    model = choice()
    model.between = pyo.Constraint(expr=(3, model.x, 6))
    solver = pyo.SolverFactory("gdp.branch_and_cut")
    with pytest.raises(ValueError, match="no_such"):
        solver.solve(model, options={"no_such": 1})
    assert model.d.active
    assert solver.solve(model).solver.termination_condition == TerminationCondition.infeasible
