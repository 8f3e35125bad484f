"""Design a process with recycle: choose its feed, its reactor and its separator.

    feed ─► mixer ─► reactor ─► separator ─► product
              ▲                     │
              └───── recycle ── splitter ─► purge

A turns into B. The feed brings an inert I, which builds up in the loop unless some is purged. The
splitter and the reactors make the model nonconvex. Flows are in kmol/h, and money in $/h.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn

SPECIES = "A", "B", "I"
STREAMS = "feed", "inlet", "outlet", "product", "overhead", "recycle"
FEEDS = {"crude": (0.12, 2.0), "refined": (0.02, 2.9)}  # the share of inert, and the price
SEPARATORS = {  # the share of each species that leaves with the product; the fixed and sized cost
    "flash": ({"A": 0.04, "B": 0.80, "I": 0.01}, 10, 0.5),
    "column": ({"A": 0.01, "B": 0.99, "I": 0.0}, 45, 2.0),
}
RATE = 40  # kmol/h for each m³ of pure A
PRICE, DEMAND, PURITY = 9.0, 100, 0.95


def build_model():
    m = pyo.ConcreteModel()
    m.flow = f = pyo.Var(STREAMS, SPECIES, bounds=(0, 500), initialize=50)
    m.total = pyo.Expression(STREAMS, rule=lambda _, s: sum(f[s, :]))
    m.volume = pyo.Var(bounds=(1, 30), initialize=10)
    m.conversion = pyo.Var(bounds=(0, 0.95), initialize=0.5)
    m.purged = pyo.Var(bounds=(0.01, 1), initialize=0.1)
    m.cost = pyo.Var(["feed", "reactor", "separator"], bounds=(0, 1500))
    m.throughput = pyo.Var(bounds=(10, 500), initialize=150)

    m.balances = pyo.ConstraintList()
    m.balances.add(m.throughput == m.total["inlet"])
    for c, made in zip(SPECIES, (-1, 1, 0), strict=True):
        m.balances.add(f["inlet", c] == f["feed", c] + f["recycle", c])
        m.balances.add(f["outlet", c] == f["inlet", c] + made * m.conversion * f["inlet", "A"])
        m.balances.add(f["outlet", c] == f["product", c] + f["overhead", c])
        m.balances.add(f["recycle", c] == (1 - m.purged) * f["overhead", c])
    m.no_product_in_feed = pyo.Constraint(expr=f["feed", "B"] == 0)
    m.demand = pyo.Constraint(expr=f["product", "B"] <= DEMAND)
    m.purity = pyo.Constraint(expr=f["product", "B"] >= PURITY * m.total["product"])

    @m.Disjunct(list(FEEDS))
    def feed(d, name):
        inert, price = FEEDS[name]
        d.inert = pyo.Constraint(expr=f["feed", "I"] == inert * m.total["feed"])
        d.cost = pyo.Constraint(expr=m.cost["feed"] == price * m.total["feed"])

    damkoehler = RATE * m.volume / m.throughput
    m.reactor = Disjunct(["tank", "tube"])
    tank, tube = m.reactor.values()
    tank.kinetics = pyo.Constraint(expr=m.conversion == damkoehler * (1 - m.conversion))
    tank.cost = pyo.Constraint(expr=m.cost["reactor"] == 15 + 14 * m.volume**0.6)
    tube.kinetics = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-damkoehler))
    tube.cost = pyo.Constraint(expr=m.cost["reactor"] == 30 + 20 * m.volume**0.6)

    @m.Disjunct(list(SEPARATORS))
    def separator(d, name):
        shares, fixed, sized = SEPARATORS[name]
        d.split = pyo.Constraint(
            SPECIES, rule=lambda _, c: f["product", c] == shares[c] * f["outlet", c]
        )
        d.cost = pyo.Constraint(expr=m.cost["separator"] == fixed + sized * m.throughput**0.7)

    m.choices = Disjunction(
        ["feed", "reactor", "separator"], rule=lambda _, unit: list(m.component(unit).values())
    )
    compression = 0.4 * m.total["recycle"]
    m.profit = pyo.Objective(
        expr=PRICE * f["product", "B"] - sum(m.cost.values()) - compression, sense=pyo.maximize
    )
    return m


if __name__ == "__main__":
    m = build_model()
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    result = pyomo_nn.solve(m, time_limit=60, gap=1e-4)

    print(f"{result.status}: profit {result.objective:.1f}, at most {result.bound:.1f}")
    for choice in m.choices.values():
        print(*(disjunct.name for disjunct in choice.disjuncts if disjunct.indicator_var.value))
    print(f"{m.volume.value:.1f} m³ convert {m.conversion.value:.0%}; {m.purged.value:.0%} purged")
    print(result.steps)
