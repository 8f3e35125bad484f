import contextlib
import io
import itertools
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

import pyomo_nn
from pyomo_nn import certify, explain
from tests.teaching import course
from tests.teaching.test_explain_truth import printed_rows


def lines(explanation):
    return [line.strip() for line in explanation.to_text().splitlines()]


def under(heading, explanation):
    found = lines(explanation)
    return list(itertools.takewhile(bool, found[found.index(heading) + 1 :]))


def test_the_disjunction_comes_first_and_m_is_left_standing():
    explanation = explain(course.fixed_charge().choice, "gdp.bigm", bigM=1000)
    assert lines(explanation)[2:6] == [
        "The disjunction, of which exactly one term holds:",
        "⎡ Y₁              ⎤   ⎡ Y₂       ⎤",
        "⎢ q ≤ 40          ⎥ ∨ ⎢ q = 0    ⎥",
        "⎣ cost = 50 + 5 q ⎦   ⎣ cost = 0 ⎦",
    ]
    assert under("Rows for Y₁:", explanation) == [
        "q ≤ 40 + 1000(1 − Y₁)",
        "cost ≥ 50 + 5 q − 1000(1 − Y₁)",
        "cost ≤ 50 + 5 q + 1000(1 − Y₁)",
    ]
    assert under("The choice:", explanation) == ["Y₁ + Y₂ = 1"]
    assert under("Bounds:", explanation) == ["0 ≤ q ≤ 100", "0 ≤ cost ≤ 600", "Y₁, Y₂ ∈ {0, 1}"]


def test_the_title_does_not_call_a_fixed_charge_a_relu():
    assert lines(explain(course.fixed_charge().choice, "gdp.sharp"))[0] == "gdp.sharp on choice"


@pytest.mark.parametrize(
    ("build", "name", "heading", "row"),
    [
        (course.fixed_charge, "hull", "Rows for Y₁:", "cost⁽¹⁾ = 50 Y₁ + 5 q⁽¹⁾"),
        (course.fixed_charge, "cayley", "Rows for Y₁:", "cost = 50 Y₁ + 5 q"),
        (course.fixed_charge, "sharp", "For several disjuncts at once:", "q ≤ 40 Y₁"),
        (
            course.job_shop,
            "sharp",
            "Rows for Y[A_first]:",
            "start[A] + 5 ≤ start[B] + 25(1 − Y[A_first])",
        ),
        (
            course.strip_packing,
            "hull",
            "For several disjuncts at once:",
            "x₁^(3,4) ≤ 12 Y₃ + 12 Y₄",
        ),
        (course.circles, "bigm", "Rows for Y₂:", "(x₁ − 4)² + (x₂ − 1)² ≤ 1 + 40(1 − Y₂)"),
        (course.circles, "sharp", "Rows for Y₁:", "x₁² + x₂² ≤ 1 + 28 Y₂ + 33 Y₃"),
        (course.circles, "cayley", "Rows for Y₁:", "λ₁ ((x₁⁽¹⁾/λ₁)² + (x₂⁽¹⁾/λ₁)²) ≤ Y₁"),
        (
            course.log_yield,
            "hull",
            "Rows for Y[on]:",
            "out^(on) = 1.2 λ[on] log(1 + feed^(on)/λ[on])",
        ),
        (course.guarded, "sharp", "Rows for Y[on]:", "w₁ = feed + 2(1 − Y[on])"),
        (
            course.nested,
            "bigm",
            "Rows for Y[small]:",
            "q ≤ 40 + 60(1 − Y[small]) + 60(1 − Y[build])",
        ),
        (
            course.nested,
            "hull",
            "Each variable is the sum of its copies:",
            "q^(build) = q^(small) + q^(large)",
        ),
        (course.inclusive, "sharp", "Rows for Y₁:", "x + 2 y ≤ 4 + 26(1 − Y₁)"),
        (course.given_m, "bigm", "Rows for Y[high]:", "x ≥ 8 − 500(1 − Y[high])"),
        (course.with_units, "bigm", "Rows for Y[bypass]:", "Δp ≤ 0.5 + 8.5(1 − Y[bypass])"),
        (course.with_logic, "bigm", "Rows for Y₁:", "v₁ ≥ 1 − (1 − Y₁)"),
        (course.far, "bigm", "Rows for Y₁:", "T ≤ 1000002.5 + 7.5(1 − Y₁)"),
    ],
)
def test_rows_read_like_the_textbook(build, name, heading, row):
    assert row in under(heading, explain(build().choice, f"gdp.{name}"))


