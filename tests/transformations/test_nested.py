"""Random trees of disjunctions that share variables and indicators in odd ways."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum, transformed

EVERYWHERE = {"descend_into": (pyo.Block, Disjunct)}


def random_tree(rng, plain=False):
    """`plain` keeps to what gdp.hull takes, and to what the guarantee on bounds covers."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-2, 3))
    m.count = pyo.Var(domain=pyo.Integers, bounds=(-1, 2))
    m.loose = pyo.Var(bounds=(-4, 4) if plain else None)
    m.ties = pyo.Constraint(expr=m.loose == m.x[0] - m.x[1])
    variables, indicators = [*m.x.values(), m.count, m.loose], []

    def sometimes(chance):
        return not plain and rng.random() < chance

    def combination(choices, size):
        picks = rng.choice(len(choices), size)
        return sum(int(rng.choice([-2, -1, 1, 2])) * choices[i] for i in picks)

    def grow(block, name, depth):
        home = m if sometimes(0.2) else block  # the Disjuncts may live apart from the Disjunction
        is_relu = rng.random() < 0.3
        sides = Disjunct(range(2 if is_relu else rng.integers(2, 4)))
        home.add_component(f"{name}_side", sides)
        block.add_component(name, Disjunction(expr=list(sides.values()), xor=not sometimes(0.2)))
        indicators.extend(side.binary_indicator_var for side in sides.values())
        f = combination([m.x[0], m.x[1], m.count], 2) + 0.5
        for k, side in sides.items():
            side.part = pyo.Block()
            holder = side.part if rng.random() < 0.3 else side
            holder.rows = pyo.ConstraintList()
            if sometimes(0.2):
                holder.local = pyo.Var(bounds=(-1, 1))
                variables.append(holder.local)
            if is_relu:
                holder.rows.add(m.x[2] == k * f)
                holder.rows.add(m.x[2] >= (1 - k) * f)
            for _ in range(0 if is_relu else rng.integers(0, 3)):
                body = combination(variables + indicators * sometimes(0.3), rng.integers(1, 4))
                level = int(rng.integers(-2, 3)) / 2
                holder.rows.add(body == level if rng.random() < 0.2 else body <= level)
            if sometimes(0.05):
                side.deactivate()
            elif sometimes(0.05):
                side.indicator_var.fix(rng.random() < 0.5)
            elif depth and rng.random() < 0.35:
                grow(holder, f"{name}{k}", depth - 1)

    for name in "ab"[: rng.integers(1, 3)]:
        grow(m, name, 2)
    m.side = pyo.Constraint(expr=(-1.5, combination(variables + indicators * (not plain), 4), 1.5))
    terms = variables + indicators * (not plain)
    m.objective = pyo.Objective(expr=sum(float(rng.normal()) * term for term in terms))
    return m


def by_definition(model):
    """A row holds if its disjunct is on, and so is every disjunct around that Disjunction."""
    m = model.clone()
    m.rows = pyo.ConstraintList()

    def write(block, off):
        for disjunction in block.component_data_objects(Disjunction, active=True):
            total = sum(side.binary_indicator_var for side in disjunction.disjuncts)
            m.rows.add(total >= 1 - off)
            m.rows.add(total <= 1 + 5 * off + 5 * (not disjunction.xor))
            for side in filter(lambda side: side.active, disjunction.disjuncts):
                slack = off + 1 - side.binary_indicator_var
                for row in side.component_data_objects(pyo.Constraint):
                    left, right = row.expr.args
                    m.rows.add(left - right <= 50 * slack)
                    if row.equality:
                        m.rows.add(right - left <= 50 * slack)
                write(side, slack)

    write(m, 0)
    for kind in (Disjunction, Disjunct):
        for component in list(m.component_data_objects(kind, **EVERYWHERE)):
            component._active = False
    return optimum(m)


def same(value):
    return None if value is None else pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_row_binds_only_if_every_ancestor_is_on(seed):
    model = random_tree(np.random.default_rng(seed))
    expected = by_definition(model)
    for name in NAMES:
        options = {"cuts": "root"} if name == "gdp.sharp" else {}
        m = pickle.loads(pickle.dumps(transformed(model, name, **options)))
        assert optimum(m) == same(expected), name
        if expected is not None:
            assert pyomo_nn.relaxation_bound(m) <= expected + 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_each_disjunction_may_get_another_transformation(seed):
    rng = np.random.default_rng([1, seed])
    m = random_tree(rng)
    m.loose.bounds = -5, 5
    expected = by_definition(m)
    disjunctions = list(m.component_data_objects(Disjunction, **EVERYWHERE))
    for disjunction in sorted(disjunctions, key=lambda d: -len(d.local_name)):
        name = str(rng.choice([*NAMES, "gdp.bigm"]))
        pyo.TransformationFactory(name).apply_to(m, targets=disjunction)
    assert optimum(m) == same(expected)
    if expected is not None:
        assert pyomo_nn.relaxation_bound(m) <= expected + 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_at_least_that_of_hull(seed):
    model = random_tree(np.random.default_rng([2, seed]), plain=True)
    hull = transformed(model, "gdp.hull")
    expected, bound = optimum(hull), optimum(hull, relaxed=True)
    for name in ("gdp.cayley", "gdp.ideal_nonextended"):
        m = transformed(model, name)
        assert optimum(m) == same(expected)
        if expected is not None:
            assert bound - 1e-6 <= pyomo_nn.relaxation_bound(m) <= expected + 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_a_disjunction_declared_outside_the_disjunct_that_holds_its_disjuncts(name, caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row, m.high.row = pyo.Constraint(expr=m.x <= 8), pyo.Constraint(expr=m.x >= 9)
    sides = m.low.sides = Disjunct(range(2))
    sides[0].row, sides[1].row = pyo.Constraint(expr=m.x <= 2), pyo.Constraint(expr=m.x <= 9.5)
    m.outside = Disjunction(expr=list(sides.values()))
    m.top = Disjunction(expr=[m.low, m.high])
    m.objective = pyo.Objective(expr=-m.x)
    assert optimum(transformed(m, name)) == same(optimum(transformed(m, "gdp.hull"))) == -9.5
    assert "binds even when that disjunct is off" in caplog.text


@pytest.mark.parametrize("name", NAMES)
def test_a_disjunct_or_a_block_as_the_instance(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-4, 4)), pyo.Var(bounds=(0, 9))
    m.part = pyo.Block(range(2))
    m.part[0].top = Disjunction(expr=[[m.y >= 1], [m.x >= 3]])
    parent = m.part[0].top.disjuncts[0]
    parent.v = pyo.Var(bounds=(-9, 9))
    parent.define = pyo.Constraint(expr=parent.v == -m.x)
    parent.relu = Disjunction(expr=[[m.y == 0, parent.v <= 0], [m.y == parent.v, parent.v >= 0]])
    m.objective = pyo.Objective(expr=m.x - 2 * m.y)
    expected = by_definition(m)
    pyo.TransformationFactory(name).apply_to(parent)
    pyo.TransformationFactory(name).apply_to(m.part[0])
    assert optimum(m) == same(expected)
    assert pyomo_nn.solve(m, "highs").objective == same(expected)
