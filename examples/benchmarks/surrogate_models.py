"""Optimisation models with surrogates in them, as Pyomo users write them.

Each takes `embed(block, network_name, inputs)`, which puts that network on `block` and returns its
outputs, so the same model can be built by any tool.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

# About the mean and the standard deviation of each feature in the two public data sets.
# The wine network's first input is a wine's number in its data set.
WINE = (
    [800, 8.3, 0.53, 0.27, 2.5, 0.087, 16, 46, 0.9967, 3.31, 0.66],
    [460, 1.7, 0.18, 0.19, 1.4, 0.047, 10, 33, 0.0019, 0.15, 0.17],
)
WATER = (
    [7.1, 196, 22_000, 7.1, 333, 426, 14.3, 66, 4.0],
    [1.6, 33, 8_700, 1.6, 41, 81, 3.3, 16, 0.78],
)


def look_alikes(moments, count):
    mean, deviation = np.array(moments)
    return abs(np.random.default_rng(count).normal(mean, deviation, (count, len(mean))))


def ackley(embed):
    """A deep network of two inputs, minimised outside a half-plane."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-3.5, 3.5))
    m.away = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1.2)
    m.goal = pyo.Objective(expr=embed(m, "ackley", list(m.x.values()))[0])
    return m


def himmelblau(embed):
    """Four minima of nearly equal depth."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-5, 5))
    m.goal = pyo.Objective(expr=embed(m, "himmelblau", list(m.x.values()))[0])
    return m


def design(embed):
    """Five inputs shared by two networks: one is the objective, the other a constraint."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-2, 2))
    m.cost, m.stress = pyo.Block(), pyo.Block()
    m.safe = pyo.Constraint(expr=embed(m.stress, "design_load", list(m.x.values()))[0] <= 1.5)
    m.goal = pyo.Objective(expr=embed(m.cost, "design_cost", list(m.x.values()))[0])
    return m


def planning(embed, periods=8):
    """One reactor network for each period, coupled by stock and a ramp limit."""
    rng = np.random.default_rng(periods)
    demand, heat = rng.uniform(2, 4.5, periods).tolist(), rng.uniform(0.02, 0.12, periods).tolist()
    m, T = pyo.ConcreteModel(), range(periods)
    m.feed, m.kelvin = pyo.Var(T, bounds=(2, 10)), pyo.Var(T, bounds=(320, 380))
    m.stock, m.plant, m.rows = pyo.Var(T, bounds=(0, 2)), pyo.Block(T), pyo.ConstraintList()
    for t in T:
        made = embed(m.plant[t], "reactor", [m.feed[t], m.kelvin[t]])[0]
        m.rows.add(m.stock[t] == (m.stock[t - 1] if t else 0) + made - demand[t])
        if t:
            m.rows.add((-25, m.kelvin[t] - m.kelvin[t - 1], 25))
    m.goal = pyo.Objective(
        expr=sum(m.feed[t] + heat[t] * (m.kelvin[t] - 320) + 0.15 * m.stock[t] for t in T)
    )
    return m


def control(embed, steps=6):
    """A network of the dynamics, fed its own output: bring a pendulum to rest."""
    m, T = pyo.ConcreteModel(), range(steps + 1)
    m.angle, m.speed = pyo.Var(T, bounds=(-2.5, 2.5)), pyo.Var(T, bounds=(-3, 3))
    m.torque, m.miss = pyo.Var(T[:-1], bounds=(-2, 2)), pyo.Var(T[1:], range(3), bounds=(0, 3))
    m.step, m.rows = pyo.Block(T[:-1]), pyo.ConstraintList()
    m.rows.add(m.angle[0] == 2.0)
    m.rows.add(m.speed[0] == 0.5)
    for t in T[:-1]:
        angle, speed = embed(m.step[t], "pendulum", [m.angle[t], m.speed[t], m.torque[t]])
        m.rows.add(m.angle[t + 1] == angle)
        m.rows.add(m.speed[t + 1] == speed)
        for k, v in enumerate((m.angle[t + 1], m.speed[t + 1], m.torque[t])):
            m.rows.add(m.miss[t + 1, k] >= v)
            m.rows.add(m.miss[t + 1, k] >= -v)
    m.goal = pyo.Objective(expr=sum((1, 0.3, 0.1)[k] * v for (_, k), v in m.miss.items()))
    return m


