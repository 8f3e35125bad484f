"""Random edits of a transformed model, each checked against a fresh one under gdp.bigm.

`python -m tests.transformations.edit_sequences A B` runs the seeds from A up to B.
"""

import logging
import pickle
import sys
from functools import cache

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from sklearn.ensemble import GradientBoostingRegressor

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum

OPTIONS = [{}, {"assume_fixed_vars_permanent": True}, {"cuts": "root", "network_cuts": True}]

# In these, a is from -1 to 1, b from 1 to 4, i is 0, 1 or 2, and u is the unit of x.
BEFORE_THE_BLOCKS = [
    "m.state.value = {a} * {b} * u",
    "m.capacity.value = {b} * u",
    "m.gain.value = {a} * 2",
    "m.budget.value = (4 + {b}) * u",
    "m.x[{i}].unfix(); m.x[{i}].setub({b} * u)",
    "m.x[{i}].unfix(); m.x[{i}].setlb(-{b} * u)",
    "m.x[{i}].fix(abs({a}) * u)",
    "m.x.unfix()",
    "m.given.fix({a} * u)",
    "m.given.unfix(); m.given.bounds = -u, u",
    "m.mix.set_value({a} * m.x[{i}] + m.x[1])",
    "m.spend.set_value(m.w + {b} / 4 * m.x[{i}] <= m.budget)",
]
AFTER_THEM = [
    "m.on.more.add(m.x[{i}] + {a} * m.x[1] <= {b} / 2 * u)",
    "m.high.more.add(m.second.outputs[0] <= {b} * u)",
    "m.on.floor.set_value(m.x[{i}] >= {a} * u)",
    "m.on.floor.deactivate()",
    "m.on.floor.activate()",
    "m.first.outputs[0].setub((2 + {b}) * u)",
    "m.either.deactivate()",
    "m.either.activate()",
    "m.on.size.xor = {i} > 0",
    "m.rule.set_value(m.wanted.implies(m.{disjunct}.indicator_var))",
    "m.wanted.fix({i} > 0)",
    "m.wanted.unfix()",
    "m.low.deactivate()",
    "m.low.activate()",
]


@cache
def predictors(seed, u):
    rng = np.random.default_rng(seed)

    def net():
        hidden = rng.normal(size=(3, 2)) / u, rng.normal(size=3), "relu"
        return pyomo_nn.Network.from_layers([hidden, (rng.normal(size=(1, 3)) * u / 2, [0], None)])

    x = rng.uniform(-4, 6, (60, 2))
    trees = GradientBoostingRegressor(n_estimators=2, max_depth=2, learning_rate=1, random_state=0)
    return net(), net(), pyomo_nn.load(trees.fit(x * u, np.sin(x[:, 0]) + x[:, 1] / 3))


