"""The names under which a certificate gives its points."""

from __future__ import annotations

import itertools
from contextlib import suppress

from pyomo.core import Transformation
from pyomo.core.base.var import VarData
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._markup import one_line
from pyomo_nn.teaching.linear_submodel import Transformed
from pyomo_nn.teaching.names import is_private, unused


def column_names(transformed: Transformed) -> list[str]:
    """The user's own, z[k] for an indicator, and x^(k) for a copy of x. All can be typed."""
    variables, disjuncts = transformed.variables, transformed.submodel.disjuncts
    names = {j: variables[j].name for j in transformed.x + transformed.new}
    taken = {name.partition("[")[0] for name in names.values()}
    z, v = (unused(letters, taken) for letters in ("zst", "vuw"))
    names |= {j: f"{z}[{k}]" for k, j in enumerate(transformed.z)}
    numbers = itertools.count()
    for j in transformed.new:
        variable, disjunct = _copied(transformed.transformation, variables[j])
        owners = [k for k, each in enumerate(disjuncts) if each is disjunct]
        if variable is not None and owners and not variable.name.startswith("_"):
            names[j] = f"{variable.name}^({owners[0]})"
        elif is_private(variables[j]):
            names[j] = f"{v}[{next(numbers)}]"
    return [one_line(names[j]) for j in range(len(variables))]


def legend(transformed: Transformed, names: list[str]) -> str:
    pairs = zip(transformed.z, transformed.submodel.disjuncts, strict=True)
    picks = ", ".join(f"{names[j]} picks {disjunct.name}" for j, disjunct in pairs)
    copies = any("^(" in names[j] for j in transformed.new)
    return picks + ("; ^(k) marks a copy for disjunct k." if copies else ".")


def _copied(
    transformation: Transformation, variable: VarData
) -> tuple[VarData, DisjunctData] | tuple[None, None]:
    """If this is one disjunct's copy of a variable: that variable, and the disjunct."""
    block = variable.parent_block()
    while block is not None and not hasattr(block, "src_disjunct"):
        block = block.parent_block()
    if block is not None and hasattr(transformation, "get_src_var"):
        with suppress(GDP_Error, KeyError):
            return transformation.get_src_var(variable), block.src_disjunct
    return None, None
