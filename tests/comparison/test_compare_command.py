from importlib.resources import files

import numpy as np
import pytest

import pyomo_nn
from pyomo_nn.cli import main

PEAKS = str(files("pyomo_nn") / "data" / "peaks.onnx")


@pytest.mark.parametrize(
    ("ending", "name"),
    [
        ("print('building')\nif __name__ == '__main__': raise SystemExit", ""),
        ("m = build_model()\ndel build_model", ""),
        ("one, two = pyo.ConcreteModel(), build_model()", ":two"),
    ],
)
def test_a_python_file(script, rows, ending, name):
    script.write_text(script.read_text() + ending)
    found = rows(f"{script}{name}", "--methods", "gdp.tight_bigm", "gdp.sharp:cuts=all")
    assert [row["lp_as_written"] for row in found] == pytest.approx([0.25, 0])


def test_a_script_does_not_see_the_options_of_the_command(script, rows, monkeypatch):
    monkeypatch.setattr("sys.argv", ["pyomo-nn", "compare", "--methods"])
    text = "import argparse\nargparse.ArgumentParser().parse_args()\n" + script.read_text()
    script.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert rows(script, "--methods", "gdp.bigm")[0]["status"] == "optimal"


@pytest.mark.parametrize(
    ("encoding", "message"), [("utf-8", ".py:2 raised ZeroDivision"), ("utf-16", "saved as UTF-8")]
)
def test_a_script_that_cannot_run(script, capsys, encoding, message):
    script.write_text("x = 0\n1 / x\n", encoding=encoding)
    assert main(["compare", str(script)]) == 2
    assert message in capsys.readouterr().err


def test_a_network_over_a_box(rows):
    box = ["--bounds", "-1e-1", 0.1, "--bounds", 1, 1]
    (row,) = rows(PEAKS, *box, "--minimize", "--methods", "gdp.sharp")
    line = np.column_stack([np.linspace(-0.1, 0.1, 2001), np.ones(2001)])
    assert row["objective"] == pytest.approx(pyomo_nn.load(PEAKS)(line).min(), abs=1e-3)


def test_a_sweep_in_processes_notices_an_edited_file(script, rows, tmp_path):
    other, plot = tmp_path / "other.py", tmp_path / "solved.png"
    other.write_text(script.read_text())
    common = [script, other, "--methods", "gdp.hull", "--results", tmp_path / "sweep.jsonl"]
    first = rows(*common, "--jobs", 2, "--plot", plot)
    other.write_text(script.read_text().replace("- 0.5 *", "+ 0.5 *"))
    second = rows(*common)
    assert second[0] == first[0] and second[1]["objective"] == pytest.approx(1)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_disagreement_sets_the_exit_code(script, capsys):
    assert main(["compare", str(script), "--methods", "gdp.hull", "gdp.bigm:bigM=0.01"]) == 1
    assert "The optima disagree" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.py"], "no file missing.py"),
        (["relu.py:nothing"], "no ConcreteModel 'nothing'"),
        (["empty.py"], "has 0 models"),
        (["raises.py"], "raised KeyError"),
        (["relu.py", "--methods", "gdp.sharp:root"], "NAME:OPTION=VALUE"),
        (["relu.py", "--plot", "solved"], "ending of an image"),
        ([PEAKS], "add --bounds"),
        ([PEAKS, "--bounds", "1", "0"], "lower one first"),
        ([PEAKS, "--bounds", "0", "1", "--output", "1"], "outputs 0 to 0"),
    ],
)
def test_bad_input_gets_one_line(script, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(script.parent)
    script.with_name("empty.py").write_text("")
    script.with_name("raises.py").write_text("{}[0]")
    assert main(["compare", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
