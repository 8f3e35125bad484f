"""What Pyomo users do today: textbook big-M, OMLT, and Pyomo's own solver interfaces."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from pyomo_nn.network.layers import Affine

GAP = 1e-4


def solve_through_pyomo(model, solver, time_limit, options=None):
    """On the solver's defaults. Returns whether it finished, the objective and the bound."""
    results = SolverFactory({"scip": "scip_direct", "highs": "highs"}[solver]).solve(
        model,
        time_limit=time_limit,
        rel_gap=GAP,
        threads=1,
        solver_options=options or {},
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    objective, bound = results.incumbent_objective, results.objective_bound
    if objective is not None and math.isfinite(objective):
        results.solution_loader.load_vars()
    else:
        objective = None
    finished = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
    return finished, objective, bound


def textbook(instance):
    """y ≥ f, y ≤ f − l(1 − z), y ≤ uz with interval bounds, and no binary for a stable neuron."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(instance.lower)), bounds=instance.bounds)
    model.y, model.z = pyo.VarList(), pyo.VarList(domain=pyo.Binary)
    model.rows = pyo.ConstraintList()
    values, lower, upper = list(model.x.values()), instance.lower, instance.upper
    for layer in _layers(instance.load()):
        if isinstance(layer, Affine):
            values = [_affine(layer, i, values) for i in range(layer.size)]
            middle, radius = (
                layer.forward((lower + upper) / 2),
                abs(layer.weight) @ (upper - lower) / 2,
            )
            lower, upper = middle - radius, middle + radius
        else:
            values = [
                _relu(model, *each)
                for each in zip(values, lower.tolist(), upper.tolist(), strict=True)
            ]
            lower, upper = np.maximum(lower, 0), np.maximum(upper, 0)
    model.objective = instance.objective(values)
    return model, model.x


def omlt(instance, formulation):
    """OMLT's "ReluBigMFormulation" or "ReluPartitionFormulation" of a dense ReLU network."""
    from omlt import OmltBlock, neuralnet
    from omlt.neuralnet.layer import DenseLayer, InputLayer

    size = len(instance.lower)
    definition = neuralnet.NetworkDefinition(
        scaled_input_bounds={i: instance.bounds(None, i) for i in range(size)}
    )
    last = InputLayer([size])
    definition.add_layer(last)
    affine = [layer for layer in _layers(instance.load()) if isinstance(layer, Affine)]
    for layer in affine:
        activation = "linear" if layer is affine[-1] else "relu"
        weights = layer.weight.toarray().T
        dense = DenseLayer([len(weights)], [layer.size], weights, layer.bias, activation=activation)
        definition.add_layer(dense)
        definition.add_edge(last, dense)
        last = dense
    model = pyo.ConcreteModel()
    model.nn = OmltBlock()
    model.nn.build_formulation(getattr(neuralnet, formulation)(definition))
    model.objective = instance.objective(model.nn.outputs)
    return model, model.nn.inputs


def _layers(net):
    return [layer for _, layer, _ in net._steps()]


def _affine(layer, i, values):
    weight = layer.weight
    span = slice(weight.indptr[i], weight.indptr[i + 1])
    terms = zip(weight.data[span].tolist(), weight.indices[span].tolist(), strict=True)
    return pyo.quicksum(w * values[j] for w, j in terms) + float(layer.bias[i])


def _relu(model, f, lower, upper):
    if upper <= 0:
        return 0
    y = model.y.add()
    y.bounds = max(lower, 0), upper
    if lower >= 0:
        model.rows.add(y == f)
    else:
        z = model.z.add()
        model.rows.add(y >= f)
        model.rows.add(y <= f - lower * (1 - z))
        model.rows.add(y <= upper * z)
    return y
