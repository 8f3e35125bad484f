"""Seeded instances of six classic kinds of GDP model, with bounds as a modeller gives them."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction


def job_shop(seed, jobs, machines=5):
    random = np.random.default_rng(seed)
    duration = random.integers(1, 20, (jobs, machines)).tolist()
    horizon = sum(map(sum, duration))
    model = pyo.ConcreteModel()
    model.start = start = pyo.Var(range(jobs), range(machines), bounds=(0, horizon))
    model.makespan = pyo.Var(bounds=(0, horizon))
    model.order = pyo.ConstraintList()
    for job in range(jobs):
        route = random.permutation(machines).tolist()
        following = [start[job, machine] for machine in route[1:]] + [model.makespan]
        for machine, later in zip(route, following, strict=True):
            model.order.add(start[job, machine] + duration[job][machine] <= later)

    def one_at_a_time(_, a, b, m):
        return [[start[i, m] + duration[i][m] <= start[j, m]] for i, j in ((a, b), (b, a))]

    pairs = [(a, b, m) for a, b in itertools.combinations(range(jobs), 2) for m in range(machines)]
    model.no_overlap = Disjunction(pairs, rule=one_at_a_time)
    model.objective = pyo.Objective(expr=model.makespan)
    return model


def strip_packing(seed, count, width=10):
    lengths, heights = np.random.default_rng(seed).integers(2, 8, (2, count)).tolist()
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(count), bounds=lambda _, i: (0, sum(lengths) - lengths[i]))
    model.y = y = pyo.Var(range(count), bounds=lambda _, i: (0, width - heights[i]))
    model.length = pyo.Var(bounds=(0, sum(lengths)))
    model.inside = pyo.Constraint(range(count), rule=lambda m, i: x[i] + lengths[i] <= m.length)

    def apart(_, a, b):
        sides = itertools.product(((x, lengths), (y, heights)), ((a, b), (b, a)))
        return [[place[i] + size[i] <= place[j]] for (place, size), (i, j) in sides]

    model.no_overlap = Disjunction(list(itertools.combinations(range(count), 2)), rule=apart)
    model.objective = pyo.Objective(expr=model.length)
    return model


def constrained_layout(seed, count, circles=3):
    """Units that must not overlap, each inside one of some circles, joined by pipes."""
    random = np.random.default_rng(seed)
    half = (random.integers(3, 8, (count, 2)) / 2).tolist()
    centres = (random.uniform(10, 20, (circles, 2)) + 25 * np.arange(circles)[:, None]).round()
    centres[:, 1] = random.permutation(centres[:, 1])
    centres, radii = centres.tolist(), random.integers(5, 9, circles).tolist()
    pairs, axes = list(itertools.combinations(range(count), 2)), range(2)
    model = pyo.ConcreteModel()
    model.at = at = pyo.Var(range(count), axes, bounds=(0, 25 * circles + 5))
    model.distance = pyo.Var(pairs, axes, bounds=(0, 25 * circles + 5))
    model.pipes = pyo.ConstraintList()
    for (a, b), k, sign in itertools.product(pairs, axes, (1, -1)):
        model.pipes.add(model.distance[a, b, k] >= sign * (at[a, k] - at[b, k]))

    def apart(_, a, b):
        sides = itertools.product(axes, ((a, b), (b, a)))
        return [[at[i, k] + half[i][k] <= at[j, k] - half[j][k]] for k, (i, j) in sides]

    def corners(i, centre, radius):
        for signs in itertools.product((1, -1), repeat=2):
            offsets = (at[i, k] + signs[k] * half[i][k] - centre[k] for k in axes)
            yield sum(offset**2 for offset in offsets) <= radius**2

    def inside(_, i):
        return [list(corners(i, *circle)) for circle in zip(centres, radii, strict=True)]

    model.no_overlap = Disjunction(pairs, rule=apart)
    model.inside = Disjunction(range(count), rule=inside)
    price = dict(zip(pairs, random.integers(50, 300, len(pairs)).tolist(), strict=True))
    model.objective = pyo.Objective(
        expr=sum(price[a, b] * d for (a, b, _), d in model.distance.items())
    )
    return model


def process_network(seed, stages, width=5):
    """Stages of parallel units with diminishing yields, each built at a fixed cost or left out."""
    random = np.random.default_rng(seed)
    units = list(itertools.product(range(stages), range(width)))
    scale, yields, fixed, running = (
        dict(zip(units, random.uniform(*ends, len(units)).round(2).tolist(), strict=True))
        for ends in ((2, 8), (0.9, 1.6), (2, 9), (0.05, 0.3))
    )
    model = pyo.ConcreteModel()
    model.feed = feed = pyo.Var(units, bounds=(0, 40))
    model.product = product = pyo.Var(units, bounds=(0, 30))
    model.cost = cost = pyo.Var(units, bounds=(0, 30))
    model.bought = bought = pyo.Var(range(stages), bounds=(0, 40))
    model.sold = sold = pyo.Var(range(stages), bounds=(0, 12))

    def balance(_, s):
        made = sum(product[s - 1, :]) - sold[s - 1] if s else 0
        return sum(feed[s, :]) == made + bought[s]

    def built_or_not(_, *u):
        curve = pyo.exp(product[u] / (yields[u] * scale[u])) - 1 <= feed[u] / scale[u]
        built = [curve, cost[u] == fixed[u] + running[u] * feed[u]]
        return [built, [feed[u] == 0, product[u] == 0, cost[u] == 0]]

    model.balance = pyo.Constraint(range(stages), rule=balance)
    model.last = pyo.Constraint(expr=sold[stages - 1] <= sum(product[stages - 1, :]))
    model.built = Disjunction(units, rule=built_or_not)
    worth = (np.cumprod(random.uniform(1.5, 2.2, stages + 1)) ** (4 / stages)).round(2).tolist()
    trade = sum(worth[s + 1] * sold[s] - 1.6 * worth[s] * bought[s] for s in range(stages))
    model.objective = pyo.Objective(expr=trade - sum(cost.values()), sense=pyo.maximize)
    return model


def contracts(seed, periods, materials=4):
    """Buy at list price, in bulk, or with a discount beyond some amount; and share a warehouse."""
    random = np.random.default_rng(seed)
    orders = list(itertools.product(range(materials), range(periods)))
    demand, price, bulk, beyond = (
        dict(zip(orders, random.uniform(*ends, len(orders)).round(1).tolist(), strict=True))
        for ends in ((10, 50), (4, 6), (70, 120), (30, 60))
    )
    model = pyo.ConcreteModel()
    model.amount = amount = pyo.Var(orders, bounds=(0, 1000))
    model.cost = cost = pyo.Var(orders, bounds=(0, 10_000))
    model.stock = stock = pyo.Var(orders, bounds=(0, 1000))

    def balance(_, i, t):
        return stock[i, t] == (stock[i, t - 1] if t else 0) + amount[i, t] - demand[i, t]

    def contract(_, *o):
        listed = price[o] * amount[o]
        return [
            [amount[o] == 0, cost[o] == 0],
            [cost[o] == 25 + listed],
            [amount[o] >= bulk[o], cost[o] == 25 + 0.85 * listed],
            [amount[o] >= beyond[o], cost[o] == 25 + 0.7 * listed + 0.3 * price[o] * beyond[o]],
        ]

    model.balance = pyo.Constraint(orders, rule=balance)
    model.warehouse = pyo.Constraint(
        range(periods), rule=lambda _, t: sum(stock[:, t]) <= 50 * materials
    )
    model.contract = Disjunction(orders, rule=contract)
    model.objective = pyo.Objective(expr=sum(cost.values()) + 0.3 * sum(stock.values()))
    return model


def batch_sizing(seed, stages, products=6, most=4):
    """A multiproduct plant in logarithms: each stage has 1 to `most` units, of a standard size."""
    random = np.random.default_rng(seed)
    size = random.uniform(0.7, 6, (products, stages)).round(1).tolist()
    hours = random.uniform(1, 9, (products, stages)).round(1).tolist()
    demand = (1000 * random.integers(80, 220, products)).tolist()
    volumes = 300, 600, 1000, 1500, 2200, 3000, 4000
    model = pyo.ConcreteModel()
    model.volume = pyo.Var(range(stages), bounds=(math.log(volumes[0]), math.log(volumes[-1])))
    model.units = pyo.Var(range(stages), bounds=(0, math.log(most)))
    model.batch = pyo.Var(range(products), bounds=(0, math.log(volumes[-1] / 0.7)))
    model.cycle = pyo.Var(range(products), bounds=(-math.log(most), math.log(9)))
    model.needs = pyo.ConstraintList()
    for i, j in itertools.product(range(products), range(stages)):
        model.needs.add(model.volume[j] >= math.log(size[i][j]) + model.batch[i])
        model.needs.add(model.units[j] + model.cycle[i] >= math.log(hours[i][j]))
    busy = sum(q * pyo.exp(model.cycle[i] - model.batch[i]) for i, q in enumerate(demand))
    model.horizon = pyo.Constraint(expr=busy <= 6000)
    model.count = Disjunction(
        range(stages), rule=lambda m, j: [[m.units[j] == math.log(n + 1)] for n in range(most)]
    )
    model.standard = Disjunction(
        range(stages), rule=lambda m, j: [[m.volume[j] == math.log(v)] for v in volumes]
    )
    prices = random.integers(150, 400, stages).tolist()
    model.objective = pyo.Objective(
        expr=sum(p * pyo.exp(model.units[j] + 0.6 * model.volume[j]) for j, p in enumerate(prices))
    )
    return model
