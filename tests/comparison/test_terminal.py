import csv
import io
import re
import sys

import pytest

from pyomo_nn import _progress, compare, compare_batch
from pyomo_nn.cli import main
from pyomo_nn.comparison.results import Comparison, Row


def wide_table(name):
    sizes = {"continuous": 12345, "binary": 2345, "rows": 34567, "nonzeros": 456789, "cuts": 5678}
    bounds = {"lp_as_written": -1.23456e7, "lp_bound": -2345.67, "objective": -1234.56}
    times = {"transform_seconds": 12.34, "solve_seconds": 47.65, "nodes": 678901}
    return Comparison([Row(name, "time_limit", **sizes, **bounds, **times, reason="why " * 40)])


@pytest.mark.parametrize("width", [40, 60, 80, 100])
@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "[bold]模型" * 12])
def test_a_table_fits_the_terminal_and_loses_no_figure(monkeypatch, width, name):
    table = wide_table(name)
    figures = str(table).splitlines()[2].split()[1:]
    monkeypatch.setenv("COLUMNS", str(width))
    lines = str(table).splitlines()
    tabular = lines[: len(lines) - lines[::-1].index("")]
    assert max(len(line) + line.count("模") + line.count("型") for line in tabular) <= width
    assert max(map(len, lines)) <= width
    assert len(figures) == 13 and set(figures) <= set(str(table).split())


def test_a_pipe_gets_a_line_for_each_row():
    _, headings, row, _, note = str(wide_table("[bold]x")).splitlines()
    assert row.startswith("[bold]x ") and row.endswith("time_limit") and note.count("why") == 40
    assert headings.index("nodes") + len("nodes") == row.index("678,901") + len("678,901")


@pytest.fixture
def screen(monkeypatch):
    def attach(terminal):
        text = io.StringIO()
        text.isatty = lambda: terminal
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", text)
        return text

    return attach


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("batch", [True, False])
def test_the_running_method_is_named_on_a_terminal_only(relu, student, screen, terminal, batch):
    text, seen = screen(terminal), []
    names = ["gdp.hull", student(lambda _: seen.append(text.getvalue()))]
    compare_batch({"relu": relu}, names) if batch else compare(relu, names)
    assert bool(re.search(r"1/2 student\.own", seen[0])) == terminal
    assert text.getvalue().count("\x1b[?25l") == text.getvalue().count("\x1b[?25h") == terminal


def test_a_slow_loop_gets_a_bar_and_gives_the_cursor_back(screen, monkeypatch):
    text = screen(True)
    assert list(_progress.progress("ab", "quick")) == ["a", "b"] and not text.getvalue()
    monkeypatch.setattr(_progress, "DELAY", 0)
    for _ in _progress.progress("ab", "slow"):
        break
    assert "0/2 slow" in text.getvalue() and "\x1b[?25h" in text.getvalue()


@pytest.mark.parametrize("more", [[], ["--results", "r.jsonl"], ["relu.py:build_model"]])
@pytest.mark.parametrize("form", ["text", "csv"])
def test_ctrl_c_prints_the_finished_rows(script, student, capsys, monkeypatch, more, form):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.chdir(script.parent)
    methods = ["--methods", "gdp.tight_bigm", student(interrupt), "gdp.hull"]
    assert main(["compare", "relu.py", *more, *methods, "--format", form]) == 130
    out, err = capsys.readouterr()
    assert err == "interrupted\n" and "gdp.hull" not in out
    if form == "csv":
        (row,) = csv.DictReader(io.StringIO(out))
        assert float(row["lp_bound"]) == pytest.approx(0.25)
    else:
        assert re.search(r"gdp\.tight_bigm .* 0\.25 .* optimal", out)
