import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_nn
from pyomo_nn import compare
from pyomo_nn.comparison import measure
from pyomo_nn.solvers.backends import scip
from pyomo_nn.solvers.relaxation import Relaxed


def by_name(table):
    return {record["name"]: record for record in table.to_records()}


def test_the_default_table_on_the_relu(relu):
    before, after = io.StringIO(), io.StringIO()
    relu.pprint(before)
    table = compare(relu)
    relu.pprint(after)
    assert before.getvalue() == after.getvalue()

    rows = by_name(table)
    assert len(rows) == 7 and table.agree
    for row in rows.values():
        assert (row["status"], row["objective"]) == ("optimal", pytest.approx(0, abs=1e-6))
    assert rows["gdp.tight_bigm"]["lp_bound"] == pytest.approx(0.25)
    for name in ("gdp.sharp", "gdp.ideal_nonextended", "gdp.cayley"):
        assert rows[name]["lp_bound"] == pytest.approx(0, abs=1e-9)
        assert rows[name]["gap_closed"] == pytest.approx(1, abs=1e-5)
    weakest = rows["gdp.bigm"]["lp_as_written"]
    assert rows["gdp.tight_bigm"]["gap_closed"] == pytest.approx(1 - 0.25 / weakest, abs=1e-5)
    sizes = [rows["gdp.tight_bigm"][key] for key in ("continuous", "binary", "rows", "nonzeros")]
    assert sizes == [3, 2, 4, 11]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomos_own_transformations_reach_the_optimum_of_a_network(sense, capfd):
    # One input, so that the optimum is at a kink or an end, and mbigm meets negative bounds.
    weights, biases = np.array([[-2.0], [1], [3]]), np.array([1, 0.3, -2])
    net = pyomo_nn.Network.from_layers([(weights, biases, "relu"), ([[1, 3, -2]], [0], None)])
    values = net(np.array([[-1, 1, *(-biases / weights[:, 0])]]).T)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(-1, 1))
    m.nn = pyomo_nn.NetworkBlock(net, m.x)
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=sense)
    names = ["gdp.mbigm", "gdp.cuttingplane", "gdp.partition_disjuncts", "gdp.cayley"]
    table = compare(m, names, solver="highs")
    best = values.min() if sense == pyo.minimize else values.max()
    assert [row["objective"] for row in table.to_records()] == pytest.approx([best] * 4, abs=1e-4)
    assert table.agree and capfd.readouterr().out == ""


def test_options_may_name_the_models_components(relu):
    relu.budget = pyo.Constraint(expr=relu.x[1] + relu.x[2] <= 1.4)
    names = [("gdp.tight_bigm", {"domain": [relu.budget]}), ("gdp.sharp", {"cuts": "all"})]
    rows = by_name(compare(relu, [*names, "gdp.tight_bigm"]))
    assert rows["gdp.tight_bigm"]["lp_as_written"] == pytest.approx(0.25)
    assert rows["gdp.tight_bigm(domain=[budget])"]["lp_as_written"] == pytest.approx(0)
    assert rows["gdp.sharp(cuts=all)"]["lp_as_written"] == pytest.approx(0)


def test_a_failure_is_a_row_with_its_reason(relu, student):
    table = compare(relu, [student(lambda m: 1 / 0), "gdp.hul", "gdp.hull"])
    assert [row["status"] for row in table.to_records()] == ["error", "error", "optimal"]
    assert "ZeroDivisionError while transforming" in str(table) and "did you mean" in str(table)


@pytest.mark.parametrize("in_thread", [False, True])
def test_an_endless_transformation_runs_out_of_time(relu, student, in_thread):
    def spin(model):
        while True:
            with suppress(Exception):
                model.clone()

    arguments = relu, [student(spin)]
    if in_thread:
        with ThreadPoolExecutor(1) as pool:
            table = pool.submit(compare, *arguments, time_limit=0.2).result()
    else:
        table = compare(*arguments, time_limit=0.2)
    (row,) = table.to_records()
    assert (row["status"], row["reason"]) == ("time_limit", "the time ran out while transforming")


def test_an_unfinished_bound_is_marked(relu, monkeypatch):
    monkeypatch.setattr(measure, "relax", lambda *_, **__: Relaxed([3, 2], 1, False))
    table = compare(relu, "gdp.sharp")
    assert table.to_records()[0]["lp_complete"] is False and "2*" in str(table)


@pytest.mark.parametrize("x2", [1, 2], ids=["worse optimum", "infeasible"])
def test_optima_that_disagree_are_flagged(relu, student, x2):
    def cut_off(m):
        m.wrong = pyo.Constraint(expr=m.x[2] - m.x[1] >= x2)

    table = compare(relu, ["gdp.hull", student(cut_off)])
    assert not table.agree and all(row["disagrees"] for row in table.to_records())
    assert "gdp.hull reaches 0, but student.own rules out" in str(table)


