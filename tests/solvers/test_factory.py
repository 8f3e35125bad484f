"""gdp.branch_and_cut as a Pyomo solver, in both of Pyomo's interfaces."""

import io
import logging
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common import results as new
from pyomo.contrib.solver.common import util as errors
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn
from pyomo_nn.solvers.tree.search import Search

NAME = "gdp.branch_and_cut"


def boxes():
    """The best of the first is 12, at (2, 10), and of the second 11, at (10, 1)."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.d = Disjunction(expr=[[m.x <= 2, m.y >= 5], [m.x >= 7, m.y <= 1]])
    m.o = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    return m


def discs(sense=pyo.minimize):
    """The optimum is ±4, at (3, 1) in the larger disc."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 8), initialize=1), pyo.Var(bounds=(0, 8), initialize=1)
    circles = [(1, 1, 2), (7, 6, 1)]
    m.d = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= r**2] for a, b, r in circles])
    m.o = pyo.Objective(expr=int(sense) * ((m.x - 5) ** 2 + (m.y - 1) ** 2), sense=sense)
    return m


def with_suffixes(m, names=("dual", "rc", "slack")):
    for name in names:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


@pytest.mark.parametrize(
    ("name", "keywords"),
    [(NAME, {"solver": "highs"}), (f"{NAME}:highs", {}), (NAME, {"options": {"solver": "highs"}})],
)
def test_the_solver_is_chosen_in_the_constructor(name, keywords, capfd):
    with pyo.SolverFactory(name, **keywords) as solver:
        assert solver.available() and solver.license_is_valid() and solver.warm_start_capable()
        solver.options["mip_max_nodes"] = 100
        results = solver.solve(boxes(), tee=True, options_string="presolve=off")
    assert "HiGHS" in capfd.readouterr().out
    assert (results.problem.lower_bound, results.problem.upper_bound) == pytest.approx((12, 12))
    assert (results.problem.number_of_variables, len(results.solution)) == (4, 0)


def test_what_is_unknown():
    solver = pyo.SolverFactory(NAME, solver="glpk")
    assert not solver and not solver.available(exception_flag=False)
    with pytest.raises(ApplicationError, match="glpk"):
        solver.available()
    with pytest.raises(ValueError, match="keyword keepfile"):
        pyo.SolverFactory(NAME).solve(boxes(), keepfile=True)
    with pytest.raises(RuntimeError, match="create_instance"):
        pyo.SolverFactory(NAME).solve(pyo.AbstractModel())


def test_logs(solver, tmp_path, capfd, monkeypatch):
    pyo.SolverFactory(NAME, solver=solver).solve(boxes(), logfile=tmp_path / "run.log")
    assert len((tmp_path / "run.log").read_text()) > 100 and not capfd.readouterr().out
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    pyo.SolverFactory(NAME, solver=solver).solve(boxes(), keepfiles=True, tee=True)
    first, shown = capfd.readouterr().out.split("\n", 1)
    assert Path(first.removeprefix("Solver log file: ")).read_text() == shown != ""


@pytest.mark.parametrize("labels", [False, True])
def test_loading_later_and_stale_flags(labels):
    m = with_suffixes(boxes())
    m.unused, m.left = pyo.Var(initialize=3), pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=m.left.equivalent_to(m.d.disjuncts[0].indicator_var))
    results = pyo.SolverFactory(NAME).solve(m, load_solutions=False, symbolic_solver_labels=labels)
    assert m.x.value is None and m.left.value is None and not m.dual
    assert ("y" in results.solution(0).variable) == labels
    m.solutions.load_from(results)
    assert (m.x.value, m.y.value) == pytest.approx((2, 10)) and m.dual and m.y in m.rc
    assert m.left.value is True and m.d.disjuncts[1].indicator_var.value is False
    assert m.unused.stale and not m.x.stale

    for solve in (pyomo_nn.solve, pyo.SolverFactory(NAME).solve):
        m.unused.value = 4
        results = solve(m)
        assert m.unused.stale and not m.x.stale and not m.d.disjuncts[0].binary_indicator_var.stale
    m.solutions.store_to(results)
    assert results.solution(0).variable["x"]["Value"] == pytest.approx(2)
    m.never = pyo.Constraint(expr=m.x + m.y >= 13)
    results = pyo.SolverFactory(NAME).solve(m)
    assert results.solver.termination_condition == "infeasible" and m.x.stale


