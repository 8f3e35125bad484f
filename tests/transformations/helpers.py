"""Transform and solve, briefly."""

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_nn  # noqa: F401  (registers the transformations)

NAMES = ["gdp.cayley", "gdp.sharp", "gdp.ideal_nonextended", "gdp.tight_bigm"]


def transformed(model, name, **options):
    """A transformed copy; components among the options are looked up in the copy."""
    copy = model.clone()
    for key in {"domain", "targets"} & options.keys():
        options[key] = [copy.find_component(component) for component in options[key]]
    pyo.TransformationFactory(name).apply_to(copy, **options)
    return copy


def optimum(model, relaxed=False):
    """The optimum by Pyomo's own compiler and SciPy's HiGHS; None if there is none."""
    try:
        form = LinearStandardFormCompiler().write(
            model, format="MIXED_STANDARD_FORM", set_sense=None
        )
    except InfeasibleConstraintException:
        return None
    sign = 1 if form.objectives[0].sense == pyo.minimize else -1
    if not form.columns:
        return float(form.c_offset[0])
    kinds = np.array([row.bound_type for row in form.rows])
    rows = LinearConstraint(
        form.A, np.where(kinds == 1, -np.inf, form.rhs), np.where(kinds == -1, np.inf, form.rhs)
    )
    bounds = np.array([v.bounds for v in form.columns], dtype=float)
    result = milp(
        sign * form.c.toarray()[0],
        constraints=rows if len(kinds) else (),
        bounds=Bounds(*np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T),
        integrality=[v.is_integer() and not relaxed for v in form.columns],
        options={"mip_rel_gap": 0, "presolve": False},
    )
    return sign * result.fun + float(form.c_offset[0]) if result.status == 0 else None


def relu_model():
    """y = max(0, x₀ + x₁ − 1.5) on [0, 1]². The objective is 0 at best, and 0.25 for big-M's LP."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    f = m.x[0] + m.x[1] - 1.5
    m.off, m.on = Disjunct(), Disjunct()
    m.off.output, m.off.sign = pyo.Constraint(expr=m.y == 0), pyo.Constraint(expr=f <= 0)
    m.on.output, m.on.sign = pyo.Constraint(expr=m.y == f), pyo.Constraint(expr=f >= 0)
    m.choice = Disjunction(expr=[m.off, m.on])
    m.objective = pyo.Objective(expr=m.y - 0.5 * m.x[1], sense=pyo.maximize)
    return m
