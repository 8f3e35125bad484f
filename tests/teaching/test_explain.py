import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_nn
from pyomo_nn import explain


def lines(explanation):
    return [line.strip() for line in str(explanation).splitlines()]


def test_big_m_in_the_users_names(relu):
    explanation = explain(relu.choice, "gdp.tight_bigm")
    assert {
        "y >= x[1] + x[2] - 1.5",
        "y <= x[1] + x[2] + 1.5 z[0] - 1.5",
        "y <= 0.5 z[1]",
        "z[0] + z[1] = 1",
        "0 <= y <= 0.5",
        "z[0], z[1] in {0, 1}",
    } <= set(lines(explanation))
    assert r"y &\le 0.5\,z_{1}" in explanation.to_latex()
    assert explanation.guarantee.startswith("The formulation is valid")


def test_cuts_are_listed_with_their_guarantee(relu, valley):
    explanation = explain(relu.choice, "gdp.ideal_nonextended", cuts="none")
    assert "y <= x[2] - 0.5 z[1]" in lines(explanation)
    assert "with all its cuts the formulation is ideal" in explanation.guarantee
    assert "hereditarily sharp" in explain(valley.choice, "gdp.sharp").guarantee
    assert "found by LP" in str(explain(valley.choice, "gdp.ideal_nonextended"))


def test_copies_are_named_after_their_originals(relu):
    assert "x[1] = x[1]^(0) + x[1]^(1)" in lines(explain(relu.choice, "gdp.hull"))
    assert re.search(r"x_\{1\}\^\{\([01]\)\}", explain(relu.choice, "gdp.cayley").to_latex())


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.sharp"])
def test_the_text_read_back_is_the_disjunction(valley, name):
    rows = [line for line in str(explain(valley.choice, name)).splitlines() if line[0] == " "]
    tests = [re.sub(r"(\d) ([a-z])", r"\1*\2", row).replace(" = ", " == ") for row in rows[:-1]]
    for x in [i / 4 for i in range(-1, 14)]:
        for y in [i / 4 for i in range(-1, 6)]:
            for z in ([1, 0, 0], [0, 1, 0], [0, 0, 1]):
                holds = all(eval(test, {"x": x, "y": y, "z": z}) for test in tests)
                pieces = [1 - x, 0, x - 2]
                assert holds == (0 <= x <= 3 and y == max(pieces) == pieces[z.index(1)])


def test_a_large_family_is_counted_and_not_listed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(0, 1))
    m.relu = pyomo_nn.relu(sum(m.x.values()) - 20)
    assert "10^12" in str(explain(m.relu.relu.choice[0], "gdp.sharp", cuts="none"))


def test_names_stay_text_and_do_not_clash():
    m = pyo.ConcreteModel()
    m.z = pyo.Var(["50%_$<b>"], bounds=(0, 3))
    (z,) = m.z.values()
    m.add_component("a&b<i>", Disjunction(expr=[[z <= 1], [z >= 2]]))
    explanation = explain(m.component("a&b<i>"), "gdp.bigm")
    assert "s[0] + s[1] = 1" in lines(explanation)
    assert r"\%\_\$" in explanation.to_latex() and r"a\&b" in explanation.to_latex()
    assert not re.search("<[bi]>", explanation._repr_markdown_())


def test_a_students_transformation_claims_nothing(relu, student):
    explanation = explain(relu.choice, student(lambda m, z: [2 * m.y <= z[1]]))
    assert "y <= 0.5 z[1]" in lines(explanation) and "No guarantee" in explanation.guarantee
