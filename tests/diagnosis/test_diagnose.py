"""Planted faults are found, and nothing is claimed that enumeration does not confirm."""

import io
import itertools
import math
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.basic_step import apply_basic_step

import pyomo_nn
from pyomo_nn import diagnose
from pyomo_nn.cli import main
from pyomo_nn.diagnosis import trials
from tests.diagnosis.planted import maximum, plant, smallest_m


def names(items):
    return {str(item) for item in items}


def bound_of(model, name):
    return pyomo_nn.relaxation_bound(pyo.TransformationFactory(name).create_using(model))


def pump(upper=100):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(bounds=(0, upper))
    m.low, m.high = Disjunct(), Disjunct()
    m.low.cap = pyo.Constraint(expr=m.flow <= 10)
    m.high.least = pyo.Constraint(expr=m.flow >= 20)
    m.mode = Disjunction(expr=[m.low, m.high])
    return m


def schedule(hours, horizon=100):
    m, jobs = pyo.ConcreteModel(), range(len(hours))
    m.start, m.end = pyo.Var(jobs, bounds=(0, horizon)), pyo.Var(bounds=(0, horizon))
    m.done = pyo.Constraint(jobs, rule=lambda m, j: m.start[j] + hours[j] <= m.end)

    def order(m, a, b):
        return [[m.start[i] + hours[i] <= m.start[j]] for i, j in ((a, b), (b, a))]

    m.order = Disjunction(list(itertools.combinations(jobs, 2)), rule=order)
    m.makespan = pyo.Objective(expr=m.end)
    return m


def row_of(found, constraint):
    return next(row for row in found.big_m if row.constraint is constraint)


@pytest.mark.parametrize(("seed", "ugly"), [(0, False), (1, True), (2, False), (3, True)])
def test_a_conflict_is_infeasible_and_minimal(seed, ugly, solver="scip"):
    found = diagnose(plant(seed, ugly, infeasible=True), solver=solver)
    tidy, conflict = plant(seed, infeasible=True), names(found.conflict)
    assert found.feasible is False and found.minimal and not found.undecided
    assert maximum(tidy, 0, only=conflict) == -math.inf
    assert all(maximum(tidy, 0, only=conflict - {name}) == 0 for name in conflict)


@pytest.mark.parametrize(("seed", "ugly"), [(0, False), (1, True)])
def test_only_the_planted_m_is_too_small(seed, ugly, solver="scip"):
    """The others are valid by a hair, and so mostly below the interval estimate."""
    m, tidy = plant(seed, ugly, choices=2), plant(seed, choices=2)
    rows = [row for disjunct in m.unit.values() for row in disjunct.rule.values()]
    true = {
        (row.name, side): smallest_m(tidy, tidy.find_component(row.name), side)
        for row in rows
        for side in ("lower", "upper")[not row.equality :]
    }
    planted = max(true, key=true.get)

    def given(row, side):
        key = row.name, side
        return (max(true.get(key, 0), -50) + (-0.01 if key == planted else 0.01)) * m.scale[row]

    big_m = ComponentMap((row, (-given(row, "lower"), given(row, "upper"))) for row in rows)
    found = diagnose(m, bigM=big_m, solver=solver)
    assert found.feasible and found.conflict == [] and not found.undecided
    assert (found.big_m[0].constraint.name, found.big_m[0].side) == planted
    assert [row.too_small for row in found.big_m] == [True] + [False] * (len(true) - 1)
    for row in found.big_m:
        smallest = row.smallest / m.scale[row.constraint]
        assert row.exact and smallest == pytest.approx(
            true[row.constraint.name, row.side], abs=1e-4
        )
    sign = -1 if m.cost.is_minimizing() else 1
    best = maximum(tidy, sign * tidy.cost.expr)
    assert sign * found.gap.best == pytest.approx(best, abs=1e-4)
    for _, bound in found.gap.disjunctions + found.gap.basic_steps:
        assert best - 1e-4 <= sign * bound < sign * found.gap.root


