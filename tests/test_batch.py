"""Tasks are partials of library functions, which a new process can import."""

import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

from pyomo_nn.batch import Outcome, run_batch

SQUARES = {str(n): partial(pow, n, 2) for n in range(4)}
EXPECTED = {str(n): Outcome(n * n) for n in range(4)}
DIE = partial(os._exit, 1)


@pytest.fixture
def results(tmp_path):
    return tmp_path / "results.jsonl"


def saved(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def interrupt():
    raise KeyboardInterrupt


def test_an_interrupted_batch_resumes_where_it_stopped(results):
    with pytest.raises(KeyboardInterrupt):
        run_batch({**SQUARES, "2": interrupt}, results=results)
    assert saved(results) == [{"version": 1, "key": str(n), "result": n} for n in (0, 1)]
    assert run_batch({**SQUARES, "0": interrupt, "1": interrupt}, results=results) == EXPECTED
    assert len(saved(results)) == 4


def test_a_failure_is_reported_and_tried_again(results):
    with ThreadPoolExecutor(2) as executor:
        tasks = {**SQUARES, "1": partial(divmod, 1, 0)}
        outcomes = run_batch(tasks, results=results, executor=executor)
        assert list(outcomes) == list(tasks) and "ZeroDivisionError" in outcomes["1"].error
        assert run_batch(SQUARES, results=results, executor=executor) == EXPECTED
    assert len(saved(results)) == 5


def test_a_file_cut_short_anywhere_resumes(results):
    run_batch(SQUARES, results=results)
    whole = results.read_bytes()
    for length in range(len(whole) // 2):
        results.write_bytes(whole[:length])
        assert run_batch(SQUARES, results=results) == EXPECTED
        assert results.read_bytes() == whole


@pytest.mark.parametrize(
    ("content", "message"),
    [("my notes", "line 1 is not a saved result"), ('{"version": 2, "key": "0"}', "version 2")],
)
def test_a_foreign_file_is_refused_and_kept(results, content, message):
    results.write_text(content)
    with pytest.raises(ValueError, match=message):
        run_batch(SQUARES, results=results)
    assert results.read_text() == content


def test_a_dying_job_costs_only_its_own_task(results):
    outcomes = run_batch({"fatal": DIE, **SQUARES}, results=results, jobs=2)
    assert "worker died" in outcomes.pop("fatal").error
    assert outcomes == EXPECTED and len(saved(results)) == 5


def test_a_broken_pool_loses_no_finished_result(results):
    tasks = {**SQUARES, "2": DIE}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for _ in range(2):  # The second time, the pool refuses every task.
            outcomes = run_batch(tasks, results=results, executor=pool)
            assert [outcome.result for outcome in outcomes.values()] == [0, 1, None, None]
    assert run_batch({**SQUARES, "1": interrupt}, results=results) == EXPECTED


def test_a_dask_cluster_outlives_a_dying_worker(results, tmp_path, dask_executor):
    marker = tmp_path / "has died"

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "survived"

    tasks = {**SQUARES, "fragile": die_once}
    outcomes = run_batch(tasks, results=results, executor=dask_executor)
    assert marker.exists() and outcomes == {**EXPECTED, "fragile": Outcome("survived")}
    assert len(saved(results)) == 5


def test_jobs_and_executor_exclude_each_other():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="either"):
        run_batch(SQUARES, executor=executor, jobs=2)
