"""What Pyomo users do today: textbook big-M, OMLT, and Pyomo's own solver interfaces."""

import math
import re

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.gdp import Disjunct

from pyomo_nn.network.layers import Affine

GAP = 1e-4
_INTERFACES = {"scip": "scip_direct", "highs": "highs", "gurobi": "gurobi_direct"}


def solve_through_pyomo(model, solver, time_limit, options=None):
    """On the solver's defaults. Returns whether it finished, the objective and the bound."""
    if solver == "cplex":
        return _solve_on_cplex(model, time_limit)
    if solver == "scip":  # A long log fills Pyomo's pipe, and both then wait for ever.
        options = {"display/verblevel": 0, **(options or {})}
    results = SolverFactory(_INTERFACES[solver]).solve(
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


def _solve_on_cplex(model, time_limit):
    """Pyomo has only its older interface to CPLEX."""
    interface = pyo.SolverFactory("cplex_direct")
    options = {"threads": 1, "timelimit": time_limit, "mip_tolerances_mipgap": GAP}
    interface.solve(model, options=options, load_solutions=False, save_results=False)
    solution = interface._solver_model.solution
    objective = solution.get_objective_value() if solution.is_primal_feasible() else None
    if objective is not None:
        interface.load_vars()
    return solution.get_status() in (101, 102), objective, solution.MIP.get_best_objective()


def unless_too_large(run):
    """The record of a run, or None if a free licence refuses the model."""
    try:
        return run()
    except Exception as error:
        if re.search("size limit|size-limited|Problem size limits", str(error)):
            return None
        raise


def textbook(instance):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(instance.lower)), bounds=instance.bounds)
    model.objective = instance.objective(
        embed_textbook(model, instance.load(), list(model.x.values()))
    )
    return model, model.x


def embed_textbook(block, net, inputs):
    """y ≥ f, y ≤ f − l(1 − z), y ≤ uz with interval bounds, and no binary for a stable neuron."""
    block.y, block.z = pyo.VarList(), pyo.VarList(domain=pyo.Binary)
    block.neurons = pyo.ConstraintList()
    values, (lower, upper) = inputs, _box(inputs)
    for layer in _layers(net):
        if isinstance(layer, Affine):
            values = [_affine(layer, i, values) for i in range(layer.size)]
            middle = layer.forward((lower + upper) / 2)
            radius = abs(layer.weight) @ (upper - lower) / 2
            lower, upper = middle - radius, middle + radius
        else:
            ranges = zip(values, lower.tolist(), upper.tolist(), strict=True)
            values = [_relu(block, *each) for each in ranges]
            lower, upper = np.maximum(lower, 0), np.maximum(upper, 0)
    return values


def omlt(instance, formulation):
    model = pyo.ConcreteModel()
    _omlt_block(model, instance.load(), instance.lower, instance.upper, formulation)
    model.objective = instance.objective(model.omlt.outputs)
    return model, model.omlt.inputs


def embed_omlt(block, net, inputs):
    if block.ctype is Disjunct:  # gdp.bigm cannot bound OMLT's rows, so they hold everywhere.
        model, block = block.model(), pyo.Block(concrete=True)
        model.add_component(unique_component_name(model, "network"), block)
    nn = _omlt_block(block, net, *_box(inputs), "ReluBigMFormulation")
    block.links = pyo.Constraint(range(len(inputs)), rule=lambda _, i: nn.inputs[i] == inputs[i])
    for i, output in nn.outputs.items():  # gdp.bigm needs these, and OMLT has them only inside.
        output.bounds = list(nn.layer.values())[-1].z[i].bounds
    return list(nn.outputs.values())


def _omlt_block(block, net, lower, upper, formulation):
    """OMLT's "ReluBigMFormulation" or "ReluPartitionFormulation" of a dense ReLU network."""
    from omlt import OmltBlock, neuralnet
    from omlt.neuralnet.layer import DenseLayer, InputLayer

    box = dict(enumerate(zip(lower.tolist(), upper.tolist(), strict=True)))
    definition = neuralnet.NetworkDefinition(scaled_input_bounds=box)
    last = InputLayer([len(box)])
    definition.add_layer(last)
    affine = [layer for layer in _layers(net) if isinstance(layer, Affine)]
    for layer in affine:
        activation = "linear" if layer is affine[-1] else "relu"
        weights = layer.weight.toarray().T
        dense = DenseLayer([len(weights)], [layer.size], weights, layer.bias, activation=activation)
        definition.add_layer(dense)
        definition.add_edge(last, dense)
        last = dense
    block.omlt = OmltBlock()
    block.omlt.build_formulation(getattr(neuralnet, formulation)(definition))
    return block.omlt


def _box(inputs):
    return np.array([getattr(x, "bounds", (x, x)) for x in inputs], dtype=float).T


def _layers(net):
    return [layer for _, layer, _ in net._steps()]


def _affine(layer, i, values):
    weight = layer.weight
    span = slice(weight.indptr[i], weight.indptr[i + 1])
    terms = zip(weight.data[span].tolist(), weight.indices[span].tolist(), strict=True)
    return pyo.quicksum(w * values[j] for w, j in terms) + float(layer.bias[i])


def _relu(block, f, lower, upper):
    if upper <= 0:
        return 0
    y = block.y.add()
    y.bounds = max(lower, 0), upper
    if lower >= 0:
        block.neurons.add(y == f)
    else:
        z = block.z.add()
        block.neurons.add(y >= f)
        block.neurons.add(y <= f - lower * (1 - z))
        block.neurons.add(y <= upper * z)
    return y