@pytest.mark.parametrize(
    ("x", "y", "second", "start"),
    [
        (8, 0.5, True, 8.5),
        (8, 0.5, None, 8.5),
        (None, None, True, 11),
        (8, None, None, 9),
        (10, 10, True, 11),  # Only the choice can be kept.
        (10, 10, None, None),
        (2 + 1e-6, 10, False, 12),
        (float("nan"), 99, None, 12),
        (None, None, None, None),
    ],
)
def test_a_warm_start(x, y, second, start, solver, monkeypatch):
    m, starts, run = boxes(), [], Search.run
    monkeypatch.setattr(Search, "run", lambda s, name: starts.append(s.best) or run(s, name))
    m.x.set_value(x, skip_validation=True)
    m.y.set_value(y, skip_validation=True)
    if second is not None:
        m.d.disjuncts[0].indicator_var.value = not second
        m.d.disjuncts[1].indicator_var.value = second
    results = pyo.SolverFactory(NAME, solver=solver).solve(m, warmstart=True)
    assert pyo.check_optimal_termination(results) and m.o() == pytest.approx(12, abs=1e-8)
    # The two indicators add up to 1.
    assert (None if starts[-1] is None else starts[-1].sum() - 1) == pytest.approx(start)


def test_a_warm_start_outlasts_a_time_limit(model_of):
    m = model_of((2, 12, 12, 1))
    best = pyomo_nn.solve(m).objective
    assert pyo.SolverFactory(NAME).solve(m, timelimit=0).problem.lower_bound < best
    pyomo_nn.solve(m)
    for limit in (0, None):
        results = pyo.SolverFactory(NAME).solve(m, timelimit=limit, warmstart=True)
        assert results.problem.lower_bound == pytest.approx(best)


def every_shape_of_row(sense):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(range(9), bounds=(-50, 50)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.three, x = pyo.Param(mutable=True, initialize=3), m.x
    m.c = pyo.ConstraintList()
    for row in (2 * x[0] <= 3 + m.n, x[1] >= 1, 4 * x[2] == 2, m.three == x[3], x[4] == x[0] + 1):
        m.c.add(row)
    for row in ((1, x[5] + 2, 7), x[6] >= x[1] + x[2], x[7] + x[0] >= -99, x[7] <= 99):
        m.c.add(row)
    gains = [1, -9, 2, 3, 4, 5, -6, 7, -8]
    gain = sum(g * v for g, v in zip(gains, x.values(), strict=True)) + m.n
    m.o = pyo.Objective(expr=-int(sense) * gain, sense=sense)
    return with_suffixes(m)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_suffixes_are_those_of_the_lp_with_the_integers_fixed(sense):
    m, lp = every_shape_of_row(sense), every_shape_of_row(sense)
    pyo.SolverFactory(NAME).solve(m)
    lp.n.domain = pyo.Reals
    lp.n.bounds = (3, 3)
    pyo.SolverFactory("cplex_direct").solve(lp)
    for name, own in (("dual", "c"), ("slack", "c"), ("rc", "x")):
        ours, theirs = ([k.component(name)[c] for c in k.component(own).values()] for k in (m, lp))
        assert ours == pytest.approx(theirs), name


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_duals_of_nonlinear_rows(sense, caplog):
    """x + y on a disc of radius² r is at most √(2r), which grows by 1/√(2r)."""
    m = with_suffixes(pyo.ConcreteModel(), ["dual", "basis"])
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.disc, m.idle = pyo.Constraint(expr=m.x**2 + m.y**2 <= 8), pyo.Constraint(expr=m.x**2 <= 5)
    m.o = pyo.Objective(expr=m.x + m.y, sense=sense)
    pyo.SolverFactory(NAME).solve(m)
    assert (m.dual[m.disc], m.dual[m.idle]) == pytest.approx((-int(sense) / 4, 0), abs=1e-3)
    assert "not Suffix 'basis'" in caplog.text


def test_a_block_or_a_disjunct_alone():
    m = boxes()
    m.b, m.maybe = pyo.Block(range(2)), Disjunct()
    for block in (m.b[1], m.maybe):
        block.gap = Disjunction(expr=[[m.x <= 3], [m.x >= 6]])
        block.cap = pyo.Constraint(expr=m.x <= 5)
        block.o = pyo.Objective(expr=m.x, sense=pyo.maximize)
        m.x.value = None
        assert pyo.check_optimal_termination(pyo.SolverFactory(NAME).solve(block))
        assert m.x.value == pytest.approx(3) and m.d.active


@pytest.mark.parametrize(("build", "name", "best"), [(boxes, "highs", 12), (discs, "scip", 4)])
def test_inside_mbigm(build, name, best):
    m = build()
    m.e = Disjunction(expr=[[m.x + m.y <= 15], [m.x + m.y >= 30]])
    solver = pyo.SolverFactory(NAME, solver=name)
    solver = type(solver)(options=solver.options)  # as each of its worker processes does
    assert name in solver.name
    pyo.TransformationFactory("gdp.mbigm").apply_to(
        m, solver=solver, threads=1, reduce_bound_constraints=False
    )
    assert m.e.disjuncts[1].indicator_var.fixed
    assert pyomo_nn.solve(m).objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["loa", "ric", "lbb", "enumerate"])
