import os
import runpy
import subprocess
import sys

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


@pytest.fixture
def run_script(tmp_path):
    """Runs code in a process of its own, since some registers transformations and operators."""

    def run(code):
        script = tmp_path / "page.py"
        script.write_text(code, encoding="utf-8")
        environment = os.environ | {"MPLBACKEND": "Agg"}
        done = subprocess.run(
            [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr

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
