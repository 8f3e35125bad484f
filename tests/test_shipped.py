"""The demo and the benchmark's scripts, run as a user runs them."""

import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_nn.cli import main

BENCHMARKS = Path(__file__).parents[1] / "examples" / "benchmarks"


def test_demo(capsys):
    assert main(["demo", "--image", "5", "--time-limit", "300"]) == 0
    lines = capsys.readouterr().out.splitlines()
    plain, ideal = ([float(x) for x in line[12:].split()[:3]] for line in lines[-4:-2])
    assert plain[1:] == ideal[1:]
    assert plain[0] > ideal[0] >= ideal[1]
    assert lines[-1].startswith("Verdict: robust")


def test_demo_refuses_the_true_label_as_target(capsys):
    assert main(["demo", "--image", "0", "--target", "0"]) == 2
    assert "--target" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("solver", "first", "every", "count"), [("scip", 1, 9, 4), ("highs", 10, 12, 2)]
)
def test_known_optima(solver, first, every, count):
    options = ["--solver", solver, "--first", str(first), "--every", str(every)]
    command = [sys.executable, BENCHMARKS / "known_optima.py", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == f"{count} of {count} reproduced"
