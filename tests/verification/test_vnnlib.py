import gzip

import numpy as np
import pytest

from pyomo_nn.verification import text, vnnlib
from pyomo_nn.verification.clock import Clock, OutOfTime
from pyomo_nn.verification.vnnlib import read_vnnlib


def holds(questions, x, y):
    return any(
        (q.lower <= x).all()
        and (x <= q.upper).all()
        and q.margins(q.slacks.forward(np.r_[y, x])).max() >= 0
        for q in questions
    )


@pytest.mark.parametrize(
    ("assertions", "meaning"),
    [
        ("(assert (>= Y_0 Y_1))", lambda x, y: y[0] >= y[1]),
        ("(assert (< Y_0 +5e-1)) (assert (> X_1 0))", lambda x, y: y[0] < 0.5 and x[1] > 0),
        ("(set-info :a (b)) (declare-fun Y_0 () Real) (assert (> Y_0 0))", lambda x, y: y[0] > 0),
        ("(assert (= Y_0 (- .5) X_1))", lambda x, y: y[0] == -0.5 == x[1]),
        (
            "(assert (<= (- (* 2 Y_0) X_0 (/ Y_1 2)) (+ 1 (* X_1 -1 3) (- Y_1))))",
            lambda x, y: 2 * y[0] - x[0] - y[1] / 2 <= 1 - 3 * x[1] - y[1],
        ),
        (
            "(assert (or (and (<= X_0 -.5) (>= Y_0 0)) (and (>= (* -2 X_1) 1) (<= Y_1 0 Y_0))))"
            "(assert (or (>= Y_1 1) (<= Y_1 -1) (and (or (>= X_0 1) (>= X_1 1)) (<= Y_0 Y_1))))",
            lambda x, y: (
                ((x[0] <= -0.5 and y[0] >= 0) or (x[1] <= -0.5 and y[1] <= 0 <= y[0]))
                and (abs(y[1]) >= 1 or (max(x) >= 1 and y[0] <= y[1]))
            ),
        ),
        ("(assert (or (>= X_0 1) (>= Y_0 1) (>= 0 1)))", lambda x, y: x[0] >= 1 or y[0] >= 1),
    ],
)
def test_a_property_means_what_it_says(write_property, assertions, meaning):
    questions = read_vnnlib(write_property(assertions), 2, 2)
    # A grid, so that points fall on the boundaries too.
    samples = np.random.default_rng(0).integers(-3, 4, (1000, 2, 2)) / 2
    expected = [abs(x).max() <= 1 and meaning(x, y) for x, y in samples]
    assert any(expected) and [holds(questions, x, y) for x, y in samples] == expected


def test_alternatives_with_one_box_share_a_question(write_property):
    boxes = "(assert (or (<= X_0 0) (>= X_0 0.5) (>= X_0 2)))"
    questions = read_vnnlib(write_property(boxes + "(assert (or (>= Y_0 1) (>= Y_1 1)))"), 2, 2)
    assert [(q.lower[0], q.upper[0], len(q.clauses)) for q in questions] == [
        (-1, 0, 2),
        (0.5, 1, 2),
    ]


@pytest.mark.parametrize(
    "save",
    [
        *(
            lambda s, encoding=encoding: s.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        lambda s: s.replace("\n", "\r\n").encode(),
        lambda s: s.replace("\n", "\r").encode(),
        lambda s: s.replace(" ", "\t\xa0").encode(),
        lambda s: gzip.compress(s.encode()),
    ],
)
def test_files_read_the_same_however_they_were_saved(write_property, save):
    path = write_property("; café (\n(assert (>= Y_1 2.5E-1)) ; (assert (>= Y_0 9))\n(check-sat)")
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    (question,) = read_vnnlib(path, 2, 2)
    assert question.slacks.weight.toarray().tolist() == [[0, 1, 0, 0]]
    assert question.slacks.bias.tolist() == [-0.25] and question.lower.tolist() == [-1, -1]


@pytest.mark.parametrize(
    ("assertions", "message"),
    [
        ("(declare-const Y_2 Real)", "line 4: Y_2 does not fit the network, which has 2 outputs"),
        ("(declare-const Z Real)", "line 4: declare inputs as X_0"),
        ("\n(assert (>= Y_7 0))", "line 5: 'Y_7' is neither a declared variable"),
        ("(assert (>= Y_0 0,5))", "line 4: '0,5' is neither"),
        ("(assert (>= Y_0 nan))", "line 4: 'nan' is neither"),
        ("(assert (>= Y_0 1e999))", "line 4: a number is too large"),
        ("(assert (>= (* Y_0 Y_1) 0))", "line 4: this '\\*' is not a linear term"),
        ("(assert (>= (/ Y_0 0) 0))", "line 4: division by zero"),
        ("(assert (xor (>= Y_0 0)))", "line 4: cannot read the condition 'xor'"),
        ("(asert (>= Y_0 0))", "line 4: cannot read this 'asert'"),
        ("(assert (>= Y_0 0) (>= Y_1 0))", "line 4: cannot read this 'assert'"),
        ("(assert)", "line 4: cannot read this 'assert'"),
        ("(assert (and))", "line 4: cannot read the condition 'and'"),
        ("(declare-fun Y_0 (Real) Real)", "line 4: declare inputs as X_0"),
        ("(assert (>= Y_0\n0)", "line 4: this bracket is never closed"),
        ("(assert (>= Y_0 0)))", "line 4: expected '\\('"),
        ("", "no assertion mentions an output"),
        ("(assert" + "(and " * 200, "line 4: brackets nest deeper"),
        ("(assert (and" + "(or (>= Y_0 0) (>= Y_1 0))" * 40 + "))", "line 4: multiplied out"),
        ("(assert (or (>= Y_0 0) (>= Y_1 0)))" * 40, "limit of 100,000 alternatives"),
    ],
)
def test_a_bad_property_is_named_with_its_line(write_property, assertions, message):
    with pytest.raises(ValueError, match=f"property.vnnlib, .*{message}"):
        read_vnnlib(write_property(assertions), 2, 2)


def test_reading_stops_at_the_line_that_passes_a_limit(write_property, monkeypatch):
    monkeypatch.setattr(vnnlib, "MAX_ALTERNATIVES", 10)
    path = write_property("(assert (or" + "\n(>= Y_0 0)" * 20 + "never read")
    with pytest.raises(ValueError, match="line 15: multiplied out"):
        read_vnnlib(path, 2, 2)


def test_the_clock_is_watched_all_through_a_long_line(write_property, monkeypatch):
    looks = iter([False, False, True])

    def check(_):
        if next(looks):
            raise OutOfTime

    monkeypatch.setattr(Clock, "check", check)
    with pytest.raises(OutOfTime):
        read_vnnlib(write_property("(assert (>= (+" + " Y_0" * 20_000 + " never read"), 2, 2)


def test_every_input_is_declared_and_bounded(write_property):
    path = write_property("(assert (>= Y_0 0))", box="(assert (<= 0 X_0 1)) (assert (>= X_1 0))")
    with pytest.raises(ValueError, match="line 1: X_1 has no upper bound"):
        read_vnnlib(path, 2, 2)
    with pytest.raises(ValueError, match="2 inputs are declared; the network has 3"):
        read_vnnlib(path, 3, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b" " * 2000), "more than the limit"),
        (gzip.compress(b"(assert)")[:-6], "truncated or damaged"),
        (b"\x08\x07\x00\x00", "not a text file"),
    ],
    ids=["too large", "truncated", "binary"],
)
def test_unreadable_files(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_vnnlib(tmp_path / "bad", 2, 2)
