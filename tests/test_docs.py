"""The manual builds, and its snippets and the docstrings' examples run."""

import doctest
import html
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_nn

ROOT = Path(__file__).parents[1]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if snippets(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, run_script):
    run_script("\n".join(snippets(page)))


def test_the_manual_builds_strictly(tmp_path):
    """This is the only run of the notebooks. It is one test, so that only one process builds."""
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    environment = os.environ | {"RUN_NOTEBOOKS": "true"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    for notebook in ROOT.glob("examples/*.ipynb"):
        folder = tmp_path / "notebooks" / notebook.stem
        page = (folder / "index.html").read_text(encoding="utf-8")
        pictures = re.findall(r'<img [^>]*src="([^"]+\.png)"', page)
        assert pictures and all((folder / picture).is_file() for picture in pictures), notebook
        assert not re.findall(r"\$\$|\\[a-z]{2,}", page), f"{notebook} shows raw TeX"

    api = (tmp_path / "api" / "index.html").read_text(encoding="utf-8")
    names = [*pyomo_nn.__all__, *(f"plots.{name}" for name in pyomo_nn.plots.__all__)]
    assert [n for n in names if n != "plots" and f'id="pyomo_nn.{n}"' not in api] == []
    for name in pyo.TransformationFactory:
        kind = pyo.TransformationFactory.get_class(name)
        if kind.__module__.startswith("pyomo_nn."):
            assert f">{name}</h3>" in api
            assert kind.__doc__.split("`")[0].splitlines()[0] in html.unescape(api)
    assert "<blockquote>" not in api  # as a docstring's example would be, if read as Markdown


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(pyomo_nn.__path__, "pyomo_nn.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
