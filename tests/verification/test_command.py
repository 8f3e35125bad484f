import json
import os
import re
from argparse import ArgumentParser

import numpy as np
import pytest

from pyomo_nn import Verdict
from pyomo_nn.cli.verify import add_arguments, run


@pytest.fixture
def command(tmp_path, monkeypatch, capfd, write_network):
    monkeypatch.chdir(tmp_path)
    write_network()

    def call(line):
        parser = ArgumentParser()
        add_arguments(parser)
        return run(parser.parse_args(line.split())), capfd.readouterr().out

    return call


def test_the_first_word_is_the_verdict(command, write_property):
    write_property("(assert (>= Y_0 1))")
    code, out = command("net.onnx property.vnnlib --time-limit 60")
    assert code == 0 and re.fullmatch(r"sat\n\(\(X_0 1.0\)(\n \([XY]_\d \S+\)){3}\)\n", out)
    write_property("(assert (>= Y_0 2))")
    code, out = command("net.onnx property.vnnlib")
    assert code == 0 and out.split()[0] == "unsat" and "tolerance 1e-06" in out


def test_a_solver_cannot_print_ahead_of_the_verdict(command, monkeypatch):
    def noisy(*_, **__):
        os.write(1, b"chatter")
        return Verdict("timeout", "", 0)

    monkeypatch.setattr("pyomo_nn.cli.verify.verify", noisy)
    assert command("net.onnx property.vnnlib")[1].startswith("timeout")


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "sheet.csv"])
def test_robustness_as_json(command, tmp_path, name):
    np.save("x.npy", [[3, 1]])
    (tmp_path / "x.csv").write_text("# a point\n3, 1\n")
    (tmp_path / "sheet.csv").write_text("feed;heat\n3,0;1,0\n", encoding="utf-16")
    answer = json.loads(
        command(f"net.onnx --input {name} --label 0 --radius 2 --clip 0 5 --json")[1]
    )
    assert (answer["version"], answer["status"], answer["counterexample"]) == (1, "sat", [1, 3])


def test_a_final_softmax_is_dropped_only_on_request(command, write_network, write_property):
    write_network(last="Softmax")
    write_property("(assert (>= Y_0 2))")
    with pytest.raises(ValueError, match=r"drop.final.activation"):
        command("net.onnx property.vnnlib")
    assert command("net.onnx property.vnnlib --drop-final-activation")[1].startswith("unsat")


def test_a_batch_prints_a_line_for_each_instance(command, tmp_path, write_property):
    write_property("(assert (>= Y_0 2))")
    (tmp_path / "list.csv").write_text("net.onnx,property.vnnlib,60\nno.onnx,property.vnnlib,60")
    code, out = command("--instances list.csv")
    assert code == 1 and [line.split()[0] for line in out.splitlines()] == ["unsat", "error", "1"]
    assert (tmp_path / "list.results.jsonl").exists()
    assert json.loads(command("--instances list.csv --json")[1])["results"][0]["status"] == "unsat"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "give NETWORK PROPERTY"),
        ("net.onnx", "give NETWORK PROPERTY"),
        ("net.onnx --instances list.csv", "give no others"),
        ("net.onnx property.vnnlib --jobs 2", "for a batch"),
        ("net.onnx --input x.xlsx --label 0 --radius 1", "save its sheet as CSV"),
        ("net.onnx --input objects.npy --label 0 --radius 1", "not an array of numbers"),
    ],
)
def test_bad_command_lines(command, line, message):
    np.save("objects.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match=message):
        command(line)


def test_ctrl_c_prints_the_verdicts_so_far(command, tmp_path, write_property, monkeypatch, capfd):
    def stop_at_the_second(network, property, **_):
        if property.name == "second.vnnlib":
            raise KeyboardInterrupt
        return Verdict("unsat", "", 0)

    monkeypatch.setattr("pyomo_nn.verification.instances.verify", stop_at_the_second)
    (tmp_path / "list.csv").write_text("net.onnx,first.vnnlib\nnet.onnx,second.vnnlib")
    with pytest.raises(KeyboardInterrupt):
        command("--instances list.csv")
    assert capfd.readouterr().out.splitlines()[0].split()[:3] == [
        "unsat",
        "net.onnx",
        "first.vnnlib",
    ]
