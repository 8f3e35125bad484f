"""POUNCE, a port of Ipopt: a local optimum of a program with nonlinear parts, integers relaxed."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pounce
from pounce import NlExpr

from pyomo_nn._arrays import Floats, row_terms
from pyomo_nn._work import spend
from pyomo_nn.expressions.values import NUMPY, Inexpressible
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FEASIBLE, USUAL
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.muting import STDERR, muted
from pyomo_nn.solvers.backends.nonlinear import Function, Functions

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "feral_min_par_flops": 1e18,  # one thread
    "mu_strategy": "adaptive",
    "nlp_scaling_max_gradient": 1.0,  # Flowsheets then take fewer iterations, and fail less.
    "max_iter": 400,
    # The check wants rows met closely, and a root has no value just outside its bound.
    "constr_viol_tol": USUAL / 10,
    "bound_relax_factor": 0.0,
    # Where flows are zero the multipliers never settle, so it is enough that the value has.
    "acceptable_tol": 1e-3,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": USUAL,
    "acceptable_obj_change_tol": USUAL,
    # Another start or another choice is a better use of the time than its own second tries.
    "feral_infeasibility_scaling_retry": "no",
    "infeasibility_mu_strategy_retry": "no",
    "infeasibility_perturbed_start_retry": "no",
    "feral_increase_quality_retry": "no",
}
_OPERATORS: dict[str, Any] = {
    "negation": operator.neg,
    "product": operator.mul,
    "quotient": operator.truediv,
    "power": operator.pow,
    "abs": abs,
}


class Local(NamedTuple):
    """Where the solver stopped. A nonlinear row's multiplier is positive at its upper side."""

    point: Floats
    is_feasible: bool
    multipliers: Floats


def local_optimum(
    program: Program, nonlinear: Functions, start: Floats, settings: Settings
) -> Local:
    """They should be of unit size. Fixed columns enter as numbers."""
    spend(2e-3 + 1e-4 * len(nonlinear.rows))
    free, point = program.lower < program.upper, start.clip(program.lower, program.upper)
    variables, terms = NlExpr.vars(int(free.sum())), point.tolist()
    for j, variable in zip(np.flatnonzero(free).tolist(), variables, strict=True):
        terms[j] = variable

    def written(function: Function) -> Any:
        return function.expression([terms[j] for j in function.columns.tolist()], _operate)

    multipliers = np.zeros(len(program.row_lower) + len(nonlinear.rows))
    failure = Local(point, False, multipliers[len(program.row_lower) :])
    bodies = [_linear(*row) for row in row_terms(program.matrix, terms)]
    objective = _linear(variables, program.cost[free].tolist())
    try:
        bodies += map(written, nonlinear.rows)
        objective += written(nonlinear.objective) if nonlinear.objective else 0.0
    except Inexpressible:  # as the logarithm of a column that is fixed at zero
        return failure
    lower = np.append(program.row_lower, [row.lower for row in nonlinear.rows])
    upper = np.append(program.row_upper, [row.upper for row in nonlinear.rows])
    values = np.array([body if type(body) is float else np.nan for body in bodies])
    left = np.isnan(values)
    if not _holds(values[~left], lower[~left], upper[~left]):
        return failure
    if not free.any():
        return failure._replace(is_feasible=True)

    # It refuses more equalities than columns, even where some repeat others. Idle columns help.
    count = len(variables)
    idle = (0, max(int(((lower == upper) & left).sum()) + 1 - count, 0))
    rows = [body for body in bodies if type(body) is not float]
    model = pounce.build_nl_problem(count + idle[1], -objective, rows)
    box = np.pad(program.lower[free], idle), np.pad(program.upper[free], idle, constant_values=1)
    found, multipliers[left] = _solve(
        model, box, (lower[left], upper[left]), np.pad(point[free], idle), settings
    )
    point[free], values[left] = found[:count], model.constraints(found)
    return Local(point, _holds(values, lower, upper), multipliers[len(program.row_lower) :])


def _solve(
    model: Any,
    box: tuple[Floats, Floats],
    sides: tuple[Floats, Floats],
    start: Floats,
    settings: Settings,
) -> tuple[Floats, Floats]:
    """Its last point, and the rows' multipliers."""

    def goes_on(**_: Any) -> bool:
        spend(2e-4 + 1e-6 * (model.nnz_jac + model.nnz_hess))
        return settings.remaining() > 0

    callbacks = SimpleNamespace(
        objective=model.objective,
        gradient=model.gradient,
        constraints=model.constraints,
        jacobian=model.jacobian,
        jacobianstructure=model.jacobian_structure,
        hessian=model.hessian,
        hessianstructure=model.hessian_structure,
        intermediate=goes_on,
    )
    solver = pounce.Problem(model.n, model.m, callbacks, *box, *sides)
    for name, value in _OPTIONS.items():
        solver.add_option(name, value)
    with muted(STDERR):  # Its log there does not go by `print_level`.
        point, info = solver.solve(start)
    return point.clip(*box), info["mult_g"]


def _holds(values: Floats, lower: Floats, upper: Floats) -> bool:
    return bool(((lower - FEASIBLE <= values) & (values <= upper + FEASIBLE)).all())


def _linear(terms: list[Any], weights: list[float]) -> Any:
    products = [weight * term for term, weight in zip(terms, weights, strict=True) if weight]
    return _operate("sum", products)


def _operate(name: str, arguments: list[Any]) -> Any:
    if all(type(argument) is float for argument in arguments):
        return float(NUMPY[name](*arguments))
    if name in _OPERATORS:
        return _OPERATORS[name](*arguments)
    if name == "sum":
        return NlExpr.sum(arguments)
    if name == "sigmoid":
        return 0.5 + 0.5 * (0.5 * arguments[0]).tanh()
    if not hasattr(NlExpr, name):
        raise Inexpressible(f"{name} of a free variable")
    return getattr(NlExpr, name)(*arguments)