@pytest.mark.parametrize(
    ("build", "best"), [(boxes, 12), (discs, 4), (lambda: discs(pyo.maximize), -4)]
)
def test_inside_gdpopt(algorithm, build, best):
    m = build()
    roles = ["minlp_solver"] + ["mip_solver", "nlp_solver"] * (algorithm != "lbb")
    results = pyo.SolverFactory(f"gdpopt.{algorithm}").solve(
        m, logger=logging.getLogger("quiet"), **dict.fromkeys(roles, NAME)
    )
    assert results.solver.termination_condition == "optimal"
    assert m.o() == pytest.approx(best, abs=1e-3)


def test_inside_mbigm_with_a_variable_that_only_the_objective_has():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.d = Disjunction(expr=[[m.x + m.y <= 4, m.x - m.y <= 1], [m.x + m.y >= 30]])
    m.o = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    pyo.TransformationFactory("gdp.mbigm").apply_to(m, solver=pyo.SolverFactory(NAME), threads=1)
    assert pyomo_nn.solve(m).objective == pytest.approx(4)


@pytest.mark.parametrize("algorithm", ["loa", "gloa", "ric", "enumerate"])
def test_inside_gdpopt_with_a_network(algorithm, model_of, optimum_of):
    """It turns off the rows that its fixed variables satisfy."""
    m = model_of([2, 3, 1], name=None)
    pyo.SolverFactory(f"gdpopt.{algorithm}").solve(
        m, logger=logging.getLogger("quiet"), mip_solver=NAME, nlp_solver=NAME, minlp_solver=NAME
    )
    assert m.objective() == pytest.approx(optimum_of([2, 3, 1]), abs=1e-5)


def test_the_new_interface():
    m, log, solver = with_suffixes(boxes()), io.StringIO(), NewFactory(NAME, solver="highs")
    assert solver.available() and solver.version() == pyo.SolverFactory(NAME).version()
    results = solver.solve(m, load_solutions=False, tee=log, rel_gap=0, time_limit=60)
    assert results.solution_status == new.SolutionStatus.optimal and m.x.value is None
    assert (results.incumbent_objective, results.objective_bound) == pytest.approx((12, 12))
    assert "HiGHS" in log.getvalue() and results.solver_log == log.getvalue()
    assert list(results.solution_loader.get_vars([m.y]).values()) == pytest.approx([10])
    results.solution_loader.load_solution()
    assert m.x.value == pytest.approx(2) and dict(m.dual) == results.solution_loader.get_duals()

    m.never = pyo.Constraint(expr=m.x + m.y >= 13)
    with pytest.raises(errors.NoOptimalSolutionError):
        solver.solve(m)
    solver.config.raise_exception_on_nonoptimal_result = False
    with pytest.raises(errors.NoFeasibleSolutionError):
        solver.solve(m)
    results = solver.solve(m, load_solutions=False, solver_options={"presolve": "off"})
    assert results.termination_condition == new.TerminationCondition.provenInfeasible
    with pytest.raises(errors.NoSolutionError):
        results.solution_loader.get_vars()
