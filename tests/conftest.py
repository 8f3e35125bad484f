import os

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
