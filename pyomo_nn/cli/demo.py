"""Solve one robustness problem with plain big-M and with the ideal cuts."""

from __future__ import annotations

import argparse
import time
from importlib.resources import files

import numpy as np
import pyomo.environ as pyo

import pyomo_nn
from pyomo_nn._arrays import Floats
from pyomo_nn.solvers.backends import SOLVERS
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import PLAIN
from pyomo_nn.solvers.relaxation import relax
from pyomo_nn.solvers.solve import solve_with

# The bounds, the transformation, and what `solve` goes without.
_METHODS = {
    "plain big-M": ("interval", "gdp.tight_bigm", PLAIN),
    "ideal cuts": ("auto", "gdp.ideal_nonextended", frozenset[str]()),
}
_COLUMNS = "{:12}{:>11}{:>13}{:>12}{:>8}{:>9}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--image", type=int, default=7, help="which of the 100 digits (default 7)")
    parser.add_argument("--target", type=int, help="the wrong digit to aim for (default: the next)")
    parser.add_argument("--epsilon", type=float, default=0.1, help="change per pixel (default 0.1)")
    parser.add_argument("--solver", choices=SOLVERS, default="scip")
    parser.add_argument("--time-limit", type=float, default=25, help="seconds for each method")


def run(arguments: argparse.Namespace) -> int:
    data = files("pyomo_nn") / "data"
    net = pyomo_nn.load(str(data / "conv_std.onnx"))
    with np.load(str(data / "digits.npz")) as digits:
        if not 0 <= arguments.image < len(digits["labels"]):
            raise ValueError(f"--image must be from 0 to {len(digits['labels']) - 1}")
        image = digits["images"][arguments.image].ravel() / 255
        label = int(digits["labels"][arguments.image])
    target = (label + 1) % 10 if arguments.target is None else arguments.target
    if target == label or not 0 <= target <= 9 or not arguments.epsilon >= 0:
        raise ValueError(f"--target must be a digit other than {label}, and --epsilon at least 0")

    print(_picture(image))
    print(
        f"Can changing each pixel by {arguments.epsilon:g} make this {label} score as a {target}?"
    )
    print(f"Maximising logit[{target}] - logit[{label}] over a convolutional network.\n")
    print(
        _COLUMNS.format("", "root bound", "final bound", "best found", "nodes", "seconds", "status")
    )
    results = []
    for name, (bounds, transformation, without) in _METHODS.items():
        started = time.monotonic()
        model = _robustness_model(net, image, label, target, arguments.epsilon, bounds)
        pyo.TransformationFactory(transformation).apply_to(model)
        settings = Settings(deadline=started + arguments.time_limit, without=without)
        result, _ = solve_with(model, arguments.solver, settings)
        seconds = time.monotonic() - started
        if result.status == "interrupted":
            raise KeyboardInterrupt
        root = relax(model, time_limit=10).bounds[-1]
        figures = ("-" if x is None else f"{x:.3f}" for x in (root, result.bound, result.objective))
        row = name, *figures, result.nodes, f"{seconds:.1f}", result.status
        print(_COLUMNS.format(*row), flush=True)
        results.append(result)

    if any(result.objective is not None and result.objective > 0 for result in results):
        print(f"\nVerdict: not robust. Some such image scores {target} above {label}.")
    elif min(result.bound for result in results) < 0:
        print(f"\nVerdict: robust. No such image scores {target} above {label}.")
    else:
        print("\nVerdict: undecided. Raise --time-limit.")
    return 0


def _robustness_model(
    net: pyomo_nn.Network, image: Floats, label: int, target: int, epsilon: float, bounds: str
) -> pyo.ConcreteModel:
    lower, upper = np.clip(image - epsilon, 0, 1), np.clip(image + epsilon, 0, 1)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(image)), bounds=lambda _, i: (lower[i], upper[i]))
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x, bounds=bounds)
    margin = model.nn.outputs[target] - model.nn.outputs[label]
    model.margin = pyo.Objective(expr=margin, sense=pyo.maximize)
    return model


def _picture(image: Floats) -> str:
    """Two rows of pixels to a line of text, since a character is twice as tall as wide."""
    shades = (image.reshape(14, 2, 28).mean(axis=1) * 4.99).astype(int)
    lines = ("".join(" .+#@"[shade] for shade in row).rstrip() for row in shades)
    return "\n".join(line for line in lines if line) + "\n"
