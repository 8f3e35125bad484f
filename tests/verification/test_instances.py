import gzip
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_nn import verify_batch
from pyomo_nn.verification import instances
from pyomo_nn.verification.instances import Instance, read_instances


@pytest.fixture
def listing(tmp_path, write_network, write_property):
    write_network()
    write_property("(assert (>= Y_0 0.5))", name="low.vnnlib")
    write_property("(assert (>= Y_0 1.5))", name="high.vnnlib")
    path = tmp_path / "instances.csv"
    path.write_text("net.onnx,low.vnnlib,60\nnet.onnx,high.vnnlib,60\nnet.onnx,absent.vnnlib,60\n")
    return path


def statuses(records):
    return [record["status"] for record in records]


def test_a_batch_resumes_but_never_reuses_a_verdict_on_changed_files(listing, write_network):
    results = listing.with_name("results.jsonl")
    with ThreadPoolExecutor(1) as executor:
        first = verify_batch(listing, results=results, executor=executor)
    assert statuses(first) == ["sat", "unsat", "error"] and "absent.vnnlib" in first[2]["reason"]
    assert first[0]["property"] == "low.vnnlib" and first[0]["outputs"][0] >= 0.5
    assert verify_batch(listing, results=results) == first  # Down to the seconds.
    write_network(scale=2)
    assert statuses(verify_batch(listing, results=results)) == ["sat", "sat", "error"]


def test_a_file_edited_during_the_batch_leaves_no_verdict(listing, write_network, monkeypatch):
    results, verify = listing.with_name("results.jsonl"), instances.verify

    def edit_first(*files, **options):
        write_network(scale=2)
        return verify(*files, **options)

    with monkeypatch.context() as patch:
        patch.setattr(instances, "verify", edit_first)
        assert "has changed" in verify_batch(listing, results=results)[1]["reason"]
    write_network()
    assert statuses(verify_batch(listing, results=results))[:2] == ["sat", "unsat"]


def test_a_new_time_limit_tries_a_timeout_again(listing):
    results = listing.with_name("results.jsonl")
    assert statuses(verify_batch(listing, results=results, time_limit=1e-9))[0] == "timeout"
    assert statuses(verify_batch(listing, results=results, jobs=2))[:2] == ["sat", "unsat"]


def test_a_listed_file_may_be_gzipped(listing):
    plain = listing.with_name("high.vnnlib")
    listing.with_name("absent.vnnlib.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert statuses(verify_batch(listing))[2] == "unsat"


@pytest.mark.parametrize(
    "content",
    [
        "nets/a b.onnx,p.vnnlib,7.5",
        "\ufeff# a comment\r\n\r\n nets\\a b.onnx , p.vnnlib , 75e-1 ,\r\n,,\r\n",
        'My runs\nNetwork;Property;Timeout\n"nets/a b.onnx";"p.vnnlib";7,5\n',
        "property\tverdict\tseconds\tnetwork\np.vnnlib\tsat\t7.5\tnets/a b.onnx\n",
    ],
)
def test_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "list.csv").write_bytes(content.encode())
    assert read_instances(tmp_path / "list.csv") == [Instance("nets/a b.onnx", "p.vnnlib", 7.5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no instance"),
        ("a.onnx,p.vnnlib\n\nb.onnx", "line 3: expected a network, a property"),
        ("a.onnx,p.vnnlib,soon", "line 1: the time limit 'soon'"),
        ("a.onnx;p.vnnlib;1,200", "line 1: the time limit '1,200' is ambiguous"),
        ("a.onnx;p.vnnlib;1.200", "line 1: the time limit '1.200' is ambiguous"),
        ("café.onnx,p.vnnlib", "line 1: a name is in an unknown encoding"),
    ],
)
def test_bad_lists(tmp_path, content, message):
    (tmp_path / "list.csv").write_text(content, encoding="cp1252")
    with pytest.raises(ValueError, match=message):
        read_instances(tmp_path / "list.csv")
