"""Random models with special ordered sets and missing bounds, and their optima by enumeration."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import linprog

BOUNDED = [(0, 4), (-3, 5), (-4, 0), (0, 2), (-2, 2), (1, 3)]
OPEN = [(0, None), (0, None), (None, None), (None, 2), (-1, None)]


@dataclass
class System:
    """Rows (a, b, is_equal); sets (level, members); curves (x, y, points, values); and choices."""

    rows: list = field(default_factory=list)
    sets: list = field(default_factory=list)
    curves: list = field(default_factory=list)
    choices: list = field(default_factory=list)  # (xor, systems)


class Case:
    """`share` of the variables lack a bound. The model is in units of up to 10 ** ±`digits`."""

    def __init__(self, seed, share=0.0, digits=0):
        self.random = random = np.random.default_rng(seed)
        self.n = n = int(random.integers(3, 6))
        kinds = [OPEN if random.random() < share else BOUNDED for _ in range(n)]
        self.bounds = [kind[random.integers(len(kind))] for kind in kinds]
        self.fixed = {0: float(random.integers(2))} if random.random() < 0.15 else {}
        self.bounds[0] = (0, 4) if self.fixed else self.bounds[0]
        self.cost = random.integers(-3, 4, n)
        self.system = self._system(0)
        self.digits, self.units = digits, 10 ** random.uniform(-digits, digits, n + 1)

    def _system(self, depth):
        random, system = self.random, System()
        for _ in range(random.integers(1, 4 if depth == 0 else 3)):
            a = random.integers(-3, 4, self.n) * (random.random(self.n) < 0.7)
            if a.any():
                system.rows.append((a, int(random.integers(-2, 7)), random.random() < 0.15))
        if random.random() < (0.6, 0.3, 0.3)[depth]:
            members = random.permutation(self.n)[: random.integers(2, self.n + 1)]
            system.sets.append((int(random.choice([1, 1, 2, 2, 3])), members.tolist()))
        if random.random() < 0.2:
            points = [-4, *sorted(random.choice(range(-3, 5), 2, replace=False).tolist()), 5]
            pair = random.permutation(self.n)[:2].tolist()
            if None not in self.bounds[pair[0]]:
                system.curves.append((*pair, points, random.integers(-3, 5, 4).tolist()))
        if random.random() < (0.85, 0.2, 0)[depth]:
            system.choices.append((random.random() < 0.85, [self._system(depth + 1) for _ in "ab"]))
        return system

    def model(self):
        m, units = pyo.ConcreteModel(), self.units.tolist()
        m.x = pyo.Var(range(self.n))
        for j, ends in enumerate(self.bounds):
            m.x[j].bounds = [None if end is None else end * units[j] for end in ends]
        for j, value in self.fixed.items():
            m.x[j].fix(value * units[j])
        self._write(self.system, m, m.x, np.random.default_rng(0))
        m.gain = pyo.Objective(expr=self._sum(self.cost * units[-1], m.x), sense=pyo.maximize)
        return m

    def _sum(self, weights, x):
        return sum(float(a / self.units[j]) * x[j] for j, a in enumerate(weights) if a)

    def _write(self, system, block, x, random):
        block.rows = pyo.ConstraintList()
        for a, b, is_equal in system.rows:
            unit = 10 ** random.uniform(-self.digits, self.digits)
            body = self._sum(a * unit, x)
            block.rows.add(body == b * unit if is_equal else body <= b * unit)
        for level, members in system.sets:
            weights = {j: 1.5 * members.index(j) for j in members}
            block.sos = pyo.SOSConstraint(var=x, index=sorted(members), weights=weights, sos=level)
        for i, j, points, values in system.curves:
            points, values = (self.units[i] * np.array(points), self.units[j] * np.array(values))
            block.curve = pyo.Piecewise(
                x[j],
                x[i],
                pw_pts=points.tolist(),
                f_rule=values.tolist(),
                pw_constr_type="EQ",
                warning_tol=-1.0,
            )
        for xor, systems in system.choices:
            block.side = Disjunct(range(len(systems)))
            for side, inner in zip(block.side.values(), systems, strict=True):
                self._write(inner, side, x, random)
            block.choice = Disjunction(expr=list(block.side.values()), xor=xor)

    def _pieces(self, system):
        """The rows of each polyhedron in the union."""
        eye, factors = np.eye(self.n), [[system.rows]]
        for level, members in system.sets:
            starts = range(max(len(members) - level, 0) + 1)
            zeros = [members[:k] + members[k + level :] for k in starts]
            factors.append([[(eye[j], 0, True) for j in each] for each in zeros])
        for i, j, points, values in system.curves:
            slopes = np.diff(values) / np.diff(points)
            factors.append(
                [
                    [
                        (eye[j] - s * eye[i], v - s * p, True),
                        (eye[i], q, False),
                        (-eye[i], -p, False),
                    ]
                    for s, v, p, q in zip(slopes, values, points, points[1:], strict=False)
                ]
            )
        for _, systems in system.choices:
            factors.append([piece for inner in systems for piece in self._pieces(inner)])
        return [list(itertools.chain(*parts)) for parts in itertools.product(*factors)]

    def optimum(self):
        """In the model's units: −∞ if it is infeasible, and ∞ if unbounded."""
        bounds = [(self.fixed[j],) * 2 if j in self.fixed else b for j, b in enumerate(self.bounds)]
        best = -np.inf
        for rows in self._pieces(self.system):
            rows = rows + [(-a, -b, False) for a, b, is_equal in rows if is_equal]
            a, b = ([row[k] for row in rows] or None for k in (0, 1))
            lp = linprog(-self.cost, a, b, bounds=bounds, options={"presolve": False})
            if lp.status == 0:
                best = max(best, -lp.fun)
            elif lp.status != 2 and linprog(0 * self.cost, a, b, bounds=bounds).status == 0:
                return np.inf
        return best * self.units[-1]

    def agrees(self, result, optimum):
        if np.isinf(optimum):
            return result.status == ("unbounded" if optimum > 0 else "infeasible")
        tolerance = 1e-4 * self.units[-1] + 1e-5 * abs(optimum)
        return result.status == "optimal" and abs(result.objective - optimum) <= tolerance
