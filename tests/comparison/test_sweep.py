import json
import os
from math import inf

import pytest

from pyomo_nn import compare_batch
from pyomo_nn.comparison.files import PythonFile
from pyomo_nn.comparison.results import Comparison, Row
from pyomo_nn.comparison.statistics import shifted_geometric_mean, wins
from pyomo_nn.comparison.sweep import Sweep

NAMES = ["gdp.tight_bigm", "gdp.cayley"]


def test_statistics():
    assert shifted_geometric_mean([0, 90, 990], shift=10) == pytest.approx(90)
    assert wins({"a": [1, 5, inf, 3], "b": [2, 5, inf, inf]}) == {"a": 3, "b": 1}
    with pytest.raises(ValueError, match="needs values"):
        shifted_geometric_mean([])
    with pytest.raises(ValueError, match="each instance"):
        wins({"a": [1], "b": [1, 2]})


def test_the_summary_charges_the_limit_and_counts_nodes_only_where_all_solved():
    def solved(name, seconds, nodes):
        return Row(name, "optimal", transform_seconds=1, solve_seconds=seconds - 1, nodes=nodes)

    first = Comparison([solved("a", 1, 30), solved("b", 3, 5)])
    second = Comparison([solved("a", 7, 999), Row("b", "time_limit", nodes=1)])
    sweep = Sweep({"first": first, "second": second}, time_limit=15)
    assert sweep.seconds() == {"a": [1, 7], "b": [3, inf]}
    a, b = sweep.summary()
    assert (a["solved"], a["wins"], b["solved"], b["wins"]) == (2, 2, 1, 0)
    assert [a["seconds"], b["seconds"], a["nodes"], b["nodes"]] == pytest.approx([3, 7, 30, 5])


def test_a_sweep_resumes_and_tries_failures_again(relu, tmp_path):
    results, built = tmp_path / "sweep.jsonl", []

    def build():
        built.append(1)
        return relu

    instances = {"built": build, "given": relu, "broken": lambda: 1 / 0}
    first = compare_batch(instances, NAMES, results=results)
    assert "failed on broken: ZeroDivisionError" in str(first)
    second = compare_batch(instances | {"broken": relu}, NAMES, results=results)
    assert len(built) == 2 and second.to_records()[:4] == first.to_records()[:4]
    assert [line["solved"] for line in second.summary()] == [3, 3]
    compare_batch({"built": build}, NAMES, results=results, time_limit=30)
    assert len(built) == 4
    assert json.loads(results.read_text().splitlines()[0])["version"] == 1


def test_a_file_edited_during_the_sweep_leaves_no_row(script):
    script.write_text(script.read_text() + "with open(__file__, 'a') as me: me.write('#')\n")
    (row,) = compare_batch({"edited": PythonFile(script)}, NAMES[:1]).to_records()
    assert row["status"] == "error" and "has changed" in row["reason"]


def test_a_dask_worker_that_dies_loses_no_finished_row(script, tmp_path, dask_executor):
    marker, results, build = tmp_path / "has died", tmp_path / "sweep.jsonl", PythonFile(script)

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return build()

    instances = {"sound": build, "fragile": die_once}
    sweep = compare_batch(instances, NAMES, results=results, executor=dask_executor)
    assert marker.exists() and len(results.read_text().splitlines()) == 4
    assert [row["lp_bound"] for row in sweep.to_records()] == pytest.approx([0.25, 0] * 2)
