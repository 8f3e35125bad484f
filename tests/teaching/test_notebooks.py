"""How the notebooks are stored. tests/test_docs.py runs them, as it builds the manual."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


def test_the_manual_lists_them_all():
    page = (ROOT / "docs" / "teaching.md").read_text(encoding="utf-8")
    assert NOTEBOOKS and re.findall(r"`(\w+\.ipynb)`", page) == [path.name for path in NOTEBOOKS]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean_and_ends_with_exercises(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
    assert "".join(cells[-1]["source"]).startswith("## Exercises\n\n1. ")
