"""What was stored with a release, or written against it, still works.

`store.py` made `v1` with commit 72f588c, and `v2` with 1f0e22d. Those files never change.
"""

import gzip
import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.gdp import GDP_Error

import pyomo_nn
from pyomo_nn.transformations.record import FORMAT_VERSION, all_records
from tests.released import store
from tests.transformations.helpers import optimum, transformed

RELEASES = V1, V2 = [Path(__file__).parent / name for name in ("v1", "v2")]
FITTED = json.loads((V2 / "fitted.json").read_text())
# A page that a later release left as it was runs once.
SNIPPETS = {
    page.read_text(encoding="utf-8"): f"{release.name}-{page.stem}"
    for release in RELEASES
    for page in sorted(release.glob("snippets/*.txt"))
}


def opened(release, name):
    return pickle.loads(gzip.decompress((release / f"{name}.pickle.gz").read_bytes()))


def saved(path):
    return [json.loads(line)["result"] for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def best():
    model = store.model()
    model.spare.bounds = -2, 2
    return optimum(transformed(model, "gdp.bigm"))


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(release, tmp_path / release.name)


def test_a_network(release):
    net, x = opened(release, "network"), [0.5, -0.25, 1, 0]
    assert net(x) == pytest.approx(store.network()(x))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda _, i: (x[i] - 1, x[i] + 1))
    m.nn = pyomo_nn.NetworkBlock(net, inputs=m.x)
    assert pyomo_nn.solve(transformed(m, "gdp.sharp")).status == "optimal"


@pytest.mark.parametrize("name", store.NAMES)
def test_a_model_before_a_transformation(release, name, best):
    assert pyomo_nn.solve(transformed(opened(release, "model"), name)).objective == pytest.approx(
        best
    )


@pytest.mark.parametrize("name", store.NAMES)
def test_a_model_after_a_transformation(release, name, best):
    model, fresh = (
        pickle.loads(pickle.dumps(opened(release, name))).clone(),
        transformed(store.model(), name),
    )
    for stored, new in zip(pyomo_nn.report(model), pyomo_nn.report(fresh), strict=True):
        # A fresh transformation may know its rows to be ideal, where version 1 did not.
        assert new in (stored, replace(stored, guarantee="ideal", family_guarantee="ideal"))
    assert pyomo_nn.relaxation_bound(model) == pytest.approx(pyomo_nn.relaxation_bound(fresh))
    for solver in ("scip", "highs"):
        assert pyomo_nn.solve(model, solver).objective == pytest.approx(best)
        assert model.nn.residual() < 1e-6
    assert pyo.TransformationFactory(name).get_transformed_constraints(model.low.row)
    assert not pyomo_nn.refresh(model)


@pytest.mark.parametrize(
    "edit",
    [
        "m.limit.set_value(-1.9); m.high.indicator_var.fix(False)",
        "m.low.new = pyo.Constraint(expr=m.x[0] <= -0.9); m.high.indicator_var.fix(False)",
        "m.high.inner_disjuncts[1].constraint[1] = m.x[0] >= 0.3; m.low.indicator_var.fix(False)",
        "m.define.set_value(m.spare == 2 * m.x[0] - 3 * m.x[1])",
        "del m.low.row",
    ],
)
def test_stored_records_are_migrated_and_follow_edits(release, edit):
    model, fresh = opened(release, "gdp.sharp"), store.model()
    assert {record.version for record in all_records(model)} == {FORMAT_VERSION}
    for each in (model, fresh):
        exec(edit, globals(), {"m": each})
    fresh.spare.bounds = -5, 5
    assert "side" in pyomo_nn.refresh(model)
    assert optimum(model) == pytest.approx(optimum(transformed(fresh, "gdp.bigm")))


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.x[0].setub(2),
        lambda m: m.nn.output_definition.deactivate(),
        lambda m: (row := m.side.algebraic_constraint).set_value(row.body >= 1),
    ],
)
def test_what_a_stored_model_cannot_follow_is_refused(release, edit):
    model = opened(release, "gdp.sharp")
    edit(model)
    with pytest.raises(GDP_Error, match="stale"):
        pyomo_nn.solve(model)


def test_a_field_of_a_record_is_found_by_its_released_name():
    for record in all_records(opened(V2, "gdp.cayley")):
        assert "simpler_bodies" in vars(record) and "stand_ins" not in vars(record)


def test_the_records_of_a_later_release_are_refused(release):
    model = opened(release, "gdp.sharp")
    next(all_records(model)).version += 1
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(model))


def test_pickled_answers(release, best):
    result, report, verdict, comparison = opened(release, "answers")
    assert isinstance(result, pyomo_nn.Result) and result.objective == pytest.approx(best)
    assert "clipped ReLU" in str(report)
    assert verdict.to_dict()["status"] == "sat"
    assert comparison.to_records()[0]["objective"] == pytest.approx(best)


def test_verify_resumes(release, folder):
    results, instances = folder / "verify.jsonl", folder / "instances.csv"
    instances.write_text(instances.read_text() + "relu.onnx,sat.vnnlib,30\n")
    rows = pyomo_nn.verify_batch(instances, results=results)
    assert rows[:2] == saved(release / "verify.jsonl")  # with their old timings, so not run again
    assert [row["status"] for row in saved(results)] == ["sat", "unsat", "sat"]


def test_compare_resumes(release, folder, best):
    results, names = folder / "compare.jsonl", ["gdp.tight_bigm", "gdp.sharp", "gdp.cayley"]
    rows = pyomo_nn.compare_batch({"stored": store.model()}, names, results=results).to_records()
    for row, old in zip(rows[:2], saved(release / "compare.jsonl"), strict=True):
        assert row["solve_seconds"] == old["solve_seconds"] and "earlier release" in row["reason"]
    assert rows[2]["reason"] is None
    assert [row["objective"] for row in saved(results)] == pytest.approx([best] * 3)


@pytest.mark.parametrize("kind", FITTED)
def test_a_fitted_model_predicts_as_its_framework_did(kind):
    net, known = opened(V2, kind)["network"], FITTED[kind]
    assert net(known["rows"]).ravel() == pytest.approx(known["predicted"], abs=1e-9)
    model = transformed(store.model_around(net, 1), "gdp.tight_bigm")
    best = known["optima"]["gdp.cayley"] / 2  # of two periods
    assert pyomo_nn.solve(model).objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("kind", FITTED)
def test_the_blocks_and_tables_of_fitted_models(kind):
    things, optima = opened(V2, kind), FITTED[kind]["optima"]
    cases = [(things[name].clone(), best) for name, best in optima.items()]
    cases.append((transformed(things["table"], "gdp.sharp"), optima["gdp.cayley"]))
    cases.append((transformed(things["model"], "gdp.tight_bigm"), optima["gdp.cayley"] / 2))
    for model, best in cases:
        result = pyomo_nn.solve(pickle.loads(pickle.dumps(model)))
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))
        model.x.fix(0)
        pyomo_nn.solve(model)
        assert model.nn.residual() < 1e-6


@pytest.mark.parametrize("code", SNIPPETS, ids=SNIPPETS.values())
def test_the_released_snippets_run(code, run_script):
    run_script(code)
