"""Random networks and GDPs, restated in random units, with optima by enumeration in tidy ones.

python -m tests.solvers.units FIRST_SEED LAST_SEED    solves each in every way, and counts
"""

import itertools
import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from scipy.optimize import linprog

import pyomo_nn

NAMES = ["gdp.ideal_nonextended", "gdp.sharp", "gdp.cayley", "gdp.tight_bigm"]
SOLVERS = ["scip", "highs", "cplex", "gurobi"]
TWISTS = ["none", "penalty", "free variable", "both", "series"]
GOALS = ["linear", "equality", "quadratic"]


class Case:
    """In tidy units u lies in [0, 1]ⁿ, and y = c·u + d on each of the `pieces` (A, b, c, d).

    The model has x = origin + width · u, and y_origin + y_width · y. Its `twist` keeps the optimum.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.goal, self.size = GOALS[seed // 2 % 3], int(rng.integers(1, 4) + seed % 2)
        self.width, self.y_width = 10 ** rng.uniform(-6, 9, self.size), 10 ** rng.uniform(-7, 8)
        offsets = rng.choice([0, 0, -1, 1], self.size + 1) * 10 ** rng.uniform(-1, 4, self.size + 1)
        self.origin, self.y_origin = self.width * offsets[1:], self.y_width * offsets[0]
        self.unit = 10 ** rng.uniform(-7, 8)  # of the objective
        self.model = m = pyo.ConcreteModel()
        box = np.column_stack([self.origin, self.origin + self.width]).tolist()
        m.x = pyo.Var(range(self.size), bounds=lambda _, j: box[j])
        self.pieces = self._gdp() if seed % 2 else self._network()
        self.twist = TWISTS[seed // 6 % len(TWISTS)]
        self._set_goal(np.random.default_rng([seed, 1]))
        if seed % 5 == 0:  # Rows that change next to nothing, but whose constants are tiny.
            m.floor = pyo.Constraint(
                range(self.size), rule=lambda m, j: self._affine(np.eye(self.size)[j]) >= 1e-9
            )

    def _affine(self, a):
        """a·u in the model's variables."""
        weights = a / self.width
        terms = zip(weights.tolist(), self.model.x.values(), strict=True)
        return sum(w * x for w, x in terms) - float(weights @ self.origin)

    def _network(self):
        rng, sizes = self.rng, [self.size, 4, 3]
        layers = [
            (rng.normal(size=(b, a)), rng.normal(size=b) / 2) for a, b in itertools.pairwise(sizes)
        ]
        layers[0] = layers[0][0], -(layers[0][0] * rng.random((4, self.size))).sum(axis=1)
        out = rng.normal(size=3)
        pieces = [(np.zeros((0, self.size + 1)), np.eye(self.size, self.size + 1))]
        for w, b in layers:
            found = []
            for rows, values in pieces:
                f = w @ values + np.outer(b, np.eye(self.size + 1)[-1])
                for on in map(np.array, itertools.product([0, 1], repeat=len(b))):
                    more = np.vstack([rows, (1 - 2 * on)[:, None] * f])
                    if _least(np.zeros(self.size), more[:, :-1], -more[:, -1]) < np.inf:
                        found.append((more, on[:, None] * f))
            pieces = found
        (w, b), second = layers
        raw = [(w / self.width, b - w @ (self.origin / self.width), "relu"), (*second, "relu")]
        net = pyomo_nn.Network.from_layers([*raw, ([out * self.y_width], [self.y_origin], None)])
        self.model.nn = pyomo_nn.NetworkBlock(net, inputs=self.model.x)
        self.y = self.model.nn.outputs[0]
        return [(r[:, :-1], -r[:, -1], (out @ v)[:-1], (out @ v)[-1]) for r, v in pieces]

    def _gdp(self):
        rng, m, choices = self.rng, self.model, []
        m.y = pyo.Var(bounds=(self.y_origin - 20 * self.y_width, self.y_origin + 20 * self.y_width))
        m.choice, self.y = Disjunction(range(2)), m.y
        for number in range(2):
            options, disjuncts = [], []
            for _ in range(rng.integers(2, 4)):
                a = rng.normal(size=(2, self.size))
                b = a @ rng.random(self.size) + 0.3 * rng.random(2)
                c, d = rng.normal(size=self.size), rng.normal()
                units = 10 ** rng.uniform(-6, 6, 2)
                rows = [
                    self._affine(k * row) <= k * e for row, e, k in zip(a, b, units, strict=True)
                ]
                if not number:
                    rows.append(
                        m.y == self._affine(c * self.y_width) + d * self.y_width + self.y_origin
                    )
                options.append((a, b, c, d))
                disjuncts.append(rows)
            m.choice[number] = disjuncts
            choices.append(options)
        return [
            (np.vstack([a, other[0]]), np.append(b, other[1]), c, d)
            for (a, b, c, d), other in itertools.product(*choices)
        ]

    def _set_goal(self, twists):
        """Minimise `unit` · (something of tidy size), whose least value is `optimum`."""
        if self.twist == "series":
            self._pass_on_through_networks(twists)
        rng, m, y = self.rng, self.model, (self.y - self.y_origin) / self.y_width
        cost = rng.normal(size=self.size)
        ranges = [(d + _least(c, a, b), d - _least(-c, a, b)) for a, b, c, d in self.pieces]
        ranges = np.array([ends for ends in ranges if ends[0] < np.inf] or [(np.inf, np.inf)])
        low, high = np.nan_to_num([ranges.min(), ranges.max()], posinf=0)
        target = low + rng.uniform(-0.3, 1.3) * max(high - low, 0.1)
        if self.goal == "linear":
            goal = y + self._affine(cost)
            self.optimum = min(d + _least(c + cost, a, b) for a, b, c, d in self.pieces)
        elif self.goal == "equality":
            m.target = pyo.Constraint(expr=self.y == self.y_origin + self.y_width * target)
            goal = self._affine(cost)
            self.optimum = min(_least(cost, a, b, [c], [target - d]) for a, b, c, d in self.pieces)
        else:
            goal = (self.y - (self.y_origin + self.y_width * target)) ** 2 / self.y_width**2
            self.optimum = np.square(np.clip(target, *ranges.T) - target).min()
        self.sign = rng.choice([-1, 1])
        if self.twist in ("penalty", "both"):
            goal += self._penalty(twists, y, high)
        goal *= float(self.sign * self.unit)
        if self.twist in ("free variable", "both") and self.goal != "quadratic":
            m.total, sign = pyo.Var(), int(self.sign)
            m.sum = pyo.Constraint(
                expr=[m.total == goal, sign * m.total >= sign * goal][twists.integers(2)]
            )
            goal = m.total
        m.goal = pyo.Objective(expr=goal, sense=int(self.sign))

    def _penalty(self, rng, y, high):
        """A huge price on a slack, or on a binary, for a limit that is never reached."""
        m, size = self.model, float(10 ** rng.uniform(-3, 6))
        m.excess = pyo.Var(within=[pyo.NonNegativeReals, pyo.Binary][int(rng.random() < 0.3)])
        m.limit = pyo.Constraint(expr=size * y <= size * (float(high) + 0.1) + m.excess)
        return float(10 ** rng.uniform(2, 6)) * m.excess

    def _pass_on_through_networks(self, rng):
        """Two more, each the identity in 12 ReLUs. Their Blocks are declared against the flow."""
        m = self.model
        m.stage = pyo.Block(range(2))
        for stage in (m.stage[1], m.stage[0]):
            w, kinks = rng.uniform(0.5, 2, 6), rng.normal(size=6)
            w, kinks, out = np.r_[w, -w] / self.y_width, np.tile(kinks, 2), np.r_[1 / w, -1 / w] / 6
            layers = [
                (w[:, None], -w * (self.y_origin + self.y_width * kinks), "relu"),
                ([out * self.y_width], [self.y_origin + self.y_width * kinks.mean()], None),
            ]
            stage.nn = pyomo_nn.NetworkBlock(pyomo_nn.Network.from_layers(layers), [self.y])
            self.y = stage.nn.outputs[0]

    def judge(self, name, solver):
        """Solve, and say "right", "wrong" or "no answer"."""
        result = pyomo_nn.solve(
            pyo.TransformationFactory(name).create_using(self.model), solver, time_limit=20
        )
        if result.status not in ("optimal", "infeasible"):
            return "no answer", result
        assert result.status != "optimal" or result.gap <= 1e-6
        found = np.inf if result.objective is None else self.sign * result.objective / self.unit
        return "right" if np.isclose(found, self.optimum, 1e-5, 1e-5) else "wrong", result

    def ways(self):
        return itertools.product(
            NAMES, [s for s in SOLVERS if (s, self.goal) != ("highs", "quadratic")]
        )


def _least(cost, a, b, equal=None, to=None):
    lp = linprog(cost, a, b, equal, to, bounds=(0, 1))
    return lp.fun if lp.status == 0 else np.inf


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        case = Case(seed)
        for way in case.ways():
            verdict, result = case.judge(*way)
            counts[verdict] += 1
            if verdict != "right":
                print(
                    verdict,
                    seed,
                    case.goal,
                    case.twist,
                    *way,
                    result,
                    case.sign * case.unit * case.optimum,
                )
    print(counts)
