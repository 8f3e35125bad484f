import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

import pyomo_nn
from pyomo_nn import certify
from pyomo_nn.solvers.problems.compile import compile_model
from tests.teaching import course

IDEAL, HEREDITARY, SHARP, VALID, INVALID = (
    [True] * n + [False] * (4 - n) for n in range(4, -1, -1)
)


def verdicts(*arguments, **options):
    found = certify(*arguments, **options)
    return [found.valid, found.sharp, found.hereditarily_sharp, found.ideal]


def big_m(m, z, off=1.5, on=0.5):
    f = m.x[1] + m.x[2] - 1.5
    return [z[0] + z[1] == 1, m.y >= f, m.y <= f + off * z[0], m.y <= on * z[1]]


def ideal(m, z):
    return [*big_m(m, z), *(m.y <= m.x[i] - 0.5 * z[1] for i in (1, 2))]


def test_big_m_is_not_sharp_on_the_relu(relu):
    certificate = certify(relu.choice, "gdp.tight_bigm")
    assert certificate.valid and not certificate.sharp and not certificate.ideal
    point = certificate.witnesses["sharp"].point
    assert sorted([point["x[1]"], point["x[2]"]]) == pytest.approx([0, 1])
    assert (point["y"], point["z[1]"]) == pytest.approx((0.25, 0.5))
    assert "y = 0.25" in str(certificate)


@pytest.mark.parametrize("name", ["gdp.sharp", "gdp.ideal_nonextended", "gdp.cayley", "gdp.hull"])
def test_the_strong_formulations_are_ideal_on_the_relu(relu, name):
    assert verdicts(relu.choice, name) == IDEAL


@pytest.mark.parametrize(
    "name", ["gdp.bigm", "gdp.mbigm", "gdp.cuttingplane", "gdp.partition_disjuncts"]
)
def test_pyomos_others_are_only_valid(relu, name):
    assert verdicts(relu.choice, name) == VALID


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gdp.bigm", VALID),
        ("gdp.tight_bigm", SHARP),
        ("gdp.sharp", HEREDITARY),
        ("gdp.ideal_nonextended", IDEAL),
    ],
)
def test_a_maximum_of_three_separates_the_four_properties(valley, name, expected):
    assert verdicts(valley.choice, name) == expected


def test_a_witness_on_a_branch_is_outside_what_remains(valley):
    witness = certify(valley.choice, "gdp.tight_bigm").witnesses["hereditarily_sharp"]
    assert witness.fixed == {"z[0]": 0}
    # What remains is the triangle (1, 0), (2, 0), (3, 1).
    assert witness.point["y"] > (witness.point["x"] - 1) / 2 + 0.1


def test_a_students_own_rows(relu, student):
    assert verdicts(relu.choice, student(big_m)) == VALID
    assert verdicts(relu.choice, student(ideal)) == IDEAL


def test_an_m_that_is_too_small_cuts_off_a_point(relu, student):
    witness = certify(relu.choice, student(lambda m, z: big_m(m, z, off=1))).witnesses["valid"]
    assert "cuts it off" in witness.reason
    assert witness.point == {"x[1]": 0, "x[2]": 0, "y": 0, "z[0]": 1, "z[1]": 0}
    (fault,) = witness.faults
    assert (fault.constraint, fault.m, fault.needed_m) == ("rows[3]", 1, pytest.approx(1.5))


@pytest.mark.parametrize("build", [course.fixed_charge, course.job_shop, course.inclusive])
def test_the_m_that_a_row_needs_is_the_least_that_is_valid(build):
    m = build()
    certificate = certify(m.choice, "gdp.bigm", bigM=1)
    faults = certificate.witnesses["valid"].faults
    needed = {None: 1} | {
        m.find_component(f.constraint): f.needed_m for f in sorted(faults, key=lambda f: f.needed_m)
    }
    assert all(
        fault.m == pytest.approx(1) and fault.constraint in str(certificate) for fault in faults
    )
    assert max(map(len, str(certificate).splitlines())) < 80
    assert certify(m.choice, "gdp.bigm", bigM=needed).valid
    for row in list(needed)[1:]:
        short = certify(m.choice, "gdp.bigm", bigM=needed | {row: 0.99 * needed[row]})
        assert {fault.constraint for fault in short.witnesses["valid"].faults} == {row.name}


