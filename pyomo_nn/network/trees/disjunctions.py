"""Trees as disjunctions, after Mišić, *Optimization of tree ensembles* (2020).

Each feature chooses one cell, with indicators w, and each tree one leaf, with indicators z:

    Σ z[leaves under a branch] ≤ Σ w[cells that lead into it]    for both branches of each split
    y = Σ value · z

The cells of a branch are those that all the splits above it on the same feature leave. That is
tighter than a row for its own threshold alone.
"""

from __future__ import annotations

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn._progress import progress
from pyomo_nn.network import maps
from pyomo_nn.network.inherit import inherit
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.site import Site
from pyomo_nn.network.trees.choices import Choices, Terms
from pyomo_nn.network.trees.ensemble import Trees
from pyomo_nn.network.trees.paths import Paths


def write_trees(trees: Trees, site: Site) -> None:
    """Add `feature[j]`, `leaf[t, n]`, `choice[t]` and `split[t, n]`, for node n of tree t."""
    block, roots = site.block, trees.roots.tolist()
    choices = Choices(site, trees)
    paths = Paths(trees, choices.features)
    reached = [paths.through(root) for root in roots]
    forked = {t: leaves for t, (leaves, _) in enumerate(reached) if len(leaves) > 1}

    block.leaf = Disjunct([(t, n - roots[t]) for t, leaves in forked.items() for n in leaves])
    inherit(block.leaf, site.before)
    block.choice = Disjunction(list(forked))
    block.split = Constraint([(t, b.node - roots[t]) for t in forked for b in reached[t][1]])
    z: dict[int, VarData] = {}
    for t, leaves in progress(forked.items(), f"writing {block.name}"):
        block.choice[t] = disjuncts = [block.leaf[t, n - roots[t]] for n in leaves]
        z.update(zip(leaves, (each.binary_indicator_var for each in disjuncts), strict=True))
        for node, choice, cells, under in reached[t][1]:
            terms, constant = choices.choices[choice](cells)
            body = [z[n] for n in under] + [MonomialTermExpression((-a, v)) for a, v in terms]
            block.split[t, node - roots[t]] = LinearExpression(body) <= constant

    outputs = _Outputs(trees, site)
    for t, (leaves, _) in enumerate(reached):
        outputs.add(t, leaves, z)
    outputs.write()


class _Outputs:
    """Each output as terms and a constant, in its units."""

    def __init__(self, trees: Trees, site: Site) -> None:
        self.trees, self.site = trees, site
        self.terms: dict[int, Terms] = {i: [] for i in site.y}
        self.constants = -site.units.offset / site.units.scale
        if trees.slopes.nnz:
            site.block.linear_part = Var(range(len(trees.roots)), dense=False)

    def add(self, t: int, leaves: list[int], z: dict[int, VarData]) -> None:
        values = maps.dense_rows(self.trees.values, np.array(leaves)) / self.site.units.scale
        target = int(self.trees.targets[leaves[0]])
        if target in self.terms and self.trees.slopes.nnz and self.trees.slopes[leaves].nnz:
            self._add_linear(t, leaves, target)
            return
        # One leaf is chosen, so what all have in common is a constant.
        least = values.min(axis=0)
        self.constants += least
        for k, i in np.argwhere(values > least).tolist():
            if i in self.terms:
                self.terms[i].append((float(values[k, i] - least[i]), z[leaves[k]]))

    def _add_linear(self, t: int, leaves: list[int], i: int) -> None:
        """[linear_part[t] = value + slopes · x − the least that it can be] in each leaf."""
        trees, site, scale = self.trees, self.site, self.site.units.scale[i]
        values = trees.values[leaves].toarray()[:, i]
        least, most = values + trees.linear_range(np.array(leaves), *site.x_bounds)
        part = site.block.linear_part[t]
        part.bounds = 0, float((most.max() - least.min()) / scale)
        self.constants[i] += least.min() / scale
        self.terms[i].append((1, part))
        lines = Affine(trees.slopes[leaves] / scale, (values - least.min()) / scale)
        rows = expressions(maps.compose(lines, site.x), np.arange(len(leaves)), site.variables)
        if len(leaves) == 1:
            site.block.add_component(f"linear_part{t}_definition", Constraint(expr=part == rows[0]))
            return
        for k, disjunct in enumerate(site.block.choice[t].disjuncts):
            disjunct.output = Constraint(expr=part == rows[k])

    def write(self) -> None:
        self.site.block.definition = rows = Constraint(list(self.terms))
        for i, terms in self.terms.items():
            body = [*map(MonomialTermExpression, terms), float(self.constants[i])]
            rows[i] = self.site.y[i] == LinearExpression(body)