def test_the_model_is_not_changed():
    m, before, after = course.with_logic(), io.StringIO(), io.StringIO()
    m.pprint(before)
    explain(m.choice, "gdp.hull"), explain(m.Y[1].needs)
    m.pprint(after)
    assert before.getvalue() == after.getvalue()


def test_cuts_are_listed_with_their_guarantee(relu, valley):
    explanation = explain(relu.choice, "gdp.ideal_nonextended", cuts="none")
    assert "y ≤ x₂ − 0.5 Y₂" in under("Cuts, added when violated:", explanation)
    assert "y ≥ x₁ + x₂ − 1.5" in lines(explanation)
    assert "with all its cuts the formulation is ideal" in explanation.guarantee
    written = explain(relu.choice, "gdp.ideal_nonextended", cuts="all")
    assert "y ≤ x₂ − 0.5 Y₂" in under("Cuts, written as rows:", written)
    assert "Cuts, added when violated:" not in lines(written)
    assert explain(relu.choice, "gdp.tight_bigm").guarantee.startswith("The formulation is valid")
    assert "hereditarily sharp" in explain(valley.choice, "gdp.sharp").guarantee
    assert "found by LP" in str(explain(valley.choice, "gdp.ideal_nonextended"))


def test_a_large_family_is_counted_and_not_listed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(0, 1))
    m.relu = pyomo_nn.relu(sum(m.x.values()) - 20)
    explanation = explain(m.relu.relu.choice[0], "gdp.sharp", cuts="none")
    assert "10^12" in str(explanation) and max(map(len, str(explanation).splitlines())) < 80


def test_a_students_rows_are_grouped_but_claim_nothing(relu, student):
    def rows(m, z):
        return [z[0] + z[1] == 1, 2 * m.y <= z[1], m.y <= 0.5 - 0.5 * z[0]]

    explanation = explain(relu.choice, student(rows))
    assert under("Rows for Y₁:", explanation) == ["y ≤ 0.5(1 − Y₁)"]
    assert "No guarantee" in explanation.guarantee


def test_a_forgotten_choice_is_not_used_to_tidy_a_row(relu, student):
    explanation = explain(relu.choice, student(lambda m, z: [2 * m.y <= z[1]]))
    assert "y ≤ 0.5 Y₂" in lines(explanation) and "(1 − Y₁)" not in explanation.to_text()


def test_what_the_rest_of_the_model_says_is_shown():
    m = pyo.ConcreteModel()
    m.x, m.y, m.n = pyo.Var(bounds=(0, 4)), pyo.Var(), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.link, m.far = pyo.Constraint(expr=m.y == 2 * m.x), pyo.Constraint(expr=m.x <= 3)
    m.room = pyo.Constraint(expr=m.y + m.n <= 10)
    m.choice = Disjunction(expr=[[m.y + m.n <= 1], [m.y - m.n >= 5], [m.y == 3]])
    m.choice.disjuncts[2].deactivate()
    for name in ("gdp.hull", "gdp.sharp"):
        explanation = explain(m.choice, name, domain=[m.room])
        assert under("From the rest of the model:", explanation) == ["y + n ≤ 10"]
        assert {"n integer", "Y₁ + Y₂ = 1"} <= set(lines(explanation))
        assert "stand for those missing on y" in explanation.to_text()


PROPOSITIONS = {
    "a ⇒ b": (lambda a, b, c: a.implies(b), lambda a, b, c: b or not a),
    "(a ∧ b) ⇒ c": (lambda a, b, c: pyo.land(a, b).implies(c), lambda a, b, c: c or not (a and b)),
    "a ⇔ (b ∨ ¬c)": (lambda a, b, c: a.equivalent_to(b | ~c), lambda a, b, c: a == (b or not c)),
    "a ⊻ b": (lambda a, b, c: a.xor(b), lambda a, b, c: a != b),
    "atmost(1, a, b, c)": (lambda *all: pyo.atmost(1, *all), lambda *all: sum(all) <= 1),
    "c ⇒ exactly(1, a, b)": (
        lambda a, b, c: c.implies(pyo.exactly(1, a, b)),
        lambda a, b, c: a != b or not c,
    ),
}


@pytest.mark.parametrize("name", [None, "gdp.bigm", "gdp.sharp"])
@pytest.mark.parametrize("stated", PROPOSITIONS)
def test_the_rows_of_a_proposition_have_its_truth_table(stated, name):
    build, holds = PROPOSITIONS[stated]
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.BooleanVar(), pyo.BooleanVar(), pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=build(m.a, m.b, m.c))
    explanation = explain(m.rule, name)
    assert under("The proposition:", explanation) == [stated]
    text = explanation.to_text("ascii").split("Rows:\n")[1].split("\n\n")[0]
    rows = [re.sub(r"(\d) ?([a-z(])", r"\1*\2", row.strip()) for row in text.splitlines()]
    test = compile(" and ".join(rows).replace(" = ", " == "), "rows", "eval")
    count = len(set(re.findall(r"v\[\d+\]", text)))
    for a, b, c in itertools.product([0, 1], repeat=3):
        helpers = ((None, *v) for v in itertools.product([0, 1], repeat=count))
        met = any(eval(test, {"a": a, "b": b, "c": c, "v": v}) for v in helpers)
        assert met == bool(holds(a, b, c))


