"""From a table of past batches, through a fitted pipeline, to the cheapest recipe that will do.

The catalyst is a categorical column, so the network has a 0/1 input for each kind of it.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pyomo_nn

CATALYST_COST = {"nickel": 10, "palladium": 45, "platinum": 70}
COST_PER_KELVIN, COST_PER_HOUR, LEAST_YIELD = 0.4, 6, 70
COLDEST, HOTTEST, LONGEST = 320, 420, 8


def past_batches(count=400):
    """Made-up records of a first-order reaction, whose product decays when it is hot."""
    random = np.random.default_rng(0)
    batches = pd.DataFrame(
        {
            "kelvin": random.uniform(COLDEST, HOTTEST, count),
            "catalyst": random.choice(list(CATALYST_COST), count),
            "hours": random.integers(1, LONGEST + 1, count),
        }
    )
    activity = batches.catalyst.map({"nickel": 0.1, "palladium": 0.4, "platinum": 0.6})
    converted = 1 - np.exp(-activity * batches.hours * np.exp((batches.kelvin - 370) / 40))
    kept = 1 - 0.4 * ((batches.kelvin - COLDEST) / (HOTTEST - COLDEST)) ** 2
    return batches, 100 * converted * kept + random.normal(size=count)


def fit_pipeline():
    columns = make_column_transformer(
        (OneHotEncoder(), ["catalyst"]), (StandardScaler(), ["kelvin", "hours"])
    )
    trees = GradientBoostingRegressor(n_estimators=40, learning_rate=0.2, random_state=0)
    return make_pipeline(columns, trees).fit(*past_batches())


def build_model(pipeline=None):
    net = pyomo_nn.load(pipeline or fit_pipeline())
    m = pyo.ConcreteModel()
    m.kelvin = pyo.Var(bounds=(COLDEST, HOTTEST))
    m.catalyst = pyo.Var(net.categories["catalyst"], within=pyo.Binary)
    m.hours = pyo.Var(bounds=(1, LONGEST), within=pyo.Integers)
    m.reactor = pyomo_nn.NetworkBlock(
        net, inputs={"kelvin": m.kelvin, "catalyst": m.catalyst, "hours": m.hours}
    )
    m.enough = pyo.Constraint(expr=m.reactor.outputs[0] >= LEAST_YIELD)
    m.cost = pyo.Objective(
        expr=sum(cost * m.catalyst[name] for name, cost in CATALYST_COST.items())
        + COST_PER_KELVIN * (m.kelvin - COLDEST)
        + COST_PER_HOUR * m.hours
    )
    return m


if __name__ == "__main__":
    pipeline = fit_pipeline()
    m = build_model(pipeline)
    pyo.TransformationFactory("gdp.tight_bigm").apply_to(m)
    result = pyomo_nn.solve(m)

    catalyst = max(m.catalyst, key=lambda name: m.catalyst[name].value)
    recipe = pd.DataFrame(
        [{"kelvin": m.kelvin.value, "catalyst": catalyst, "hours": m.hours.value}]
    )
    print(recipe.to_string(index=False))
    print(f"cost {result.objective:.2f}, yield {m.reactor.outputs[0].value:.2f} %")
    print(f"the pipeline itself predicts {pipeline.predict(recipe)[0]:.2f} %")