def superstructure(embed, sites=2):
    """At each site build one of three reactors, or none: the networks stand inside disjuncts."""
    m, S = pyo.ConcreteModel(), range(sites)
    m.feed, m.kelvin, m.volume = (
        pyo.Var(S, bounds=(2, 10)),
        pyo.Var(S, bounds=(320, 380)),
        pyo.Var(S, bounds=(2, 14)),
    )
    m.made, m.cost = pyo.Var(S, bounds=(0, 10)), pyo.Var(S, bounds=(0, 40))
    m.unit, m.idle = Disjunct(S, range(3)), Disjunct(S)
    for (s, k), unit in m.unit.items():
        made = embed(unit, f"unit{k}", [m.feed[s], m.kelvin[s], m.volume[s]])[0]
        unit.makes = pyo.Constraint(expr=m.made[s] == made)
        running = (1 + 0.1 * s) * m.feed[s] + 0.05 * (m.kelvin[s] - 320) + 0.2 * m.volume[s]
        unit.costs = pyo.Constraint(expr=m.cost[s] == 1 + 0.7 * k + running)
    for s, idle in m.idle.items():
        idle.makes = pyo.Constraint(expr=m.made[s] == 0)
    m.choice = Disjunction(S, rule=lambda m, s: [m.idle[s], *(m.unit[s, k] for k in range(3))])
    m.demand = pyo.Constraint(expr=sum(m.made.values()) >= 4.2 * sites)
    m.goal = pyo.Objective(expr=sum(m.cost.values()))
    return m


def incentives(embed, people=100):
    """Many copies of one network, each with one free input, under one budget."""
    rng = np.random.default_rng(people)
    m, P = pyo.ConcreteModel(), range(people)
    m.offer, m.person = pyo.Var(P, bounds=(0, 2.5)), pyo.Block(P)
    traits = rng.uniform([900, 2.5], [1600, 4.2], (people, 2)).tolist()
    m.budget = pyo.Constraint(expr=sum(m.offer.values()) <= 0.5 * people)
    m.goal = pyo.Objective(
        expr=sum(embed(m.person[p], "uptake", [m.offer[p], *traits[p]])[0] for p in P),
        sense=pyo.maximize,
    )
    return m


def blending(embed, wines=3):
    """Eleven inputs, each a mixture of a few scarce lots: the true domain is a small polytope."""
    lots = look_alikes(WINE, 8)
    m, W, L = pyo.ConcreteModel(), range(wines), range(len(lots))
    m.share, m.wine, m.rows = pyo.Var(W, L, bounds=(0, 1)), pyo.Block(W), pyo.ConstraintList()
    m.x = pyo.Var(
        W, range(11), bounds=lambda _, w, i: (float(lots[:, i].min()), float(lots[:, i].max()))
    )
    for w in W:
        m.rows.add(sum(m.share[w, :]) == 1)
        for i in range(11):
            m.rows.add(m.x[w, i] == sum(float(lots[k, i]) * m.share[w, k] for k in L))
    for k in L:
        m.rows.add(sum(m.share[:, k]) <= 0.2 * wines)
    m.goal = pyo.Objective(
        expr=sum(embed(m.wine[w], "wine", list(m.x[w, :]))[0] for w in W), sense=pyo.maximize
    )
    return m


def treatment(embed, count=10):
    """Spend nine budgets so that a classifier passes as many water samples as it can."""
    start, spread = look_alikes(WATER, count), WATER[1]
    m, S, F = pyo.ConcreteModel(), range(count), range(9)
    m.x = pyo.Var(
        S,
        F,
        bounds=lambda _, s, f: (float(start[s, f] - spread[f]), float(start[s, f] + spread[f])),
    )
    m.dose, m.passes = pyo.Var(S, F, bounds=(0, 1)), pyo.Var(S, domain=pyo.Binary)
    m.sample, m.rows = pyo.Block(S), pyo.ConstraintList()
    for s in S:
        m.rows.add(embed(m.sample[s], "water", list(m.x[s, :]))[0] >= 1 - 21 * (1 - m.passes[s]))
        for f in F:
            change = (m.x[s, f] - float(start[s, f])) / float(spread[f])
            m.rows.add(m.dose[s, f] >= change)
            m.rows.add(m.dose[s, f] >= -change)
    for f in F:
        m.rows.add(sum(m.dose[:, f]) <= 0.1 * count)
    m.goal = pyo.Objective(expr=sum(m.passes.values()), sense=pyo.maximize)
    return m


PROBLEMS = [
    ackley,
    himmelblau,
    design,
    planning,
    control,
    superstructure,
    incentives,
    blending,
    treatment,
]