def truth_table(formula):
    """Of a printed line. ⇒ is ≤ on truth values."""
    for sign, python in zip("⇔⊻⇒∧∨¬", ["==", "!=", "<=", "&", "|", "~"], strict=True):
        formula = formula.replace(sign, python)
    rows = itertools.product(np.array([False, True]), repeat=3)
    return [bool(eval(formula, dict(zip("abc", row, strict=True)))) for row in rows]


@pytest.mark.parametrize(
    "build",
    [
        lambda a, b, c: a.equivalent_to(~(b & ~c)),
        lambda a, b, c: ~(a | b.implies(c)) | (b & c),
        lambda a, b, c: a.xor(b.equivalent_to(c)),
        lambda a, b, c: ((a & b) | (~a & c)).implies(~(b & (c | ~a))),
    ],
)
def test_each_step_to_the_clauses_keeps_the_truth_table(build):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = pyo.BooleanVar(), pyo.BooleanVar(), pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=build(m.a, m.b, m.c))
    expected = []
    for m.a.value, m.b.value, m.c.value in itertools.product([False, True], repeat=3):
        expected.append(pyo.value(m.rule.expr))
    text = explain(m.rule).to_text().split("Rows:")[0].replace("\n        ", " ")
    steps = [body.splitlines() for body in re.findall(r":\n((?:    .*\n)+)", text)]
    assert len(steps) >= 4 and not re.search("[∧⇒⇔⊻(]", "".join(steps[-1]))
    for step in steps:
        assert truth_table(" ∧ ".join(f"({line})" for line in step)) == expected


def test_an_equality_stays_one_and_a_constraint_without_a_row_has_a_reason():
    m = course.fixed_charge()
    explanation = explain(m.choice, "gdp.tight_bigm")
    assert "cost = 50 + 5 q − 50(1 − Y₁)" in under("Rows for Y₁:", explanation)
    heading = "No row is needed, as the other rows imply it when its disjunct is on:"
    assert under(heading, explanation) == ["cost = 0 in Y₂"]
    assert "2 rows are not shown: each only repeats a bound." in lines(
        explain(m.choice, "gdp.cayley")
    )
    assert "No row" not in explain(m.choice, "gdp.hull").to_text()
    m.other = Disjunction(expr=[[m.q <= 5, m.cost <= 700], [m.q >= 9], [m.q >= 200]])
    explanation = explain(m.other, "gdp.tight_bigm")
    assert under("No row is needed, as the bounds imply it:", explanation) == ["cost ≤ 700 in Y₁"]
    heading = "No row is needed, as the disjunct can never hold:"
    assert under(heading, explanation) == ["q ≥ 200 in Y₃"]


@pytest.mark.parametrize(
    ("cuts", "heading"), [("none", "Cuts, added when violated:"), ("all", "Cuts, written as rows:")]
)
def test_the_listed_cuts_are_enough_and_each_is_needed(student, cuts, heading):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var([1, 2], bounds=(0, 3)), pyo.Var(bounds=(0, 1))
    f = m.x[1] + m.x[2] - 2
    m.choice = Disjunction(expr=[[m.y == 0, f <= 0], [m.y == f], [m.y == 1, f >= 1]])
    explanation = explain(m.choice, "gdp.sharp", cuts=cuts)
    listed = under(heading, explanation)
    rows = printed_rows(explanation.to_text().split("Cuts")[0])
    assert len(listed) == 2 and "implied by the rest" in explanation.to_text()

    def is_ideal(printed):
        def write(m, z):
            names = {"y": m.y, "x1": m.x[1], "x2": m.x[2], "Y1": z[0], "Y2": z[1], "Y3": z[2]}
            python = str.maketrans(dict(zip("≤≥=−₁₂₃", ["<=", ">=", "==", *"-123"], strict=True)))
            texts = (re.sub(r"(\d) ?([xY(])", r"\1*\2", r.translate(python)) for r in printed)
            return [eval(text, names) for text in texts]

        return certify(m.choice, student(write)).ideal

    assert is_ideal(rows + listed) and not any(is_ideal([*rows, cut]) for cut in listed)


