"""The kinds of file that people have. Each model buys `demand` at the cheaper of two tariffs."""

import json
import sys
from pathlib import Path

import pytest

from pyomo_nn.cli import main
from pyomo_nn.comparison.files import PythonFile
from pyomo_nn.comparison.running import has_disjunctions

IMPORTS = """
import sys
from pyomo.environ import *
from pyomo.gdp import Disjunction
import pyomo_nn
"""
CONCRETE = f"""{IMPORTS}
def tariffs(demand):
    m = ConcreteModel()
    m.q, m.cost = Var(bounds=(demand, 20)), Var(bounds=(0, 100))
    m.tariff = Disjunction(expr=[[m.cost == 3 * m.q], [m.cost == 10 + m.q]])
    m.objective = Objective(expr=m.cost)
    return m

def never():
    open(__file__ + '.called', 'w').close()
    return 0

bigm = TransformationFactory('gdp.bigm')
"""
ABSTRACT = f"""{IMPORTS}
def declare():
    m = AbstractModel()
    m.plans = Set()
    m.demand, m.fee, m.price = Param(), Param(m.plans), Param(m.plans)
    m.q, m.cost = Var(bounds=lambda m: (m.demand, 20)), Var(bounds=(0, 100))
    m.tariff = Disjunction(rule=lambda m: [[m.cost == m.fee[p] + m.price[p]*m.q] for p in m.plans])
    m.objective = Objective(expr=m.cost)
    return m
"""
PLANS = "# Tarifs d'été\nparam: plans: fee price :=\nspot 0 3\nflat 10 1;\n"
DATA = PLANS + "param demand := 8;"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not Path("m.py.called").exists()


@pytest.fixture
def optima(rows):
    def run(text, *files):
        Path("m.py").write_text(text)
        found = rows(*(files or ["m.py"]), "--methods", "gdp.hull", "--solver", "highs")
        return [round(row["objective"], 4) for row in found]

    return run


@pytest.fixture
def refusal(capsys):
    def run(text, *files):
        Path("m.py").write_text(text)
        assert main(["compare", *(files or ["m.py"])]) == 2
        out, err = capsys.readouterr()
        assert out == "" and len(err.splitlines()) == 1
        return err

    return run


GUARD = "if __name__ == '__main__':\n    "
ENDINGS = {
    "any name": "def plant(demand=8): return tariffs(demand)",
    "beside a main": f"def plant(): return tariffs(8)\ndef main(): never(); return tariffs(1)\n"
    f"{GUARD}main()",
    "beside solvers": "def plant(): return tariffs(8)\n"
    "def by_bigm(): never(); m = plant(); bigm.apply_to(m); return m",
    "through a class": "class Plant:\n def gdp(self): return tariffs(8)\n"
    "def plant(): return Plant().gdp()",
    "main in its name": "def build_main_model(): return tariffs(8)",
    "only a driver": "def solve_plant(): m = tariffs(8); bigm.apply_to(m); never(); return m",
    "with its data": "def plant(): return tariffs(8), {}",
    "transforms": "m = tariffs(8)\nbigm.apply_to(m)\nnever()",
    "transforms a copy": "m = tariffs(8)\nn = bigm.create_using(m)\nnever()",
    "edits first": "m = tariffs(1)\nTransformationFactory('core.logical_to_linear').apply_to(m)\n"
    "m.q.setlb(8)\nTransformationFactory('gdp.sharp').apply_to(model=m)\nnever()",
    "gdpopt": "SolverFactory('gdpopt').solve(tariffs(8), algorithm='LOA')\nnever()",
    "our solver": "SolverFactory('gdp.branch_and_cut').solve(tariffs(8))\nnever()",
    "our compare": "from pyomo_nn import compare as table\ntable(tariffs(8))\nnever()",
    "absent solver": "s = SolverFactory('absent')\ns.solve(tariffs(8))\nnever()",
    "absent solver, set up": "with SolverFactory('absent') as s:\n s.options.gap = 0\n"
    " s.set_options('a=1')\n if not s.available(): sys.exit('no solver')\n s.solve(tariffs(8))",
    "catches everything": "m = tariffs(8)\ntry: bigm.apply_to(m)\nexcept: sys.exit(1)",
    "guarded": f"{GUARD}m = tariffs(8); bigm.apply_to(m); never()",
    "guarded, only built": f"{GUARD}m = tariffs(8); sys.exit(0)",
    "guarded main": f"def main():\n s = SolverFactory('absent'); assert s.available()\n"
    f" m = tariffs(8); bigm.apply_to(m); never()\n{GUARD}main()",
    "builder solves": "def plant():\n m = tariffs(8); bigm.apply_to(m)\n"
    " SolverFactory('absent').solve(m); return m",
    "builder solves a draft": "def build_model():\n m = tariffs(2); bigm.apply_to(m)\n"
    " return tariffs(pyomo_nn.solve(m, 'highs').objective + 2)",
    "builder comes later": "bigm.apply_to(tariffs(1))\ndef build_model(): return tariffs(8)",
    "needs a solver": "lp = ConcreteModel(); lp.x = Var(bounds=(8, 9))\n"
    "lp.o = Objective(expr=lp.x)\n"
    "s = next(s for s in map(SolverFactory, ['absent', 'highs']) if s.available(False))\n"
    "s.solve(lp)\nbigm.apply_to(tariffs(lp.x.value))",
}


