"""The benchmark's results as Markdown tables and a plot."""

import math

import networks
import numpy as np
import ordinary
import surrogates
from networks import BASELINE, OURS

from pyomo_nn import plots
from pyomo_nn.comparison.statistics import shifted_geometric_mean, wins

SOLVERS = {"scip": "SCIP", "highs": "HiGHS", "cplex": "CPLEX", "gurobi": "Gurobi"}
FREE = "scip", "highs"


class Results:
    """Records by "kind|solver|method|instance". An unsolved run counts as the time limit.

    A run that a free licence refused has no record.
    """

    def __init__(self, records, time_limit):
        self.records = {key: run for key, run in records.items() if run is not None}
        self.time_limit = time_limit

    def runs(self, *key):
        prefix = "|".join(key) + "|"
        return {
            k.removeprefix(prefix): run for k, run in self.records.items() if k.startswith(prefix)
        }

    def common(self, kind, solver, methods):
        """Each method's runs, on the instances that all of them ran."""
        runs = {method: self.runs(kind, solver, method) for method in methods}
        names = [name for name in runs[methods[0]] if all(name in each for each in runs.values())]
        return {method: {name: each[name] for name in names} for method, each in runs.items()}

    def seconds(self, runs, unsolved=None):
        unsolved = unsolved or self.time_limit
        return np.array([run["seconds"] if run["solved"] else unsolved for run in runs.values()])

    def mean(self, runs):
        return shifted_geometric_mean(self.seconds(runs), shift=0)


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def solved(runs):
    return f"{sum(run['solved'] for run in runs.values())}/{len(runs)}"


def headline(results):
    rows = []
    for solver, label in SOLVERS.items():
        runs = results.common("network", solver, [BASELINE, OURS])
        if not runs[OURS]:
            continue
        for family in [*dict.fromkeys(name.split("/")[0] for name in runs[OURS]), ""]:
            base, ours = (
                {k: run for k, run in runs[m].items() if k.startswith(family)} for m in runs
            )
            ratios = results.seconds(base) / results.seconds(ours)
            times = [f"{results.mean(each):.2f} ({solved(each)})" for each in (base, ours)]
            speedup = f"{shifted_geometric_mean(ratios, shift=0):.1f}×"
            rows.append(
                [
                    label,
                    family or "**all**",
                    *times,
                    speedup if family else f"**{speedup}**",
                    f"{ratios.min():.1f}×",
                ]
            )
    header = [
        "solver",
        "network",
        "textbook, s (solved)",
        "pyomo-nn, s (solved)",
        "speed-up",
        "worst",
    ]
    return table("Against textbook big-M", header, rows)


def side_by_side(results, title, methods, solvers=FREE):
    rows = [[method] for method in methods]
    for solver in solvers:
        for row, runs in zip(
            rows, results.common("network", solver, methods).values(), strict=True
        ):
            row.append(f"{results.mean(runs):.2f} ({solved(runs)})")
    return table(title, ["method", *(f"{SOLVERS[solver]}, s (solved)" for solver in solvers)], rows)


def gap_percent(run):
    """At most 100, which also stands for no solution or no bound."""
    if run["objective"] is None or run["bound"] is None:
        return 100.0
    return min(100 * abs(run["bound"] - run["objective"]) / max(abs(run["objective"]), 1e-9), 100.0)


def as_the_paper(results):
    runs = results.common("network", "scip", [BASELINE, *networks.PAPER])
    fastest = wins({method: results.seconds(each, math.inf) for method, each in runs.items()})
    rows = [
        [
            method,
            f"{shifted_geometric_mean(results.seconds(each), shift=10):.2f}",
            f"{shifted_geometric_mean(list(map(gap_percent, each.values())), shift=1):.2f} %",
            fastest[method],
            solved(each),
        ]
        for method, each in runs.items()
    ]
    return table(
        "The paper's four methods, on SCIP", ["method", "time, s", "gap", "wins", "solved"], rows
    )