def test_the_m_in_use_is_that_of_gdp_bigm():
    m = pump()
    m.pipe = pyo.Constraint(expr=m.flow <= 50)
    row = row_of(diagnose(m), m.low.cap)
    assert (row.in_use, row.smallest, str(row.bound)) == (90, pytest.approx(40), "flow.ub")
    m.BigM = pyo.Suffix()
    m.BigM[None] = 40
    assert row_of(diagnose(m), m.low.cap).too_small is False
    row = diagnose(m, bigM={m.low: 39}).big_m[0]
    assert row.constraint is m.low.cap and row.too_small and row.cuts_off == {"flow": 50}


def test_no_m_is_enough_without_a_bound():
    m = pump(upper=None)
    row = diagnose(m, bigM=1e6, solver="highs").big_m[0]
    assert row.too_small and row.smallest == math.inf and row.bound.value is None
    assert diagnose(m).big_m[0].in_use == math.inf


def test_a_nested_row_gets_its_m_once_for_each_level():
    m = pump()
    m.low.kind = Disjunction(expr=[[m.flow <= 2], [m.flow >= 5]])
    inner = m.low.kind.disjuncts[0].constraint[1]
    for given, is_lost in ((49, False), (48, True)):
        row = row_of(diagnose(m, bigM={inner: given}), inner)
        assert (row.smallest, row.too_small) == (pytest.approx(49), is_lost)
    m.goal = pyo.Objective(expr=m.flow, sense=pyo.maximize)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM={inner: 48})
    assert pyomo_nn.solve(m).objective == pytest.approx(98)


def test_a_nonlinear_row():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.site = Disjunction(expr=[[(m.x - a) ** 2 + m.y**2 <= 1] for a in (0, 4)])
    left, right = (each.constraint[1] for each in m.site.disjuncts)
    found = diagnose(m, bigM={left: 25, right: 23})
    assert [row.too_small for row in found.big_m] == [True, False]
    assert [row.smallest for row in found.big_m] == pytest.approx([24, 24], rel=1e-3)
    m.far = pyo.Constraint(expr=m.y >= 2)
    assert names(diagnose(m).conflict) == {"site", "far"}


def test_the_planted_bound_and_the_planted_gap_come_first():
    m = schedule([1, 20, 30])
    m.start[0].setub(1e6)
    found = diagnose(m)
    assert found.bounds[0].bound.variable is m.start[0]
    assert found.bounds[0].value == pytest.approx(50)
    gap = found.gap
    assert (gap.best, gap.root) == pytest.approx((51, bound_of(m, "gdp.bigm")))
    assert gap.hull == pytest.approx(bound_of(m, "gdp.hull"))
    assert gap.disjunctions[0] == ([m.order[1, 2]], pytest.approx(50))
    for number, (components, bound) in enumerate(gap.basic_steps):
        m.add_component(f"step{number}", apply_basic_step(components))
        assert bound == pytest.approx(bound_of(m, "gdp.hull"))
    assert gap.basic_steps[-1].bound >= 50 - 1e-6


def test_conflicts_of_sets_booleans_fixed_values_and_crossed_bounds():
    m = pump()
    m.x, m.safe = pyo.Var([0, 1], bounds=(1, 2)), pyo.BooleanVar()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    assert names(diagnose(m).conflict) == {"one", "x[0].lb", "x[1].lb"}
    m.one.deactivate()
    m.rule = pyo.LogicalConstraint(expr=m.safe.implies(m.low.indicator_var))
    m.safe.fix(True), m.flow.fix(30)
    conflict = diagnose(m).conflict
    assert names(conflict) == {"rule", "mode", "safe.fixed", "flow.fixed"}
    assert str(conflict).startswith("[rule, mode, ")
    assert conflict[0] is m.rule and conflict[-1].side == "fixed"
    m.flow.unfix(), m.low.deactivate()
    assert names(diagnose(m).conflict) == {"rule", "mode", "safe.fixed"}
    m.crew = pyo.Var(within=pyo.Integers, bounds=(0.2, 0.8))
    assert names(diagnose(m).conflict) == {"crew.lb", "crew.ub"}


