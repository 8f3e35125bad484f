"""The network instances with known optima, and a model of each through NetworkBlock."""

import csv
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pyomo.environ as pyo

import pyomo_nn

DATA = files("pyomo_nn") / "data"


@dataclass(frozen=True, eq=False)
class Instance:
    """Maximise Σ weights[i] · outputs[i] of a network over a box."""

    name: str
    network: str
    lower: np.ndarray
    upper: np.ndarray
    weights: dict
    optimum: float

    @property
    def dense(self):
        return not self.network.startswith("conv")

    def load(self):
        return pyomo_nn.load(str(DATA / f"{self.network}.onnx"))

    def bounds(self, _, i):
        return float(self.lower[i]), float(self.upper[i])

    def objective(self, outputs):
        total = sum(weight * outputs[i] for i, weight in self.weights.items())
        return pyo.Objective(expr=total, sense=pyo.maximize)

    def model(self, bounds="auto"):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(len(self.lower)), bounds=self.bounds)
        model.nn = pyomo_nn.NetworkBlock(self.load(), inputs=model.x, bounds=bounds)
        model.objective = self.objective(model.nn.outputs)
        return model

    def forward(self, inputs):
        """The objective by a forward pass, at the values of these variables."""
        # An input that no row mentions gets no value, and any will do.
        point = [
            low if x.value is None else x.value
            for x, low in zip(inputs.values(), self.lower, strict=True)
        ]
        outputs = self.load()(point)
        return float(sum(weight * outputs[i] for i, weight in self.weights.items()))


def instances():
    with np.load(str(DATA / "digits.npz")) as digits:
        images = digits["images"].reshape(-1, 784) / 255
    found = []
    for row in csv.DictReader((DATA / "instances.csv").read_text().splitlines()):
        image, epsilon = images[int(row["image"])], float(row["epsilon"])
        found.append(
            Instance(
                f"{row['network']}/{row['image']}/{row['epsilon']}",
                row["network"],
                np.clip(image - epsilon, 0, 1),
                np.clip(image + epsilon, 0, 1),
                {int(row["target"]): 1, int(row["label"]): -1},
                float(row["optimum"]),
            )
        )
    square = np.full(2, -3.0), np.full(2, 3.0)
    found.append(Instance("peaks/max", "peaks", *square, {0: 1}, 8.177791))
    found.append(Instance("peaks/min", "peaks", *square, {0: -1}, 6.671236))
    return found