@pytest.mark.parametrize("kind", ENDINGS)
def test_the_model_is_found(optima, kind):
    before = sys.gettrace(), sys.modules["__main__"], list(sys.path), list(sys.argv)
    assert optima(CONCRETE + ENDINGS[kind]) == [18]
    assert (sys.gettrace(), sys.modules["__main__"], sys.path, sys.argv) == before


def test_a_builder_may_come_from_a_neighbour(optima):
    Path("neighbour.py").write_text(CONCRETE)
    assert optima("import neighbour\ndef plant(): return neighbour.tariffs(8)") == [18]
    del sys.modules["neighbour"]


def test_a_name_picks_among_the_models_of_a_script_that_solves(optima):
    ending = "a = tariffs(1)\nbigm.apply_to(a)\nb = tariffs(8)\nbigm.apply_to(b)\nnever()"
    assert optima(CONCRETE + ending, "m.py:a", "m.py:b") == [3, 18]


def test_the_choice_is_told(capsys):
    Path("m.py").write_text(CONCRETE + "bigm.apply_to(tariffs(8))")
    assert main(["compare", "m.py", "--methods", "gdp.hull"]) == 0
    line = CONCRETE.count("\n") + 1
    assert f"using the model at line {line}, before gdp.bigm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (
            "def a(): return tariffs(1)\ndef b(): return tariffs(2)",
            "(a, b); name one, as in m.py:a",
        ),
        (f"def main(): never(); return tariffs(1)\n{GUARD}main()", "has 0 models"),
        ("def plant(): return tariffs({}[1])", "raised KeyError"),
        ("def build_model(): bigm.apply_to(tariffs(1)); return {}[1]", "raised KeyError"),
        ("def plant(:", "SyntaxError"),
    ],
)
def test_no_clear_model(refusal, ending, message):
    assert message in refusal(CONCRETE + ending)


def test_the_process_example():
    model = PythonFile(Path(__file__).parents[2] / "examples" / "process_surrogate.py")()
    assert has_disjunctions(model) and len(model.plant) == 4


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "model = declare()",
        "model = declare()\nm = model.create_instance('elsewhere.dat')",
        "def build_model(): return declare().create_instance('elsewhere.dat')",
        f"{GUARD}SolverFactory('absent').solve(declare().create_instance(sys.argv[1]))",
    ],
)
def test_an_abstract_model_takes_its_data(optima, ending):
    Path("d.dat").write_text(DATA)
    assert optima(ABSTRACT + ending, "m.py", "d.dat") == [18]


def test_a_script_may_load_its_own_data_and_edit_the_instance(optima):
    Path("own.dat").write_text(DATA)
    Path("d.dat").write_text(DATA.replace("flat 10", "flat 5"))
    ending = "m = declare().create_instance('own.dat'); m.q.fix(9); pyomo_nn.solve(m)"
    assert optima(ABSTRACT + ending, "m.py", "m.py", "d.dat") == [19, 14]
    assert optima(ABSTRACT + GUARD + ending) == [19]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_several_data_files_fill_one_model(optima, encoding):
    Path("plans.dat").write_text(PLANS, encoding=encoding, newline="\r\n")
    Path("demand.json").write_text(json.dumps({"demand": 2}))
    assert optima(ABSTRACT, "m.py", "plans.dat", "demand.json") == [6]


def test_a_sweep_notices_edited_data(optima):
    for demand, cost in (8, 18), (2, 6):
        Path("d.dat").write_text(f"{PLANS}param demand := {demand};")
        assert optima(ABSTRACT, "m.py", "d.dat", "--results", "sweep.jsonl") == [cost]


@pytest.mark.parametrize(
    ("text", "files", "message"),
    [
        (ABSTRACT, "m.py", "AbstractModel; add its data file, as in: m.py a.dat"),
        (ABSTRACT, "a.dat m.py", "put its model first"),
        (ABSTRACT, "m.py no.dat", "no file no.dat"),
        (ABSTRACT, "m.py a.dat b.dat", "other values of 'demand' from b.dat"),
        (ABSTRACT, "m.py d.dat", "cannot be built from d.dat"),
        (ABSTRACT, "m.py empty.dat", "none of its sets or parameters in empty.dat"),
        (ABSTRACT, "m.py nan.json", "'demand' has a value that is not a number"),
        (ABSTRACT, "m.py c.dat", "cannot read c.dat"),
        (CONCRETE + "m = tariffs(1)", "m.py a.dat", "no AbstractModel for a.dat"),
    ],
    ids=lambda value: value[-20:],
)
def test_data_that_does_not_fit(refusal, text, files, message):
    Path("empty.dat").touch()
    Path("nan.json").write_text('{"demand": NaN}')
    others = "param demand := 1;", "param demand = = (", "set plans := a; param fee := b 1;"
    for name, content in zip("abcd", (DATA, *others), strict=True):
        Path(f"{name}.dat").write_text(content)
    assert message in refusal(text, *files.split())
