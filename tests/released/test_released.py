"""What was stored with a release, or written against it, still works.

`store.py` made `v1` with commit 72f588c. Those files never change.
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

V1 = Path(__file__).parent / "v1"


def opened(name):
    return pickle.loads(gzip.decompress((V1 / f"{name}.pickle.gz").read_bytes()))


def saved(path):
    return [json.loads(line)["result"] for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def best():
    model = store.model()
    model.spare.bounds = -2, 2
    return optimum(transformed(model, "gdp.bigm"))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1")


def test_a_network():
    net, x = opened("network"), [0.5, -0.25, 1, 0]
    assert net(x) == pytest.approx(store.network()(x))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=lambda _, i: (x[i] - 1, x[i] + 1))
    m.nn = pyomo_nn.NetworkBlock(net, inputs=m.x)
    assert pyomo_nn.solve(transformed(m, "gdp.sharp")).status == "optimal"


@pytest.mark.parametrize("name", store.NAMES)
def test_a_model_before_a_transformation(name, best):
    assert pyomo_nn.solve(transformed(opened("model"), name)).objective == pytest.approx(best)


@pytest.mark.parametrize("name", store.NAMES)
def test_a_model_after_a_transformation(name, best):
    model, fresh = (
        pickle.loads(pickle.dumps(opened(name))).clone(),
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
    model.limit.set_value(0)
    with pytest.raises(GDP_Error, match="stale"):
        pyomo_nn.solve(model)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.low.add_component("new", pyo.Constraint(expr=m.x[0] <= 0)),
        lambda m: m.low.row.set_value(m.spare <= -1),
        lambda m: m.low.del_component("row"),
        lambda m: m.nn.output_definition.deactivate(),
        lambda m: (row := m.side.algebraic_constraint).set_value(row.body >= 1),
    ],
)
def test_the_records_of_version_1_are_migrated_and_notice_edits(edit):
    model = opened("gdp.sharp")
    assert {record.version for record in all_records(model)} == {FORMAT_VERSION}
    edit(model)
    with pytest.raises(GDP_Error, match="stale"):
        pyomo_nn.solve(model)


def test_the_records_of_a_later_release_are_refused():
    model = opened("gdp.sharp")
    next(all_records(model)).version += 1
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(pickle.dumps(model))


def test_pickled_answers(best):
    result, report, verdict, comparison = opened("answers")
    assert isinstance(result, pyomo_nn.Result) and result.objective == pytest.approx(best)
    assert "clipped ReLU" in str(report)
    assert verdict.to_dict()["status"] == "sat"
    assert comparison.to_records()[0]["objective"] == pytest.approx(best)


def test_verify_resumes(folder):
    results, instances = folder / "verify.jsonl", folder / "instances.csv"
    instances.write_text(instances.read_text() + "relu.onnx,sat.vnnlib,30\n")
    rows = pyomo_nn.verify_batch(instances, results=results)
    assert rows[:2] == saved(V1 / "verify.jsonl")  # with their old timings, so not run again
    assert [row["status"] for row in saved(results)] == ["sat", "unsat", "sat"]


def test_compare_resumes(folder, best):
    results, names = folder / "compare.jsonl", ["gdp.tight_bigm", "gdp.sharp", "gdp.cayley"]
    rows = pyomo_nn.compare_batch({"stored": store.model()}, names, results=results).to_records()
    for row, old in zip(rows[:2], saved(V1 / "compare.jsonl"), strict=True):
        assert row["solve_seconds"] == old["solve_seconds"]
    assert [row["objective"] for row in saved(results)] == pytest.approx([best] * 3)


@pytest.mark.parametrize("page", sorted(V1.glob("snippets/*.txt")), ids=lambda page: page.stem)
def test_the_released_snippets_run(page, run_script):
    run_script(page.read_text(encoding="utf-8"))