def test_a_model_has_one_name_for_each_indicator():
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], bounds=(0, 9))
    m.unit = Disjunction([1, 2], rule=lambda m, i: [[m.q[i] >= 2], [m.q[i] == 0]])
    first, second = (each.disjuncts[0] for each in m.unit.values())
    m.rule = pyo.LogicalConstraint(expr=second.indicator_var.implies(first.indicator_var))
    m.share = pyo.Constraint(expr=m.q[1] + m.q[2] <= 12)
    m.gain = pyo.Objective(expr=m.q[2] - 3 * second.binary_indicator_var, sense=pyo.maximize)
    whole, indexed = explain(m, "gdp.hull"), explain(m.unit, "gdp.hull")
    assert under("Maximise:", whole) == ["q₂ − 3 Y₃"]
    assert under("Constraints that always hold:", whole) == ["q₁ + q₂ ≤ 12"]
    assert under("The proposition:", whole) == ["Y₃ ⇒ Y₁"]
    assert under("Rows:", whole) == ["1 − Y₃ + Y₁ ≥ 1"]
    for explanation in whole, indexed:
        assert {"gdp.hull on unit[2]", "Y₁ + Y₂ = 1", "Y₃ + Y₄ = 1"} <= set(lines(explanation))
        assert explanation.guarantee == explain(m.unit[1], "gdp.hull").guarantee
    assert "Maximise:" not in lines(indexed) and r"\textbf{Notes}" in whole.to_latex()


def test_propositions_name_their_disjuncts():
    m = course.job_shop()
    m.unit = Disjunct([1, 2, 3])
    m.rules = pyo.LogicalConstraintList()
    m.rules.add(m.unit[1].indicator_var.implies(m.unit[2].indicator_var | m.A_first.indicator_var))
    m.rules.add(~m.unit[3].indicator_var)
    explanation = explain(m.rules)
    assert under("The propositions:", explanation) == [
        "Y[unit₁] ⇒ (Y[unit₂] ∨ Y[A_first])",
        "¬Y[unit₃]",
    ]
    assert len(under("Rows:", explanation)) == 2
    assert "cooled ⇒ stirred" in explain(course.with_logic().choice).to_text()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932"])
def test_printing_needs_no_unicode(encoding):
    m = course.with_units()
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(explain(m.choice), explain(course.circles().choice, "gdp.hull"))
        print(certify(m.choice, "gdp.bigm"))
    stream.seek(0)
    text = stream.read()
    assert "<= 0.5 + 8.5(1 - Y[bypass])" in text and "x[1]^(1) <= 5 Y[1]" in text


def test_latex_has_one_notation_and_no_letter_that_pdflatex_lacks():
    m = course.with_units()
    m.add_component("温", pyo.Var(["é_1"], bounds=(0, 1)))
    m.pump.rows.add(sum(m.component("温").values()) <= 0.5)
    latex = explain(m.choice, "gdp.hull").to_latex()
    assert r"{\Delta}p^{(\text{pump})}" in latex and r"Rows for $Y_{\text{pump}}$" in latex
    assert "Y[" not in latex and "Y{[}" not in latex and latex.replace("é", "").isascii()


def test_latex_leaves_a_long_row_breakable():
    latex = explain(course.circles().choice, "gdp.cayley").to_latex()
    rows = [line for line in latex.splitlines() if r"\lambda" in line]
    assert rows and not any(re.search(r"\\left|\\begin", row) for row in rows)


def test_names_stay_text_and_do_not_clash():
    m = pyo.ConcreteModel()
    m.Y = pyo.Var(["50%_$<b>"], bounds=(0, 3))
    (y,) = m.Y.values()
    m.add_component("a&b<i>", Disjunction(expr=[[y <= 1], [y >= 2]]))
    explanation = explain(m.component("a&b<i>"), "gdp.bigm")
    assert "Z₁ + Z₂ = 1" in lines(explanation)
    assert r"\%\_\$" in explanation.to_latex() and r"a\&b" in explanation.to_latex()
    assert not re.search("<[bi]>", explanation._repr_markdown_())


def test_what_cannot_be_explained_is_named():
    m = course.with_logic()
    with pytest.raises(TypeError, match="a Block or a model, not ScalarVar"):
        explain(m.q)
    with pytest.raises(GDP_Error, match="leaves Disjunction 'choice' active"):
        explain(m.choice, "core.logical_to_linear")
    m.choice.deactivate()
    with pytest.raises(GDP_Error, match="transformed or deactivated"):
        explain(m.choice)
    with pytest.raises(GDP_Error, match="no active Disjunction"):
        explain(m)