def test_an_infeasible_model_is_no_disagreement(relu):
    relu.impossible = pyo.Constraint(expr=relu.y >= 1)
    table = compare(relu, ["gdp.bigm", "gdp.cayley"])
    assert table.agree and {row["status"] for row in table.to_records()} == {"infeasible"}
    assert json.loads(table.to_json())["rows"][0]["lp_bound"] is None


def test_a_nonlinear_objective_gets_the_bound_of_its_relaxation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.choice = Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    m.objective = pyo.Objective(expr=(m.x - 1.25) ** 2)
    (row,) = compare(m, "gdp.sharp").to_records()
    assert row["lp_bound"] == pytest.approx(0, abs=1e-4)
    assert row["objective"] == pytest.approx(1 / 16, abs=1e-5)


def test_exports_keep_names_as_text(relu):
    name = "=1+1|<b>*a*_$\\x&%\n\x1b[31m"
    relu.objective.expr -= 2
    table = compare(relu, {name: "gdp.hull"})
    (row,) = csv.DictReader(io.StringIO(table.to_csv()))
    assert row["name"].startswith("'=1+1|") and float(row["objective"]) == pytest.approx(-2)
    assert json.loads(table.to_json()) == {"version": 1, "rows": table.to_records()}
    assert r"=1+1\|&#60;b&#62;\*a\*\_&#36;\\x&#38;%" in table.to_markdown().splitlines()[2]
    assert (
        r"\textbar{}\textless{}b\textgreater{}{*}a{*}\_\$\textbackslash{}x\&\%" in table.to_latex()
    )
    assert "&lt;b&gt;" in table._repr_html_() and "<b>" not in table._repr_html_()
    assert len(str(table).splitlines()) == 3 and "\x1b" not in str(table)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": []}, "at least one"),
        ({"names": ["gdp.hull"] * 2}, "twice"),
        ({"names": [3]}, "name or a pair"),
        ({"solver": "glpk"}, "unknown solver"),
        ({"time_limit": 0}, "positive"),
        ({"model": "relu.py"}, "Pyomo model"),
        ({"model": pyo.AbstractModel()}, "abstract"),
    ],
)
def test_bad_arguments(relu, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"model": relu} | arguments)


def test_a_transformed_model_is_refused(relu):
    with pytest.raises(ValueError, match="already transformed"):
        compare(pyo.TransformationFactory("gdp.sharp").create_using(relu))


def test_pyomos_transformations_on_three_circles():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 9)), pyo.Var(bounds=(-5, 9))
    centres = [(0, 5), (6, 0), (2, 2)]
    m.where = Disjunction(expr=[[(m.x - a) ** 2 + (m.y - b) ** 2 <= 1] for a, b in centres])
    m.objective = pyo.Objective(expr=3 * m.x + 4 * m.y)
    table = compare(m, ["gdp.bigm", "gdp.mbigm", "gdp.hull"], time_limit=12)
    assert [row["objective"] for row in table.to_records()] == pytest.approx([9] * 3, abs=1e-2)
    bigm, mbigm, _ = (row["lp_bound"] for row in table.to_records())
    assert table.agree and -35 < bigm < mbigm <= 9  # Without the circles, the bound is -35.


def test_every_method_gets_the_same_solver_unless_asked(monkeypatch, tmp_path):
    def job_shop():
        m = pyo.ConcreteModel()
        m.start, m.end = pyo.Var(range(3), bounds=(0, 20)), pyo.Var(bounds=(0, 30))
        m.last = pyo.Constraint(range(3), rule=lambda m, j: m.end >= m.start[j] + j + 2)
        m.apart = Disjunction(
            [(0, 1), (0, 2), (1, 2)],
            rule=lambda m, *pair: [
                [m.start[i] + i + 2 <= m.start[j]] for i, j in (pair, pair[::-1])
            ],
        )
        m.makespan = pyo.Objective(expr=m.end)
        return m

    def spy(exchange, is_short):
        given.append(parameters(exchange, is_short))
        return given[-1]

    parameters, names, results = scip.parameters, ["gdp.bigm", "gdp.tight_bigm"], tmp_path / "runs"
    monkeypatch.setattr(scip, "parameters", spy)
    for options, are_alike in (({}, True), ({"treatment": "solve"}, False)):
        given = []
        sweep = pyomo_nn.compare_batch({"shop": job_shop}, names, results=results, **options)
        assert [row["objective"] for row in sweep.to_records()] == pytest.approx([9, 9])
        assert len(given) >= 2 and (not any(given)) == are_alike
    with pytest.raises(ValueError, match="unknown treatment 'fair'"):
        pyomo_nn.compare(job_shop(), treatment="fair")
