"""What a reader would miss among the rows, and why it is not there."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from pyomo.common.collections import ComponentSet
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.constraint import ConstraintData

from pyomo_nn.teaching.excerpt import Excerpt
from pyomo_nn.teaching.grouping import Grouping
from pyomo_nn.teaching.names import Names
from pyomo_nn.teaching.notation import Written, words, written
from pyomo_nn.teaching.page import Paragraph


def without_rows(
    excerpt: Excerpt, names: Names, grouping: Grouping, transformation: str
) -> Iterator[Paragraph]:
    """The user's constraints that have no row of their own, by their reason."""
    empty = ComponentSet(disjunct for record in excerpt.records for disjunct in record.pruned)
    found: dict[str, list[Written]] = defaultdict(list)
    for constraint, branch in excerpt.constraints.items():
        if any(each.disjunct in empty for each in branch.path):
            reason = "No row is needed, as the disjunct can never hold:"
        elif grouping.has_row(constraint):
            continue
        elif _bounds_imply(constraint):
            reason = "No row is needed, as the bounds imply it:"
        elif transformation.startswith("gdp."):
            reason = "No row is needed, as the other rows imply it when its disjunct is on:"
        else:
            reason = "No row was found for these; certify tells whether the others imply them:"
        place = words(" in ") + written(names.indicators[branch])
        found[reason].append(written(names.read(constraint.expr)) + place)
    return (Paragraph((reason,), lines) for reason, lines in found.items())


def not_shown(grouping: Grouping) -> Iterator[str]:
    """Sentences on the rows that the transformation wrote, and that are not printed as such."""
    if grouping.has_joined:
        yield "Two rows that differ only in their direction are shown as one equality."
    for reason, count in grouping.hidden.items():
        rows = "1 row is not shown: it" if count == 1 else f"{count} rows are not shown: each"
        yield f"{rows} {reason}."


def _bounds_imply(constraint: ConstraintData) -> bool:
    if constraint.body.polynomial_degree() not in (0, 1):
        return False
    least, most = compute_bounds_on_expr(constraint.body, ignore_fixed=True)
    above = constraint.lb is None or (least is not None and least >= constraint.lb)
    return above and (constraint.ub is None or (most is not None and most <= constraint.ub))
