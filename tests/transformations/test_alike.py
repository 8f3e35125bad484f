"""Equal disjunctions share their analysis, and wide ones their LPs. Neither changes a row."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.repn import generate_standard_repn

from pyomo_nn.formulations import formulate
from pyomo_nn.programs.lp import LinearProgram


def rows_of(m):
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    found = []
    for row in m.component_data_objects(pyo.Constraint, active=True):
        form = generate_standard_repn(row.body)
        terms = zip(map(str, form.linear_vars), form.linear_coefs, strict=True)
        found.append((row.name, row.lb, row.ub, form.constant, dict(terms)))
    return found


def copies(seed, unit):
    """Two equal copies, one for each number that differs in it alone, and one on a simplex."""
    numbers = np.random.default_rng(seed).uniform(1, 2, 10)
    variants = [numbers, numbers, *(numbers * (1 + 1e-6 * np.eye(10))).tolist(), numbers]
    m = pyo.ConcreteModel()
    m.copy = pyo.Block(range(len(variants)))
    for b, (low, high, top, *a) in zip(m.copy.values(), variants, strict=True):
        b.x = pyo.Var(range(2), bounds={0: (0, high), 1: (0, 1)})
        b.y = pyo.Var(bounds=(-low * unit, 3 * top * unit))
        x, y = b.x, b.y / unit
        first = [a[0] * x[0] + y <= a[1], x[1] - a[2] * y <= a[3]]
        b.either = Disjunction(
            expr=[first, [pyo.inequality(a[4], x[0] + a[5] * x[1] + y, 2 + a[6])]]
        )
    m.one_hot = pyo.Constraint(expr=sum(x.values()) == 1)
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_only_equal_copies_share_an_analysis(monkeypatch, seed, unit):
    analysed, analyse = [], formulate.analyse
    monkeypatch.setattr(formulate, "analyse", lambda *a: analysed.append(1) or analyse(*a))
    m = copies(seed, unit)
    shared = rows_of(m)
    assert len(analysed) == len(m.copy) - 1
    monkeypatch.setattr(formulate, "_WORTH_KEEPING", 0)
    assert shared == rows_of(copies(seed, unit))


def depot(weeks, unit):
    m, weeks = pyo.ConcreteModel(), range(weeks)
    m.cargo = pyo.Var(weeks, range(3), bounds=(0, 10 * unit))
    m.sent, m.stock = (pyo.Var(weeks, bounds=(0, top * unit)) for top in (60, 50))
    loaded = [m.sent[w] == sum(m.cargo[w, :]) for w in weeks]
    owned = loaded + [m.sent[w] <= 20 * unit + m.stock[w] for w in weeks]
    rented = loaded + [m.sent[w] + m.stock[w] <= 35 * unit for w in weeks]
    closed = [sum(m.sent.values()) == 0, sum(m.stock.values()) == 0]
    m.depot = Disjunction(expr=[owned, rented, closed])
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
def test_a_wide_disjunction_gets_the_tight_rows_from_few_lps(monkeypatch, unit):
    solved, maximize = [], LinearProgram.maximize
    monkeypatch.setattr(LinearProgram, "maximize", lambda *a: solved.append(1) or maximize(*a))
    frugal = rows_of(depot(40, unit))
    assert len(solved) < 30
    monkeypatch.setattr("pyomo_nn.formulations.region._FEW_LPS", np.inf)

    def reliefs(rows):
        """For each left-hand side and disjunct, the least that a row holds it to."""
        least = {}
        for (_, _, side, _, terms), k in itertools.product(rows[1:], range(3)):
            own = frozenset(item for item in terms.items() if "indicator" not in item[0])
            end = side - terms.get(f"depot_disjuncts[{k}].binary_indicator_var", 0)
            least[own, k] = min(end / unit, least.get((own, k), np.inf))
        return least

    assert reliefs(frugal) == pytest.approx(reliefs(rows_of(depot(40, unit))), abs=1e-6)
