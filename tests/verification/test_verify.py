import csv
import time
from importlib.resources import files
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_nn import Network, load, verify
from pyomo_nn.verification import decide, mip

DATA = files("pyomo_nn") / "data"
COMPETITION = Path(__file__).parents[3] / "shared" / "data" / "vnncomp2021"
RELU = Network.from_layers([(np.eye(2), [0, 0], "relu")])


def shallow_network(seed):
    """A network with one hidden layer, and the points of the square where it can peak."""
    rng = np.random.default_rng(seed)
    weight, bias = rng.normal(size=(12, 2)), rng.normal(size=12) / 2
    net = Network.from_layers([(weight, bias, "relu"), (rng.normal(size=(2, 12)), [0, 0], None)])
    lines = np.vstack([np.c_[weight, bias], [[1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]])
    crossings = np.array([np.cross(a, b) for a, b in combinations(lines, 2)])
    crossings = crossings[crossings[:, 2] != 0]
    points = crossings[:, :2] / crossings[:, 2:]
    return net, points[abs(points).max(axis=1) <= 1 + 1e-12]


@pytest.mark.parametrize("solver", ["scip", "highs"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("no_splitting")
def test_the_mip_agrees_with_enumeration(write_property, no_search, seed, solver):
    net, vertices = shallow_network(seed)
    top, bottom = net(vertices)[:, 0].max(), net(vertices)[:, 1].min()

    def ask(above, below):
        clauses = f"(assert (or (>= Y_0 {top + above}) (<= Y_1 {bottom - below})))"
        return verify(net, write_property(clauses), solver=solver)

    refuted, high, low = ask(1e-3, 1e-3), ask(-1e-3, 1e-3), ask(1e-3, -1e-3)
    assert (refuted.status, refuted.reason) == ("unsat", "proved by the MIP")
    assert (high.status, high.reason) == ("sat", "found by the MIP")
    assert net(high.counterexample)[0] >= top - 1e-3 and abs(high.counterexample).max() <= 1
    assert net(low.counterexample)[1] <= bottom + 1e-3


@pytest.mark.usefixtures("no_splitting")
def test_a_model_transformed_in_parts_is_the_same(write_property, no_search, monkeypatch):
    monkeypatch.setattr(mip, "DISJUNCTIONS_AT_ONCE", 3)
    net, vertices = shallow_network(0)
    levels = net(vertices)[:, 0].max() + np.array([-1e-3, 1e-3])
    verdicts = [verify(net, write_property(f"(assert (>= Y_0 {level}))")) for level in levels]
    assert [verdict.reason for verdict in verdicts] == ["found by the MIP", "proved by the MIP"]


def test_a_clause_needs_all_its_rows_at_once(write_property):
    both = "(assert (and (>= Y_0 0.6) (>= Y_1 0.6) (<= (+ X_0 X_1) {})))"
    assert verify(RELU, write_property(both.format(1.19))).status == "unsat"
    found = verify(RELU, write_property(both.format(1.21)))
    assert (
        found.status == "sat" and found.outputs.min() >= 0.6 and sum(found.counterexample) <= 1.21
    )


def test_a_union_of_boxes_leaves_out_the_gap(write_property):
    gap = "(assert (or (<= X_0 0.2) (>= X_0 0.8))) (assert (<= 0.3 Y_0 {}))"
    assert verify(RELU, write_property(gap.format(0.7))).reason == "proved by bounds"
    assert 0.8 <= verify(RELU, write_property(gap.format(0.9))).counterexample[0] <= 0.9


def test_a_tie_counts_unless_the_inequality_is_strict(write_property):
    assert verify(RELU, write_property("(assert (<= Y_0 0))")).status == "sat"
    assert verify(RELU, write_property("(assert (< Y_0 0))")).status == "unsat"


@pytest.mark.usefixtures("no_splitting")
def test_a_margin_within_the_tolerance_is_unknown(write_property):
    verdict = verify(RELU, write_property("(assert (and (>= Y_0 0.5) (<= Y_0 0.4999999)))"))
    assert verdict.status == "unknown" and verdict.counterexample is None


@pytest.mark.parametrize(
    ("status", "objective", "expected"),
    [("time_limit", None, "timeout"), ("infeasible", None, "unknown"), ("target", 1.0, "unknown")],
)
@pytest.mark.usefixtures("no_splitting")
def test_the_solver_is_not_taken_at_its_word(
    write_property, monkeypatch, status, objective, expected
):
    result = SimpleNamespace(status=status, objective=objective)
    monkeypatch.setattr(mip, "solve", lambda *_, **__: result)
    assert verify(RELU, write_property("(assert (<= 0.6 Y_0 0.4))")).status == expected


@pytest.mark.usefixtures("no_splitting")
def test_ctrl_c_in_the_solver_is_no_verdict(write_property, monkeypatch):
    monkeypatch.setattr(mip, "solve", lambda *_, **__: SimpleNamespace(status="interrupted"))
    with pytest.raises(KeyboardInterrupt):
        verify(RELU, write_property("(assert (<= 0.6 Y_0 0.4))"))


def test_no_time_means_no_work(write_property, monkeypatch):
    monkeypatch.delattr(decide, "compute_bounds")
    assert verify(RELU, write_property("(assert (>= Y_0 0))"), time_limit=1e-9).status == "timeout"


def test_imports_cost_none_of_the_time_limit(write_network, write_property, monkeypatch):
    delays, now = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: now() + 1000 * len(delays))
    monkeypatch.setattr(decide, "backend", delays.append)
    monkeypatch.setattr(decide, "import_module", delays.append)
    verdict = verify(write_network(), write_property("(assert (>= Y_0 2))"), time_limit=500)
    assert verdict.status == "unsat" and len(delays) == 3


def test_robustness_agrees_with_the_known_optima():
    images = np.load(DATA / "digits.npz")["images"] / 255
    rows = list(csv.DictReader((DATA / "instances.csv").read_text().splitlines()))
    for row in [row for row in rows if row["network"] == "conv_l1"][:4]:
        x, label, target = images[int(row["image"])], int(row["label"]), int(row["target"])
        net, radius = load(DATA / "conv_l1.onnx"), float(row["epsilon"])
        verdict = verify(net, x=x, label=label, radius=radius, clip=(0, 1), target=target)
        assert verdict.status == ("sat" if float(row["optimum"]) > 0 else "unsat")
        if verdict.status == "sat":
            found = verdict.counterexample
            assert abs(found - x.ravel()).max() <= radius + 1e-15
            assert 0 <= found.min() <= found.max() <= 1 and net(found)[target] >= net(found)[label]


def test_robustness_takes_a_radius_for_each_input_and_a_clip():
    def status(**options):
        return verify(RELU, x=[3, 1], label=0, **options).status

    assert [status(radius=[0, 1.9]), status(radius=[0, 2.1])] == ["unsat", "sat"]
    assert status(radius=5, clip=([2, 0], [9, 1.5])) == "unsat"
    assert verify(RELU, x=[3, 1], label=1, radius=0).counterexample.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [1]}, "takes 2 inputs, but x has 1"),
        ({"x": [1, np.nan]}, "must be finite"),
        ({"label": 2}, "label must be a class from 0 to 1"),
        ({"target": 0}, "another class"),
        ({"radius": -1}, "must not be negative"),
        ({"radius": [1, 1, 1]}, "one number or 2"),
        ({"radius": None}, "give either"),
        ({"property": "a.vnnlib"}, "give either"),
        ({"clip": (0, 1)}, "outside clip"),
        ({"time_limit": 0}, "positive number of seconds"),
        ({"solver": "glpk"}, "unknown solver"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ValueError, match=message):
        verify(RELU, **{"x": [3, 1], "label": 0, "radius": 1, **options})


@pytest.mark.skipif(not COMPETITION.is_dir(), reason="the competition's files are absent")
def test_competition_verdicts():
    rows = list(csv.DictReader((COMPETITION / "verdicts.csv").read_text().splitlines()))
    # The other rows are proofs that may take a long time.
    for row in [row for row in rows if row["verdict"] == "sat" or "test" in row["network"]]:
        verdict = verify(COMPETITION / row["network"], COMPETITION / row["property"], time_limit=60)
        assert verdict.status == row["verdict"], row


def test_a_label_may_be_a_tensor_and_clip_must_be_a_pair():
    net = Network.from_layers([(np.eye(2), None, "relu")])
    ball = {"x": [3, 1], "label": np.array(0), "radius": 0.9}
    assert verify(net, **ball, clip=(0, np.inf)).status == "unsat"
    for clip in (3, (0, None), (0, 1, 2)):
        with pytest.raises(ValueError, match="clip must be a pair"):
            verify(net, **ball, clip=clip)
