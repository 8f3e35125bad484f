"""What needs no bounds: a disjunct's special ordered sets, and slacks for rows that have no M.

Both rest on SOS1(x, z) with a binary z. That is the indicator constraint "x = 0 if z = 1", in the
form that Pyomo can hand to a solver.
"""

from __future__ import annotations

from pyomo.core import Binary, NonNegativeReals, Set, SOSConstraint, VarList
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import SetData
from pyomo.core.base.var import VarData

from pyomo_nn.expressions.sos import is_written, members_in_order
from pyomo_nn.programs.sos import windows_with
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.writing.choice import Choice


def write_sets(choice: Choice, own: Alternative) -> None:
    """With the disjunct's indicator z, a binary w for each window, and o for each member x:

    Σ w = z,    o + Σ of the w whose windows hold x = z,    SOS1(x, o).
    """
    block, z = own.disjunct.transformation_block, own.indicator
    for sos in own.sets:
        members = members_in_order(sos)
        if is_written(sos):
            # An inner disjunction's. One member is ours, and is free to be 0 while z is.
            _add_pair(block, *members)
        elif (count := len(members)) > sos.level:
            windows = [_add(block, "windows", Binary) for _ in range(count - sos.level + 1)]
            rows = [sum(windows) == z]
            for place, member in enumerate(members):
                _add_pair(block, member, outside := _add(block, "outside", Binary))
                holding = windows_with(place, count, sos.level)
                rows.append(outside + sum(windows[k] for k in holding) == z)
            choice.record.rows += [(choice.added.add_row(row), []) for row in rows]


def add_slack(own: Alternative) -> VarData:
    """A variable s ≥ 0 with SOS1(s, z), for the disjunct's indicator z."""
    block = own.disjunct.transformation_block
    _add_pair(block, slack := _add(block, "slacks", NonNegativeReals), own.indicator)
    return slack


def _add(block: BlockData, name: str, domain: SetData) -> VarData:
    if block.component(name) is None:
        block.add_component(name, VarList(domain=domain))
    return block.component(name).add()


def _add_pair(block: BlockData, variable: VarData, binary: VarData) -> None:
    if block.component("indicators") is None:
        block.pairs = Set(dimen=1)
        # Pyomo insists on a rule, and never calls it while there is no index.
        block.indicators = SOSConstraint(block.pairs, rule=list, sos=1)
    block.pairs.add(index := len(block.pairs))
    block.indicators.add(index, [variable, binary])