def python_share(results):
    rows = []
    for solver, label in zip(FREE, SOLVERS.values(), strict=False):
        runs = results.runs("network", solver, OURS).values()
        python, total = np.array([(run["python_seconds"], run["solve_seconds"]) for run in runs]).T
        shares = python.sum() / total.sum(), np.median(python / total), (python / total).max()
        rows.append([label, f"{np.median(python):.2f}", *(f"{share:.0%}" for share in shares)])
    header = [
        "solver",
        "median, s",
        "share of all solves together",
        "median share",
        "largest share",
    ]
    return table("Time in `solve` outside the solver", header, rows)


def cell(run):
    """Seconds; or the gap that was left, or a dash for a run that a licence refused."""
    if run is None:
        return "–"
    if run["solved"]:
        return f"{run['seconds']:.1f}"
    if run["objective"] is None:
        return "none found"
    gap = gap_percent(run)
    return "gap > 100 %" if gap == 100 else f"gap {gap:.3g} %" if gap >= 1 else f"gap {gap:.1g} %"


def surrogate_table(results, title, columns, names):
    runs = [results.runs("surrogate", solver, method) for solver, method in columns.values()]
    rows = [[name, *(cell(each.get(name)) for each in runs)] for name in names]
    return table(title, ["model", *columns], rows)


def surrogate_tables(results):
    names = list(results.runs("surrogate", "scip", OURS))
    on_scip = {method: ("scip", method) for method in (OURS, BASELINE, surrogates.OMLT)}
    others = {"HiGHS": ("highs", OURS)}
    for solver in ("cplex", "gurobi"):
        others[SOLVERS[solver]] = solver, OURS
        others[f"{SOLVERS[solver]}, textbook"] = solver, BASELINE
    ablations = {method: ("scip", method) for method in (OURS, *surrogates.ABLATIONS)}
    ablated = [name for name in names if name in surrogates.ABLATED]
    return [
        surrogate_table(results, "Surrogate models on SCIP", on_scip, names),
        surrogate_table(results, "Surrogate models on the other solvers", others, names),
        surrogate_table(results, "One step removed, on SCIP", ablations, ablated),
    ]


def commercial(results):
    rows = []
    for solver in ("cplex", "gurobi"):
        ratios = []
        for kind in ("network", "surrogate"):
            base, ours = results.common(kind, solver, [BASELINE, OURS]).values()
            ratios += list(results.seconds(base) / results.seconds(ours))
        mean = shifted_geometric_mean(ratios, shift=0)
        rows.append([SOLVERS[solver], len(ratios), f"{mean:.1f}×", f"{min(ratios):.1f}×"])
    title = "CPLEX and Gurobi, on all that their licences take"
    return table(title, ["solver", "instances", "speed-up", "worst"], rows)


def building(results):
    rows = []
    for key, run in results.runs("build").items():
        name, sizes = key.split("|")
        source = "by hand" if name in ("gdp.bigm", "gdp.hull") else "`NetworkBlock`"
        figures = f"{run['seconds']:.2f}", f"{run['added_mb']:.0f}", f"{run['peak_mb']:.0f}"
        rows.append([sizes, f"{run['weights']:,}", f"{source} + `{name}`", *figures])
    return table(
        "Building and transforming",
        ["layers", "weights", "method", "s", "added MB", "peak MB"],
        rows,
    )


def by_kind(results, solver, methods):
    """For each kind of GDP model, each method's runs."""
    runs = results.common("ordinary", solver, methods)
    for kind in dict.fromkeys(name.split("/")[0] for name in runs[methods[0]]):
        yield kind, [{k: r for k, r in runs[m].items() if k.startswith(kind)} for m in methods]


