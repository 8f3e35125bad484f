"""Random disjunctions as arrays, answers for them from SciPy, and many ways to type them."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy.optimize import Bounds, LinearConstraint, milp

INF = np.inf
FUNCTIONS = ["relu", "leaky", "abs", "max2", "min2", "clip", "max", "min", "pool"]
KINDS = [*FUNCTIONS, "general"]
FEATURES = ["one_hot", "domain", "defined", "extra", "y_binding", "y_missing", "f_binding", "fixed"]


@dataclass
class Case:
    """Rows are (a, lower, upper) over x, whose last entry is y. `side` rows are over (x, z)."""

    lower: np.ndarray
    upper: np.ndarray
    disjuncts: list = field(default_factory=list)
    one_hot: list = field(default_factory=list)
    definitions: list = field(default_factory=list)
    domain: list = field(default_factory=list)
    side: list = field(default_factory=list)

    @property
    def size(self):
        return len(self.lower)

    @property
    def always(self):
        return self.one_hot + self.definitions + self.domain


def maximise(cost, rows, lower, upper):
    """The LP's value and point; -inf and None if it is infeasible."""
    a, low, high = zip(*rows, (0 * cost, 0, 0), strict=True)
    system = LinearConstraint(np.array(a), low, high)
    result = milp(-cost, constraints=system, bounds=Bounds(lower, upper))
    assert result.status in (0, 2), result.message
    return (-result.fun, result.x) if result.status == 0 else (-INF, None)


def best_in(case, k, cost, side=True):
    """The best (x, z) with disjunct k chosen."""
    z = np.eye(len(case.disjuncts))[k]
    rows = [(np.append(a, 0 * z), *ends) for a, *ends in case.disjuncts[k] + case.always]
    lower, upper = np.append(case.lower, z), np.append(case.upper, z)
    return maximise(cost, rows + (case.side if side else []), lower, upper)


def enumerated(case, cost):
    return max(best_in(case, k, cost)[0] for k in range(len(case.disjuncts)))


def hull_bound(case, cost, off=(), with_definitions=True):
    """Balas's extended formulation, over the columns (x¹, z₁, x², z₂, …)."""
    n, d = case.size, len(case.disjuncts)
    whole = np.zeros((n + d, d, n + 1))
    whole[:n, :, :n], whole[n:, :, n] = np.eye(n)[:, None], np.eye(d)
    whole = whole.reshape(n + d, -1)
    rows = [(a @ whole, *ends) for a, *ends in case.side]
    rows += [(a @ whole[:n], *ends) for a, *ends in case.definitions]
    rows.append((whole[n:].sum(axis=0), 1, 1))
    rows += [(whole[n + k], 0, 0) for k in off]
    inside = case.always if with_definitions else case.one_hot + case.domain
    inside = inside + list(zip(np.eye(n), case.lower, case.upper, strict=True))
    for k, own in enumerate(case.disjuncts):
        rows.append((whole[n + k], 0, 1))
        for a, low, high in own + inside:
            for sign, end in ((1, high), (-1, low)):
                if np.isfinite(end):
                    rows.append((sign * np.kron(np.eye(d)[k], np.append(a, -end)), -INF, 0))
    return maximise(cost @ whole, rows, -INF, INF)[0]


