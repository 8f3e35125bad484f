import multiprocessing
import os
import runpy

import pytest

# The suite runs a process on each core, and BLAS threads on top of that only slow it.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Keras picks its back end when it is first imported.
os.environ.setdefault("KERAS_BACKEND", "torch")


@pytest.fixture
def dask_executor(tmp_path):
    """A real cluster of one worker process, on this machine."""
    import distributed

    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


RUNNER = """
import os, runpy, sys
os.chdir(folder)
os.environ["MPLBACKEND"] = "Agg"
sys.argv, sys.stderr = ["page.py"], open("errors.txt", "w", buffering=1, encoding="utf-8")
runpy.run_path(os.path.abspath("page.py"), run_name="__main__")
"""


@pytest.fixture
def run_script(tmp_path):
    """Runs code in a process of its own, since some registers transformations and operators.

    Where it can, it forks one that has done the slow imports.
    """
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    context.set_forkserver_preload(["pyomo.environ", "pyomo_nn", "onnx"])

    def run(code):
        (tmp_path / "page.py").write_text(code, encoding="utf-8")
        process = context.Process(target=exec, args=(RUNNER, {"folder": str(tmp_path)}))
        process.start()
        process.join()
        assert process.exitcode == 0, (tmp_path / "errors.txt").read_text(encoding="utf-8")

    return run


SCRIPT = """
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

def build_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 1))
    m.y = pyo.Var(bounds=(0, 0.5))
    f = m.x[1] + m.x[2] - 1.5
    m.choice = Disjunction(expr=[[m.y == 0, f <= 0], [m.y == f]])
    m.objective = pyo.Objective(expr=m.y - 0.5 * m.x[2], sense=pyo.maximize)
    return m
"""


@pytest.fixture
def script(tmp_path):
    """Maximises y - x[2] / 2 with y = max(0, x[1] + x[2] - 1.5) on the unit square."""
    path = tmp_path / "relu.py"
    path.write_text(SCRIPT)
    return path


@pytest.fixture
def relu(script):
    return runpy.run_path(str(script))["build_model"]()