def build(seed, u, edits=(), cost_bounds=None):
    first, second, trees = predictors(seed, u)
    m = pyo.ConcreteModel()
    for name, value in {"state": u, "capacity": u, "gain": 1, "budget": 5 * u}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.x, m.w = pyo.Var(range(3), bounds=(0, u)), pyo.Var(within=pyo.NonNegativeReals)
    m.given, m.cost = pyo.Var(), pyo.Var(bounds=cost_bounds)
    m.given.fix(0)
    m.mix = pyo.Expression(expr=m.x[0] - m.x[2])
    m.spend = pyo.Constraint(expr=m.w + m.x[0] <= m.budget)
    edit(m, u, (text for early, text in edits if early))

    m.first = pyomo_nn.NetworkBlock(first, [m.x[0], m.state])
    m.second = pyomo_nn.NetworkBlock(second, [m.first.outputs[0], m.x[1] + m.given])
    m.trees = pyomo_nn.NetworkBlock(trees, [m.gain * m.x[2], m.w])
    m.hinge = pyomo_nn.relu(m.mix + u)  # It starts without a disjunction.
    m.off, m.on, m.low, m.high = (Disjunct() for _ in range(4))
    m.off.rows = pyo.ConstraintList(rule=[m.cost == 0, m.x[1] <= u / 2])
    m.on.rows = pyo.ConstraintList(rule=[m.cost == u + m.x[1] / 3, m.mix <= m.capacity])
    m.on.floor = pyo.Constraint(expr=m.x[2] >= u / 3)
    m.on.nn = pyomo_nn.NetworkBlock(first, [m.x[1], m.x[2]])
    m.on.cap = pyo.Constraint(expr=m.on.nn.outputs[0] <= m.capacity)
    m.on.size = Disjunction(expr=[[m.x[0] <= m.capacity / 4], [m.x[0] + m.given >= u * 0.9]])
    m.unit = Disjunction(expr=[m.off, m.on])
    m.low.cap = pyo.Constraint(expr=m.second.outputs[0] + m.cost <= m.capacity)
    m.high.cap = pyo.Constraint(expr=m.w <= m.capacity)
    m.on.more, m.high.more = pyo.ConstraintList(), pyo.ConstraintList()
    m.level = Disjunction(expr=[m.low, m.high])
    m.either = Disjunction(expr=[[m.x[0] <= 0.3 * u], [m.x[2] <= 0.4 * u]], xor=False)
    m.wanted = pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.wanted.implies(m.on.indicator_var))
    terms = [*m.x.values(), m.w / 9, m.cost, m.second.outputs[0], m.hinge.outputs[0], m.given]
    weights = np.random.default_rng(seed).normal(size=len(terms)) / u
    m.goal = pyo.Objective(expr=m.trees.outputs[0] + weights @ terms, sense=pyo.maximize)
    edit(m, u, (text for early, text in edits if not early))
    return m


def edit(m, u, texts):
    for text in texts:
        exec(text, {"m": m, "u": u})


def expected(seed, u, edits):
    fresh = build(seed, u, edits, cost_bounds=(-9 * u, 9 * u))
    fresh.w.setub(20 * u)
    fresh.given.bounds = -u, u
    if not fresh.either.active:
        fresh.either_disjuncts.deactivate()
    pyo.TransformationFactory("gdp.bigm").apply_to(fresh)
    return optimum(fresh)


def by_pyomos_highs(m, solver):
    pyomo_nn.refresh(m)
    result = solver.solve(m, load_solutions=False, options={"mip_rel_gap": 0})
    if not pyo.check_optimal_termination(result):
        return None
    m.solutions.load_from(result)
    return pyo.value(m.goal)


def run(seed, steps):
    """Each sequence of edits so far, with the right optimum, that of `solve` and that of HiGHS."""
    rng, u, name = np.random.default_rng(seed), (1.0, 370.0, 0.013)[seed % 3], NAMES[seed % 4]
    options = OPTIONS[rng.integers(3 if name in ("gdp.sharp", "gdp.ideal_nonextended") else 2)]
    ours, theirs, edits, solver = build(seed, u), build(seed, u), [], pyo.SolverFactory("highs")
    for m in (ours, theirs):
        pyo.TransformationFactory(name).apply_to(m, **options)
    for _ in range(steps):
        for _ in range(rng.integers(1, 4)):
            early = rng.random() < 0.55
            text = rng.choice(BEFORE_THE_BLOCKS if early else AFTER_THEM).format(
                a=f"({rng.uniform(-1, 1):.3f})",
                b=f"{rng.uniform(1, 4):.3f}",
                i=rng.integers(3),
                disjunct=rng.choice(["off", "on", "high"]),
            )
            edits.append((early, text))
            edit(ours, u, [text])
            edit(theirs, u, [text])
        ours = [ours, ours, ours.clone(), pickle.loads(pickle.dumps(ours))][rng.integers(4)]
        found = pyomo_nn.solve(ours, ("scip", "highs")[seed % 2]).objective
        yield list(edits), expected(seed, u, edits), found, by_pyomos_highs(theirs, solver)
        assert not pyomo_nn.refresh(ours)


def agree(best, *found):
    """Trees keep a margin from their thresholds, in proportion to the range that they had."""
    return all(a is best if None in (a, best) else abs(a - best) < 2e-3 for a in found)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for edits, *values in run(seed, 8):
            if not agree(*values):
                print(seed, values, [text for _, text in edits])
                break
