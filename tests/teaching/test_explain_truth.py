"""The printed text, read back, is what the transformation writes into the user's whole model."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_nn import explain
from pyomo_nn.comparison.methods import Method
from pyomo_nn.teaching import explanation
from tests.teaching import course

OURS = ["gdp.tight_bigm", "gdp.sharp", "gdp.ideal_nonextended", "gdp.cayley"]
EVERY = [*OURS, "gdp.bigm", "gdp.hull", "gdp.mbigm"]
CASES = {
    course.fixed_charge: [*EVERY, "gdp.binary_multiplication"],
    course.job_shop: EVERY,
    course.strip_packing: EVERY,
    course.circles: EVERY,
    course.log_yield: EVERY,
    course.tiny: EVERY[:-1],
    course.far: EVERY,
    course.with_units: EVERY[:-1],
    course.with_logic: EVERY[:-1],
    course.nested: EVERY[:-1],
    course.inclusive: EVERY[:-2],
    course.given_m: EVERY[:-2],
    course.guarded: OURS,
}
POINTS = 8
DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")


def printed_rows(text):
    sections = re.findall(r"^(\S.*):\n((?:    .*\n)+)", text.replace("\n        ", " "), re.M)
    skipped = ("The disjunction", "Bounds", "Cuts, added", "No row")
    bodies = [body for heading, body in sections if not heading.startswith(skipped)]
    return [line.strip() for body in bodies for line in body.splitlines()]


def residual(row, values):
    """The left side less the right, and the sense."""
    names = sorted(values, key=len, reverse=True)
    pattern = r"(?<![A-Za-z])(" + "|".join(map(re.escape, names)) + r")(?![A-Za-z])"
    row = re.sub(pattern, lambda match: f"({values[match[0]]!r})", row)
    row = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: "**" + match[0].translate(DIGITS), row)
    row = re.sub(r"([\d)]) ?(?=\(|log)", r"\1*", row).replace("−", "-")
    left, sense, right = re.split(" ([≤≥=]) ", row)
    return eval(f"{left} - ({right})", {"log": math.log}), sense


def real_residuals(model, copies):
    found = [(v.value, "=") for v in copies if v.fixed]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = pyo.value(row.body)
        sides = [(row.ub, "=")] if row.equality else [(row.lb, "≥"), (row.ub, "≤")]
        found += [(body - side, sense) for side, sense in sides if side is not None]
    return found


def same(a, sense_a, b, sense_b, tolerance):
    """Whether one row's residuals are a multiple of the other's, of the right sign."""
    factor = a @ b / (b @ b)
    agree = (factor > 0) == (sense_a == sense_b)
    return agree and abs(a - factor * b).max() <= tolerance * abs(a).max()


@pytest.mark.parametrize(
    ("build", "name"), [(build, name) for build, names in CASES.items() for name in names]
)
def test_each_printed_row_is_a_real_one_and_none_is_missing_or_twice(build, name, monkeypatch):
    made, original = [], explanation.Names
    monkeypatch.setattr(explanation, "Names", lambda *a: made.append(original(*a)) or made[-1])
    model = build()
    text = explain(model.choice, name).to_text()
    (names,), rows = made, printed_rows(text)
    assert max(map(len, text.splitlines())) < 80

    is_rounded = build in (course.circles, course.log_yield, course.guarded)
    Method(name, {"solver": "scip_direct"} if is_rounded and name == "gdp.mbigm" else {}).apply_to(
        model, {}
    )
    variables = {s.text: model.find_component(v.name) for s, v in names.variables.items()}
    indicators = [d.binary_indicator_var for d in model.choice.disjuncts]
    rng, shown, real = np.random.default_rng(0), [], []
    for _ in range(POINTS):
        for variable in variables.values():
            lower, upper = (rng.uniform(-9, 9) if end is None else end for end in variable.bounds)
            variable.set_value(lower + rng.random() * (upper - lower), skip_validation=True)
        if model.choice.xor:
            for z, share in zip(indicators, rng.dirichlet([1] * len(indicators)), strict=True):
                z.set_value(float(share), skip_validation=True)
        for block in model.component_objects(pyo.Block):  # the complements, for xor=False
            for off, z in zip(getattr(block, "off", {}).values(), indicators, strict=False):
                off.set_value(1 - z.value, skip_validation=True)
        values = {text: variable.value for text, variable in variables.items()}
        for weight, indicator in names.perspectives.used.items():
            epsilon = float(re.search(r"ε = ([\d.]*\d)", text)[1])
            values[weight.text] = (1 - epsilon) * values[indicator.text] + epsilon
        shown.append([residual(row, values) for row in rows])
        real.append(real_residuals(model, variables.values()))
        real[-1] += [
            (v.value - end, "bound " + sense)
            for v in variables.values()
            for end, sense in zip(v.bounds, "≥≤", strict=True)
            if end is not None
        ]

    def columns(table):
        """Without Σ z = 1 and the like, which are 0 at every point."""
        pairs = [(np.array([r for r, _ in c]), c[0][1]) for c in zip(*table, strict=True)]
        return [(r, sense) for r, sense in pairs if abs(r).max() > 1e-14]

    shown, real = columns(shown), columns(real)
    bounds = [(r, sense[-1]) for r, sense in real if "bound" in sense]
    real = [(r, sense) for r, sense in real if "bound" not in sense]
    close = 2e-5 if is_rounded else 1e-8  # A computed M is printed with six digits.
    assert len(rows) - len(shown) == (1 if model.choice.xor else 2 * (name in OURS))
    shown, real = (
        [(r, side) for r, sense in each for side in sense.replace("=", "≤≥")]
        for each in (shown, real)
    )
    assert shown and all(any(same(*row, *other, close) for other in real) for row in shown)
    assert all(any(same(*row, *other, close) for other in shown + bounds) for row in real)
    assert not any(same(*row, *other, 1e-8) for k, row in enumerate(shown) for other in shown[:k])