def ordinary_gdp(results, solver, others):
    methods, rows, gains = [*ordinary.THEIRS, ordinary.UNAIDED, ordinary.OURS, *others], [], []
    for kind, groups in by_kind(results, solver, methods):
        big_m, hull, *ours = map(results.mean, groups)
        gains.append([min(big_m, hull) / each for each in ours])
        unsolved = [sum(not run["solved"] for run in group.values()) for group in groups]
        cells = zip(map(results.mean, groups), unsolved, strict=True)
        rows.append([kind, *(f"{seconds:.2f}" + "†" * count for seconds, count in cells)])
    means = [shifted_geometric_mean(column, shift=0) for column in np.transpose(gains)]
    rows.append(["speed-up on the better of Pyomo's", "", "", *(f"**{m:.1f}×**" for m in means)])
    return table(f"Ordinary GDP on {SOLVERS[solver]}", ["model", *methods], rows)


def root_bounds(results):
    optima = results.runs("ordinary", "scip", ordinary.OURS)
    runs = results.common("root", "scip", ["gdp.bigm", ordinary.OURS])
    rows = [
        [
            name.split("/")[0],
            *(f"{each[name]['bound']:,.1f}" for each in runs.values()),
            f"{optima[name]['objective']:,.1f}",
        ]
        for name in runs["gdp.bigm"]
    ]
    return table("Root bounds", ["model", *runs, "optimum"], rows)


def many_disjunctions(results):
    seconds = [results.runs("bulk", "none", method)["bands"]["seconds"] for method in ordinary.BULK]
    return table("Many small disjunctions", ordinary.BULK, [[f"{each:.1f}" for each in seconds]])


def ordinary_tables(results):
    return [
        ordinary_gdp(results, "scip", ordinary.OTHERS),
        ordinary_gdp(results, "highs", ordinary.HAND_OVER),
        root_bounds(results),
        many_disjunctions(results),
    ]


def wrong_answers(results):
    wrong = [key for key, run in results.records.items() if not run.get("right", True)]
    optima = {}
    for key, run in results.runs("ordinary").items():
        if run["solved"]:
            first = optima.setdefault(key.split("|")[-1], run["objective"])
            wrong += [key] if abs(run["objective"] - first) > 1e-3 * abs(first) else []
    for name in surrogates.MODELS:  # No bound may cut off another method's solution.
        runs = {k: run for k, run in results.runs("surrogate").items() if k.endswith(f"|{name}")}
        values = [
            run["sense"] * run["objective"] for run in runs.values() if run["objective"] is not None
        ]
        for key, run in runs.items():
            if values and run["bound"] is not None:
                wrong += [key] * (
                    run["sense"] * run["bound"] > min(values) + 1e-4 * (1 + abs(min(values)))
                )
    return wrong


def markdown(results):
    tables = [
        *surrogate_tables(results),
        headline(results),
        commercial(results),
        side_by_side(results, "One ingredient removed", [OURS, *networks.ABLATIONS, BASELINE]),
        as_the_paper(results),
        side_by_side(results, "Against OMLT, on dense networks", [OURS, *networks.OMLT, BASELINE]),
        side_by_side(
            results, "Our rows through `SolverFactory`", [*networks.HAND_OVER, BASELINE], ["highs"]
        ),
        python_share(results),
        building(results),
        *ordinary_tables(results),
    ]
    return "\n\n".join(tables) + "\n"


def plot(results, path):
    """Ordinary GDP. Both panels have the same methods in the same order, and so in one colour."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    methods = [*ordinary.THEIRS, ordinary.UNAIDED, ordinary.OURS]
    for ax, solver in zip(figure.subplots(1, 2), FREE, strict=True):
        runs = results.common("ordinary", solver, methods)
        seconds = {method: results.seconds(each, math.inf) for method, each in runs.items()}
        plots.solved_over_time(seconds, time_limit=results.time_limit, ax=ax)
        ax.set_title(SOLVERS[solver])
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    figure.savefig(path, dpi=90)