def random_case(rng, kind, features=()):
    """A disjunction of this kind, with some of FEATURES, or "wide" for weights of 12 decades."""
    whole = rng.random() < 0.5  # small whole numbers bring ties, zeros and duplicate pieces

    def draw(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if whole else rng.normal(size=shape)

    groups = [rng.integers(2, 5) for _ in range(rng.integers(1, 3))] * ("one_hot" in features)
    inputs = sum(groups) + rng.integers(0 if groups else 3 if kind == "pool" else 1, 5)
    count = {"max": rng.integers(3, 5), "min": 3, "pool": max(min(inputs, 4), 2)}.get(kind, 2)
    defined = count * ("defined" in features and kind != "general")
    n = inputs + 2 * defined + 1
    unit = np.eye(n + 1)  # affine functions are vectors over (x, 1)
    case = Case(-abs(draw(n)) - 0.5, abs(draw(n)) + 0.5)
    if rng.random() < 0.3:
        shift = draw(n)
        case.lower, case.upper = case.lower + shift, case.upper + shift
    if "fixed" in features:
        case.upper[inputs - 1] = case.lower[inputs - 1]
    centre = np.append((case.lower + case.upper) / 2, 1)
    for start, end in itertools.pairwise(np.cumsum([0, *groups])):
        case.lower[start:end], case.upper[start:end] = 0, 1
        centre[start:end] = 1 / (end - start)
        case.one_hot.append((unit[start:end, :-1].sum(axis=0), 1, 1))

    def affine(columns=inputs):
        weights = draw(columns)
        if "wide" in features:
            weights = rng.normal(size=columns) * 10.0 ** -rng.integers(0, 13, columns)
            weights[-1] = rng.normal()
        f = weights @ unit[:columns]
        return f + (draw(1)[0] / 2 - f @ centre) * unit[-1]

    def row(f, low=0, high=INF):
        return f[:-1], low - f[-1], high - f[-1]

    def span(f):
        ends = np.sort([f[:-1] * case.lower, f[:-1] * case.upper], axis=0)
        return ends.sum(axis=1) + f[-1]

    spare = iter(range(inputs, n - 1))

    def through_variables(f):
        for _ in range(rng.integers(1, 3) if defined else 0):
            j, factor = next(spare), rng.choice([1, 1, -2])
            case.lower[j], case.upper[j] = span(f / factor) + rng.choice([0, 1]) * np.array([-1, 1])
            case.definitions.append(row(unit[j] - f / factor, 0, 0))
            f = factor * unit[j]
        return f

    y, missing = unit[n - 1], False
    if kind == "general":
        for _ in range(rng.integers(1, 5)):
            ends = [(0, INF), (-INF, 0), (0, 0), (-0.5, 0.5)]
            picks = rng.choice(4, rng.integers(0, 4), p=[0.4, 0.3, 0.15, 0.15])
            case.disjuncts.append([row(affine(n), *ends[pick]) for pick in picks])
    else:
        if kind in ("relu", "leaky", "abs", "clip"):
            f = through_variables(affine())
            pieces = [{"leaky": 0.125, "abs": -1}.get(kind, 0) * f, f]
        elif kind == "pool":
            pieces = [through_variables(unit[k]) for k in range(count)]
        else:
            pieces = [through_variables(affine()) for _ in range(count)]
        if kind == "clip":
            floor, ceiling = rng.choice([0, -0.5]), rng.choice([0.25, 1])
            pieces = [floor * unit[-1], f, ceiling * unit[-1]]
            regions = [[row(f, -INF, floor)], [row(f, floor, ceiling)], [row(f, ceiling)]]
        else:
            sign, by_output = -1 if kind.startswith("min") else 1, rng.random() < 0.5
            regions = [
                [row(sign * ((y if by_output else own) - g)) for g in pieces if g is not own]
                for own in pieces
            ]
        for piece, region in zip(pieces, regions, strict=True):
            case.disjuncts.append([row(y - piece, 0, 0), *region])
        spans = np.array([span(piece) for piece in pieces])
        case.lower[-1], case.upper[-1] = spans.min(), spans.max() + rng.choice([0, 30])
        if "y_binding" in features:
            ends = np.sort(rng.uniform(spans.min(), spans.max(), 2))
            case.lower[-1], case.upper[-1] = rng.choice([ends[0], spans.min()]), ends[1]
        elif "y_missing" in features:
            missing = True
        if "f_binding" in features:
            low, high = span(pieces[1] - pieces[0]) * rng.uniform(0.3, 1, 2)
            for rows in case.disjuncts:
                rows.append(row(pieces[1] - pieces[0], min(low, high), max(low, high)))
        if "extra" in features:
            case.disjuncts[rng.integers(len(pieces))].append(row(affine(), -0.5))
        case.disjuncts = [case.disjuncts[k] for k in rng.permutation(len(pieces))]
    if "domain" in features:
        case.domain = [row(affine(), -0.7) for _ in range(rng.integers(1, 3))]
        linked = unit[:inputs].sum(axis=0) + (rng.random() < 0.2 and not missing) * y
        case.domain.append(row(linked, -INF, linked @ centre + 1))
    if missing:
        case.lower[-1], case.upper[-1] = -INF, INF
    return case


def cut_through(rng, case, with_z):
    """Add side constraints through a point inside the hull."""
    n, d = case.size, len(case.disjuncts)
    corners = [best_in(case, k % d, rng.normal(size=n + d), False)[1] for k in range(2 * d)]
    corners = np.array([corner for corner in corners if corner is not None]).reshape(-1, n + d)
    for _ in range(rng.integers(1, 4) if len(corners) else 0):
        a = rng.normal(size=n + d) * np.repeat([1, with_z], [n, d])
        level = a @ corners.mean(axis=0)
        case.side.append((a, level - rng.choice([0.05, INF]), level + 0.05))


def as_model(rng, case, cost, scales=None):
    """The case as a user might type it. Variable i is in units that make it `scales[i]` · xᵢ."""
    n, d = case.size, len(case.disjuncts)
    row_scales = [1, 1, -1, 3, -0.1] if scales is None else [1, -1e-6, 1e-3, -7e2, 1e6]
    scales = np.ones(n) if scales is None else scales
    m = pyo.ConcreteModel()
    bounds = np.array([case.lower, case.upper]).T * scales[:, None]
    m.x = pyo.Var(range(n), bounds=dict(enumerate(map(tuple, bounds.tolist()))))
    m.named = pyo.Expression(pyo.Any)
    m.d = Disjunct(range(d))
    m.choice = Disjunction(expr=list(m.d.values()))
    variables = [*m.x.values(), *(m.d[k].binary_indicator_var for k in range(d))]
    units = np.append(scales, np.ones(d))

    def total(a, columns):
        result = sum(float(a[j] / units[j]) * variables[j] for j in columns if a[j])
        if rng.random() < 0.2 or not a[columns].any():
            m.named[len(m.named)] = result
            return m.named[len(m.named) - 1]
        return result

    def write(constraints, a, low, high, split=True):
        factor = float(rng.choice(row_scales))
        a, (low, high) = a * factor, sorted([float(low * factor), float(high * factor)])
        order = rng.permutation(len(a))
        left, right = np.split(order, [rng.integers(1, len(a) + 1)])
        left, right = total(a, left), total(-a, right)
        if low == high and not (split and rng.random() < 0.15):
            constraints.add(left == right + high if rng.random() < 0.5 else right == left - high)
        elif np.isfinite(high - low) and low < high and rng.random() < 0.5:
            constraints.add((low, total(a, order), high))
        else:
            if high < INF:
                constraints.add(left <= right + high)
            if low > -INF:
                constraints.add(left - low >= right)

    for k, rows in enumerate(case.disjuncts):
        m.d[k].rows = pyo.ConstraintList()
        for i in rng.permutation(len(rows)):
            write(m.d[k].rows, *rows[i])
    m.always, m.domain, m.side = (pyo.ConstraintList() for _ in range(3))
    for constraints, rows in (
        (m.always, case.one_hot + case.definitions),
        (m.domain, case.domain),
        (m.side, case.side),
    ):
        for row in rows:
            write(constraints, *row, split=False)
    m.objective = pyo.Objective(expr=total(cost, np.arange(n + d)), sense=pyo.maximize)
    return m