def test_a_fault_that_no_m_mends(relu, student):
    def faults(write):
        found = certify(relu.choice, student(write)).witnesses["valid"].faults
        return [(fault.constraint, fault.needed_m) for fault in found]

    assert ("choice_disjuncts[0].constraint[1]", None) in faults(lambda m, z: big_m(m, z)[:-1])
    assert faults(lambda m, z: big_m(m, z)[1:]) == [("choice", None)]
    assert faults(lambda m, z: [*big_m(m, z), m.x[1] <= 0.9]) == [("rows[5]", None)]


@pytest.mark.parametrize(
    "write",
    [
        lambda m, z: big_m(m, z)[:-1],
        lambda m, z: big_m(m, z)[1:],
        lambda m, z: big_m(m, z[::-1]),
        lambda m, z: [*big_m(m, z), z[0] == 1],
        lambda m, z: [*big_m(m, z), m.y >= 1],
    ],
    ids=["missing row", "no choice", "swapped", "one side", "empty"],
)
def test_mistakes_are_invalid(relu, student, write):
    assert verdicts(relu.choice, student(write)) == INVALID


def test_a_fractional_vertex_in_a_new_variable_counts(relu, student):
    def write(m, z):
        m.tent = pyo.Var(bounds=(0, 1))
        return [*ideal(m, z), m.tent <= z[0], m.tent <= z[1]]

    certificate = certify(relu.choice, student(write))
    assert certificate.hereditarily_sharp and not certificate.ideal
    assert certificate.witnesses["ideal"].point["tent"] == pytest.approx(0.5)


@pytest.mark.parametrize(("gap", "valid"), [(0, True), (0.2, False)])
def test_further_binaries_may_split_a_disjunct(relu, student, gap, valid):
    def write(m, z):
        m.half = pyo.Var(domain=pyo.Binary)
        return [*ideal(m, z), m.x[1] <= 0.2 + m.half, m.x[1] >= (0.2 + gap) * m.half]

    assert certify(relu.choice, student(write)).valid == valid


def test_options_and_suffixes_reach_the_transformation(relu):
    row = relu.choice.disjuncts[1].constraint[1]
    assert not certify(relu.choice, "gdp.bigm", bigM={row: 0.1}).valid
    relu.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    relu.BigM[None] = 0.1
    assert not certify(relu.choice, "gdp.bigm").valid


def vertices(program):
    """By trying every basis."""
    matrix = np.vstack([program.matrix.toarray(), np.eye(len(program.lower))])
    sides = np.r_[program.row_upper, program.upper, -program.row_lower, -program.lower]
    rows, sides = np.vstack([matrix, -matrix])[np.isfinite(sides)], sides[np.isfinite(sides)]
    bases = np.array(list(itertools.combinations(range(len(rows)), rows.shape[1])))
    bases = bases[abs(np.linalg.det(rows[bases])) > 1e-9]
    points = np.linalg.solve(rows[bases], sides[bases][..., None])[..., 0]
    return points[(points @ rows.T <= sides + 1e-9).all(axis=1)]


def test_ideal_agrees_with_trying_every_basis():
    rng, answers = np.random.default_rng(0), []
    for _ in range(12):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(-2, 2))
        weights = rng.choice([-2, -1, 1, 2], size=(2, 3)).tolist()
        m.choice = Disjunction(expr=[[a * m.x[0] + b * m.x[1] <= c] for a, b, c in weights])
        program = compile_model(pyo.TransformationFactory("gdp.tight_bigm").create_using(m)).program
        z = vertices(program)[:, program.integer]
        answers.append(bool(np.allclose(z, z.round())))
        assert certify(m.choice, "gdp.tight_bigm").ideal == answers[-1]
    assert set(answers) == {True, False}


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (1e4, 0), (1, 1e3)])
def test_the_answer_does_not_depend_on_units(scale, shift):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(shift, shift + scale))
    m.relu = pyomo_nn.relu(m.x[0] + m.x[1] - 2 * shift - 1.5 * scale)
    assert verdicts(m.relu.relu.choice[0], "gdp.tight_bigm") == VALID
    assert verdicts(m.relu.relu.choice[0], "gdp.sharp") == IDEAL


