"""Tasks are partials of library functions, which a new process can import."""

import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

from pyomo_nn.batch import Outcome, finished_before, run_batch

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


class Remembering(Executor):
    """Like Dask, it answers a call that it has seen before from memory."""

    def __init__(self):
        self.seen = {}

    def submit(self, function):
        result, call = function(), pickle.dumps(function)
        future = Future()
        future.set_result(self.seen.setdefault(call, result))
        return future


def test_an_executor_cannot_answer_from_memory(tmp_path):
    path, executor = tmp_path / "input", Remembering()
    for content in ("old", "new"):
        path.write_text(content)
        assert run_batch({"read": path.read_text}, executor=executor)["read"].result == content


def test_an_interrupt_saves_what_an_executor_has_finished(results):
    with pytest.raises(KeyboardInterrupt):
        run_batch({**SQUARES, "2": interrupt}, results=results, executor=Remembering())
    assert [line["result"] for line in saved(results)] == [0, 1]


ENDLESS = """
import importlib.util, os, signal, sys
# The package without its __init__, which would take each process seconds to import.
sys.modules["pyomo_nn"] = importlib.util.module_from_spec(importlib.util.find_spec("pyomo_nn"))
from pyomo_nn.batch import run_batch

def endless():
    os.write(1, b"started\\n")
    sum(range(10**11))  # Like a solver, this holds the interpreter's lock.

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    run_batch({"endless": endless}, jobs=2)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a worker that holds the lock")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_workers_end_with_their_parent(tmp_path, name):
    (tmp_path / "endless.py").write_text(ENDLESS)
    command = [sys.executable, tmp_path / "endless.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as parent:
        assert parent.stdout.readline() == b"started\n"
        parent.send_signal(getattr(signal, name))
        try:
            parent.communicate(timeout=120)  # The pipe stays open for as long as a worker lives.
        except subprocess.TimeoutExpired:
            os.killpg(parent.pid, signal.SIGKILL)
            raise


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
    tasks = {"fatal": DIE, "wrong": partial(divmod, 1, 0), **SQUARES}
    outcomes = run_batch(tasks, results=results, jobs=2)
    assert outcomes.pop("wrong").error.startswith("ZeroDivisionError: ")
    assert "worker died" in outcomes.pop("fatal").error
    assert outcomes == EXPECTED and len(saved(results)) == 6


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


def test_an_interrupt_carries_what_is_finished_and_a_resumed_batch_names_it(results, capsys):
    run_batch({"of another batch": SQUARES["3"]}, results=results)
    with pytest.raises(KeyboardInterrupt) as caught:
        run_batch({**SQUARES, "2": interrupt}, results=results)
    assert finished_before(caught.value) == {"0": Outcome(0), "1": Outcome(1)}
    assert capsys.readouterr().err == ""
    run_batch(SQUARES, results=results, names={key: f"{key} squared" for key in SQUARES})
    said = f"batch: reusing 2 of 4 results from {results}: 0 squared; 1 squared\n"
    assert capsys.readouterr() == ("", said)
