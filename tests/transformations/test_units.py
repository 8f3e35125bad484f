"""The same disjunction in other units has the same optimum, shape and cuts."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_nn
from pyomo_nn.solvers.problems.compile import compile_model
from tests.transformations import cases
from tests.transformations.helpers import NAMES, optimum, transformed


class Units:
    """A case as a model in v = origin + scale · x, with each row in units of its own."""

    def __init__(self, rng, case, ugly):
        n, d = case.size, len(case.disjuncts)
        self.scale, self.origin = np.ones(n + d), np.zeros(n + d)
        if ugly:
            free = np.flatnonzero(
                ~sum((a != 0 for a, *_ in case.one_hot), np.zeros(n)).astype(bool)
            )
            self.scale[free] = 10 ** rng.uniform(-6, 9, len(free))
            self.scale[n - 1] = 10 ** rng.uniform(-7, 8)
            shift = rng.choice([-1, 0, 1], len(free)) * 10 ** rng.uniform(0, 6, len(free))
            self.origin[free] = shift * self.scale[free]
        m = self.model = pyo.ConcreteModel()
        box = self.origin[:n] + self.scale[:n] * np.array([case.lower, case.upper])
        m.x = pyo.Var(range(n), bounds=dict(enumerate(map(tuple, box.T.tolist()))))
        m.d = Disjunct(range(d))
        m.choice = Disjunction(expr=list(m.d.values()))
        m.zero = pyo.Expression(expr=0)
        variables = self.variables(m)

        def write(block, name, rows):
            block.add_component(name, constraints := pyo.ConstraintList())
            for a, low, high in rows:
                factor = 10 ** rng.uniform(-7, 8) if ugly else 1
                w = factor * a / self.scale[: len(a)]
                body = sum(float(w[j]) * variables[j] for j in np.flatnonzero(w)) + m.zero
                low, high = (factor * np.array([low, high]) + w @ self.origin[: len(a)]).tolist()
                constraints.add(body == low if low == high else (low, body, high))

        for k, rows in enumerate(case.disjuncts):
            write(m.d[k], "rows", rows)
        write(m, "always", case.one_hot + case.definitions + case.side)
        write(m, "domain", case.domain)
        m.mention = pyo.Objective(expr=sum(variables))

    @staticmethod
    def variables(m):
        return [*m.x.values(), *(side.binary_indicator_var for side in m.d.values())]

    def frame(self, m, variables):
        """Matrix and origin with columns = matrix · u + origin, where u starts with (x, z)."""
        column = {id(variable): j for j, variable in enumerate(variables)}
        own = [column[id(variable)] for variable in self.variables(m)]
        matrix, origin = np.zeros((len(variables),) * 2), np.zeros(len(variables))
        matrix[own, range(len(own))], origin[own] = self.scale, self.origin
        others = [j for j in range(len(variables)) if j not in own]
        for place, j in enumerate(others, len(own)):  # the copies of gdp.cayley
            maps = pyo.TransformationFactory("gdp.cayley")
            i = maps.get_src_var(variables[j]).index()
            k = maps.get_src_disjunct(variables[j].parent_block()).index()
            matrix[j, [place, len(m.x) + k]] = self.scale[i], self.origin[i]
        return matrix, origin


def in_frame(rows, lower, upper, matrix, origin):
    """Rows over the columns, as rows of unit size over u."""
    a, shift = rows @ matrix, rows @ origin
    size = np.maximum(abs(a).max(axis=1, initial=0), 1e-7 * abs(rows) @ abs(origin))
    size[size == 0] = 1
    return a / size[:, None], (lower - shift) / size, (upper - shift) / size


def maximise(gain, system, integer=None):
    options = {"mip_rel_gap": 0, "presolve": False}
    result = milp(
        -gain, constraints=system, bounds=Bounds(-1e3, 1e3), integrality=integer, options=options
    )
    return (-result.fun, result.x) if result.status == 0 else (-np.inf, None)


@pytest.mark.parametrize("seed", [1])
@pytest.mark.parametrize("kind", cases.KINDS)
def test_optimum_cuts_and_shape(kind, seed):
    rng = np.random.default_rng([cases.KINDS.index(kind), seed])
    case = cases.random_case(rng, kind, [f for f in cases.FEATURES if rng.random() < 0.25])
    n, d = case.size, len(case.disjuncts)
    cases.cut_through(rng, case, with_z=True)
    cost = rng.normal(size=n + d)
    best = cases.enumerated(case, cost)
    corners = [cases.best_in(case, k % d, rng.normal(size=n + d))[1] for k in range(2 * d)]
    corners = np.array([corner for corner in corners if corner is not None])
    plain, ugly = Units(rng, case, False), Units(rng, case, True)

    for name in NAMES:
        m = transformed(ugly.model, name, domain=[ugly.model.domain])
        compiled = compile_model(m)
        program, frame = compiled.program, ugly.frame(m, compiled.variables)
        width = len(program.lower)
        rows = np.vstack([program.matrix.toarray(), np.eye(width)])
        sides = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
        system = [LinearConstraint(*in_frame(rows, *sides, *frame))]
        gain = np.pad(cost, (0, width - n - d))
        integer = np.isin(np.arange(width), np.arange(n, n + d))
        assert maximise(gain, system, integer)[0] == pytest.approx(best, abs=1e-4), name
        if name in ("gdp.sharp", "gdp.ideal_nonextended") and len(corners):
            pool = compiled.pool()
            for _ in range(100):
                bound, point = maximise(gain, system)
                cuts = pool.separate(frame[0] @ point + frame[1], 1e-5)
                if not len(cuts):
                    break
                a, low, high = in_frame(cuts.matrix.toarray(), -np.inf, cuts.upper, *frame)
                assert (corners @ a.T <= high + 1e-6).all(), name
                system.append(LinearConstraint(a, low, high))
            hull = cases.hull_bound(case, cost, with_definitions=False)
            assert name == "gdp.sharp" or bound <= hull + 2e-3
    reference = transformed(plain.model, name, domain=[plain.model.domain])
    (entry,), (expected,) = pyomo_nn.report(m), pyomo_nn.report(reference)
    assert best == -np.inf or set(entry.pruned) <= set(expected.pruned)
    assert entry.recognised != "linear disjunction" or expected.recognised == entry.recognised


@pytest.mark.parametrize("seed", range(12))
def test_bounds_that_only_an_lp_finds(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    case = cases.Case(np.full(n, -np.inf), np.full(n, np.inf))
    case.side = [(rng.normal(size=n), -rng.random(), rng.random()) for _ in range(n + 2)]
    case.disjuncts = [[(np.eye(n)[0], -np.inf, 0)], [(np.eye(n)[0], 0, np.inf)]]
    units = Units(rng, case, ugly=True)
    (part,) = compile_model(transformed(units.model, "gdp.tight_bigm")).parts
    box = part.disjunction.domain
    for sign, end in ((1, box.upper[0]), (-1, box.lower[0])):
        truth = cases.maximise(sign * np.eye(n)[0], case.side, -np.inf, np.inf)[0]
        assert truth - 1e-9 <= sign * (end - units.origin[0]) / units.scale[0] <= truth + 0.1


@pytest.mark.parametrize("unit", [1e-12, 1e-7, 1, 3e8, 7e11])
def test_a_row_of_constants_is_judged_in_its_own_units(unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.p = pyo.Param([1, 2, 3], mutable=True, initialize={i: i / 10 * unit for i in (1, 2, 3)})
    m.p[3] = np.nextafter(m.p[1].value + m.p[2].value, 0)
    m.choice = Disjunction(expr=[[m.x <= 1], [m.x <= 2], [m.x <= 3]])
    _, true, false = m.choice.disjuncts
    true.tie = pyo.Constraint(expr=m.p[1] + m.p[2] - m.p[3] <= 0)
    false.gap = pyo.Constraint(expr=m.p[1] + m.p[2] <= 0.9999 * m.p[3])
    m.objective = pyo.Objective(expr=-m.x)
    assert optimum(transformed(m, "gdp.tight_bigm")) == pytest.approx(-2)


@pytest.mark.parametrize("name", NAMES)
def test_1e20_is_infinite(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e20)), pyo.Var(bounds=(-1e30, 1e20))
    m.cap, m.loose = pyo.Constraint(expr=m.x <= 10), pyo.Constraint(expr=m.y + 1e6 >= -1e20)
    m.choice = Disjunction(
        expr=[[m.x <= 2, pyo.inequality(0, m.y, 7)], [pyo.inequality(6, m.x, 1e20), m.y == 1]]
    )
    m.choice.disjuncts[0].loose = pyo.Constraint(expr=m.x + 1e6 <= 1e20)
    m.objective = pyo.Objective(expr=m.x + 2 * m.y, sense=pyo.maximize)
    done = transformed(m, name)
    done.x.setub(None)
    program = compile_model(done).program
    numbers = np.r_[program.matrix.data, program.row_lower, program.row_upper, program.lower]
    assert abs(numbers[np.isfinite(numbers)]).max() < 100
    assert pyomo_nn.solve(done, "highs").objective == pytest.approx(16)
    m.cap.deactivate()
    assert pyomo_nn.solve(transformed(m, name)).status == "unbounded"
    m.choice.disjuncts[0].curve = pyo.Constraint(expr=m.x**2 <= 1)
    with pytest.raises(GDP_Error, match="Cannot estimate M"):
        pyo.TransformationFactory(name).apply_to(m, fallback="gdp.bigm")
    with pytest.raises(GDP_Error, match=r"'x'.* has no upper bound"):
        pyo.TransformationFactory(name).apply_to(m)
    assert m.x.ub == 1e20
    m.x.bounds = m.y.bounds = 0, 10
    m.loose.deactivate()
    assert abs(compile_model(transformed(m, name)).program.matrix.data).max() < 1e3