def test_the_domain_has_defining_equalities_and_one_hot_groups():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Binary)
    m.f, m.y = pyo.Var(bounds=(-2, 3)), pyo.Var(bounds=(0, 3))
    m.one = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.define = pyo.Constraint(expr=m.f == -2 * m.x[0] + m.x[1] + 3 * m.x[2])
    m.choice = Disjunction(expr=[[m.y == 0, m.f <= 0], [m.y == m.f]])
    assert verdicts(m.choice, "gdp.ideal_nonextended") == IDEAL
    assert verdicts(m.choice, "gdp.hull") == VALID  # It sees only f and y.


def test_other_rows_count_only_when_named_as_the_domain(relu):
    relu.budget = pyo.Constraint(expr=2 * relu.x[1] + relu.x[2] <= 2.7)
    assert verdicts(relu.choice, "gdp.hull") == IDEAL
    assert verdicts(relu.choice, "gdp.hull", domain=relu.budget) == VALID
    assert verdicts(relu.choice, "gdp.cayley", domain=[relu.budget]) == IDEAL


@pytest.mark.parametrize("name", ["gdp.hull", "gdp.cayley", "gdp.ideal_nonextended"])
def test_empty_disjuncts_absent_variables_and_implied_bounds(name):
    m = pyo.ConcreteModel()
    m.x, m.y, m.w = pyo.Var(bounds=(0, 4)), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.limit = pyo.Constraint(expr=(0, m.y, 2))
    m.choice = Disjunction(expr=[[m.x + m.y <= 1], [m.x >= 5], [m.x >= 3], [m.y + m.w >= 2.5]])
    assert verdicts(m.choice, name) == IDEAL


def test_an_inclusive_disjunction():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.choice = Disjunction(expr=[[m.x <= 2], [m.x >= 1]], xor=False)
    assert certify(m.choice, "gdp.cayley").sharp and certify(m.choice, "gdp.bigm").valid


@pytest.mark.parametrize("name", ["gdp.hull", "gdp.sharp"])
def test_an_inner_disjunction_is_taken_by_itself(relu, name):
    relu.outer = Disjunct(range(2))
    relu.outer[0].inner = Disjunction(expr=[[relu.x[1] <= 0.2], [relu.x[2] <= 0.3]])
    relu.outer[1].row = pyo.Constraint(expr=relu.x[1] >= 0.9)
    relu.either = Disjunction(expr=list(relu.outer.values()))
    assert verdicts(relu.outer[0].inner, name) == IDEAL
    with pytest.raises(GDP_Error, match="nested"):
        certify(relu.either, name)


def test_the_model_is_left_as_it_was(relu):
    relu.x[1].fix(1)
    before, after = io.StringIO(), io.StringIO()
    relu.pprint(before)
    assert verdicts(relu.choice, "gdp.tight_bigm") == VALID
    assert verdicts(relu.choice, "gdp.tight_bigm", assume_fixed_vars_permanent=True) == IDEAL
    relu.pprint(after)
    assert before.getvalue() == after.getvalue()


def test_refusals(relu):
    with pytest.raises(TypeError, match="one Disjunction"):
        certify(relu, "gdp.bigm")
    with pytest.raises(ValueError, match=r"did you mean 'gdp\.hull'"):
        certify(relu.choice, "gdp.hul")
    with pytest.raises(GDP_Error, match="not a linear row"):
        certify(relu.choice, "gdp.binary_multiplication")
    relu.many = pyo.Var(range(7), bounds=(0, 1))
    relu.large = Disjunction(expr=[[sum(relu.many.values()) <= 1], [relu.many[0] >= 1]])
    with pytest.raises(ValueError, match="7 variables and 2 disjuncts"):
        certify(relu.large, "gdp.bigm")
    relu.curved = Disjunction(expr=[[relu.y**2 <= 0.1], [relu.y >= 0.4]])
    with pytest.raises(GDP_Error, match="must be linear"):
        certify(relu.curved, "gdp.bigm")
    pyo.TransformationFactory("gdp.bigm").apply_to(relu)
    with pytest.raises(GDP_Error, match="transformed"):
        certify(relu.choice, "gdp.bigm")
