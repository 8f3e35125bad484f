"""Nonlinear constraints and objectives, which SCIP alone among our solvers is given."""

from __future__ import annotations

import math
import operator
from typing import Any

import pyscipopt
from pyomo.core import Objective, value
from pyomo.core.base.component import ComponentData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn.transformations.reading.model import Compiled

_OPERATORS: dict[type, Any] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.NegationExpression: operator.neg,
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.AbsExpression: abs,
}
_FUNCTIONS: dict[str, Any] = {
    "exp": pyscipopt.exp,
    "log": pyscipopt.log,
    "log10": lambda x: pyscipopt.log(x) / math.log(10),
    "sqrt": pyscipopt.sqrt,
    "sin": pyscipopt.sin,
    "cos": pyscipopt.cos,
}


def add_nonlinear(model: Any, variables: list[Any], compiled: Compiled) -> None:
    if not compiled.nonlinear:
        return
    by_id = dict(zip(map(id, compiled.variables), variables, strict=True))
    for component in compiled.nonlinear:
        if component.ctype is Objective:
            # SCIP's objective is linear, so maximise a variable that stays below the real one.
            level = model.addVar(lb=None, ub=None, obj=1.0)
            model.addCons(level <= compiled.sign * _translate(component.expr, by_id, component))
            continue
        lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        body = _translate(body, by_id, component)
        if lower is not None:
            model.addCons(body >= lower)
        if upper is not None:
            model.addCons(body <= upper)


def _translate(node: NumericValue, by_id: dict[int, Any], owner: ComponentData) -> Any:
    # Pyomo calls 0·x fixed, but cannot evaluate it while x has no value.
    if not hasattr(node, "is_fixed") or all(v.fixed for v in identify_variables(node)):
        return float(value(node))
    if node.is_variable_type():
        return by_id[id(node)]
    arguments = [_translate(argument, by_id, owner) for argument in node.args]
    if node.is_named_expression_type():
        return arguments[0]
    function = next((f for kind, f in _OPERATORS.items() if isinstance(node, kind)), None)
    function = function or _FUNCTIONS.get(node.getname())
    if function is operator.pow and not isinstance(arguments[0], float):
        function = function if isinstance(arguments[1], float) else None
    if function is None:
        raise ValueError(
            f"'{owner.name}' uses {node.getname()}, which pyomo_nn.solve cannot pass to SCIP. "
            "Solve this model through SolverFactory."
        )
    return function(*arguments)
