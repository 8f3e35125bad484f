import re
from pathlib import Path

import pytest

import pyomo_nn

BARRED = {
    "formulations": r"pyomo\b|pyomo_nn\.(network|transformations|solvers)",
    "network": r"pyomo_nn\.(transformations|solvers)",
    "transformations": r"pyomo_nn\.network",
    "solvers": r"pyomo_nn\.network",
}


@pytest.mark.parametrize("folder", BARRED)
def test_data_flows_one_way(folder):
    pattern = re.compile(rf"^\s*(from|import) ({BARRED[folder]})", re.M)
    files = list((Path(pyomo_nn.__file__).parent / folder).rglob("*.py"))
    assert files
    assert [path.name for path in files if pattern.search(path.read_text(encoding="utf-8"))] == []