def test_a_network_is_one_item():
    m = pump()
    m.x = pyo.Var([0, 1], bounds=(0, 1))
    layers = [([[1, -1], [-1, 1]], [0, 0], "relu"), ([[1, 1]], [0], None)]
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.Network.from_layers(layers), inputs=m.x)
    m.alike = pyo.Constraint(expr=(-0.1, m.x[0] - m.x[1], 0.1))
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    found = diagnose(m)
    assert len(found.big_m) == 2 and found.gap.disjunctions == [([m.nn], pytest.approx(0.1))]
    m.nn.outputs[0].setlb(0.5)
    found = diagnose(m)
    assert found.minimal and names(found.conflict) == {"nn", "alike", "nn.outputs[0].lb"}


def test_the_model_stays_as_it_was_and_long_names_fit():
    def state():
        m.pprint(text := io.StringIO())
        return text.getvalue()

    m, name = pyo.ConcreteModel(), "a_name_that_is_[b]long[/b]_" * 5
    m.add_component(name, part := schedule([2e-7, 3e-7], horizon=1.234567e-5))
    part.BigM = pyo.Suffix()
    part.BigM[None] = 1.234567e-7
    for limit in (1e-5, 4e-7):
        part.end.setub(limit)
        before, found = state(), diagnose(m)
        assert state() == before and found.feasible == (limit > 5e-7)
        assert max(map(len, str(found).splitlines())) <= 80 and "…" not in str(found)


def test_the_time_limit_is_kept():
    m, started = schedule(np.random.default_rng(0).integers(5, 50, 16).tolist(), 900), time.time()
    found = diagnose(m, bigM=899, time_limit=0.5)
    assert time.time() - started < 2.5
    assert found.feasible is not False and found.conflict == [] and "Undecided" in str(found)


def test_a_solve_that_times_out_proves_nothing(monkeypatch):
    m, solve, calls = schedule([2, 3], horizon=4), trials.solve_with, itertools.count()

    def only_the_first(model, solver, settings):
        return solve(model, solver, replace(settings, deadline=0) if next(calls) else settings)

    monkeypatch.setattr(trials, "solve_with", only_the_first)
    found = diagnose(m)
    assert found.feasible is False and not found.minimal and "may not be minimal" in str(found)
    assert names(found.conflict) > {"done[0]", "done[1]", "order[0,1]", "end.ub"}
    found = diagnose(pump(), bigM=50)
    assert found.feasible is None and [row.too_small for row in found.big_m] == [None, False]


def test_what_is_refused():
    with pytest.raises(ValueError, match="already transformed"):
        diagnose(pyo.TransformationFactory("gdp.bigm").create_using(pump()))
    with pytest.raises(ValueError, match="abstract"):
        diagnose(pyo.AbstractModel())
    with pytest.raises(ValueError, match="unknown solver"):
        diagnose(pump(), solver="abacus")


def test_the_command(script, capfd):
    assert main(["diagnose", str(script)]) == 0
    assert "No constraint has too small an M" in capfd.readouterr().out
    assert main(["diagnose", str(script), "--big-m", "0.1"]) == 1
    assert "M too small" in capfd.readouterr().out
    assert main(["diagnose", "missing.py"]) == 2


def test_no_m_is_called_valid_beyond_what_was_measured():
    m = pump()
    m.high.duty = pyo.Constraint(expr=pyo.log(m.flow) <= 4)  # undefined at the solution flow = 0
    assert row_of(diagnose(m, bigM=1000), m.high.duty).too_small is None
    m = pump()
    m.low.kind = Disjunction(expr=[[], []])
    assert "low.kind" in diagnose(m, bigM={m.low: 0.5, m.low.cap: 90}).undecided[0]


def test_the_gap_of_a_disjunction_without_an_m():
    m = pump(upper=None)
    m.demand, m.cost = pyo.Constraint(expr=m.flow >= 15), pyo.Objective(expr=m.flow)
    assert diagnose(m).gap.disjunctions == [([m.mode], pytest.approx(20))]
