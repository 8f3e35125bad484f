"""Design the DNA sequence that a network scores highest, within a limit on its G and C.

Each position is a one-hot group over the four bases. Declaring the groups writes their rows
Σx = 1, and lets the bounds and the cuts work over simplices instead of a much larger box.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_nn

BASES, LENGTH, MAX_GC = "ACGT", 10, 4
# A made-up model of binding: each occurrence of a motif adds its effect to the score.
EFFECTS = {"TATA": 1.0, "GCGC": 1.6, "CAAT": 1.3, "ATAT": -0.8}


def encode(sequence):
    return np.eye(len(BASES))[[BASES.index(base) for base in sequence]]


def motif_network():
    """A convolution whose neurons give 1 on their motif, 1/3 on one mismatch, and else 0."""
    filters, effects = [], []
    for motif, effect in EFFECTS.items():
        for start in range(LENGTH - len(motif) + 1):
            window = np.zeros((LENGTH, len(BASES)))
            window[start : start + len(motif)] = encode(motif)
            filters.append(window.ravel() / 1.5)
            effects.append(effect)
    detectors = (filters, np.full(len(filters), -2.5 / 1.5), "relu")
    return pyomo_nn.Network.from_layers([detectors, ([effects], [0], None)])


def build_model(net):
    m = pyo.ConcreteModel()
    m.base = pyo.Var(range(LENGTH), list(BASES), within=pyo.Binary)
    m.nn = pyomo_nn.NetworkBlock(net, inputs=m.base, one_hot=[m.base[i, :] for i in range(LENGTH)])
    m.gc_content = pyo.Constraint(expr=sum(m.base[:, "G"]) + sum(m.base[:, "C"]) <= MAX_GC)
    m.score = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return m


if __name__ == "__main__":
    net = motif_network()
    m = build_model(net)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    result = pyomo_nn.solve(m, time_limit=60)

    sequence = "".join(base for (_, base), chosen in m.base.items() if chosen.value > 0.5)
    print(f"{result.status}: {sequence} scores {result.objective:.3f}")
    print(f"forward pass: {net(encode(sequence).ravel())[0]:.3f}")
