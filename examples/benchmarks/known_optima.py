"""Reproduce every known optimum, and confirm each by a forward pass.

python examples/benchmarks/known_optima.py [--solver highs] [--every 4]
"""

import argparse
import sys

import pyomo.environ as pyo
from instances import instances

import pyomo_nn

TOLERANCE = 1e-4


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", default="scip")
    parser.add_argument("--every", type=int, default=1, help="take every n-th instance")
    parser.add_argument("--first", type=int, default=0, help="start at this one")
    arguments = parser.parse_args()

    print(f"{'instance':18}{'known':>12}{'found':>12}{'forward':>12}{'seconds':>9}")
    chosen, wrong = instances()[arguments.first :: arguments.every], 0
    for instance in chosen:
        model = instance.model()
        pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
        result = pyomo_nn.solve(model, arguments.solver)
        found = result.objective, instance.forward(model.x)
        right = result.status == "optimal" and all(
            abs(x - instance.optimum) < TOLERANCE for x in found
        )
        wrong += not right
        figures = "".join(f"{x:12.6f}" for x in (instance.optimum, *found))
        print(f"{instance.name:18}{figures}{result.seconds:9.1f}{'' if right else '  WRONG'}")
    print(f"{len(chosen) - wrong} of {len(chosen)} reproduced")
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
