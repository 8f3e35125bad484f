"""Compare transformations on a model or a network, or on many."""

from __future__ import annotations

import ast
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from pyomo_nn import plots
from pyomo_nn._extras import require
from pyomo_nn.batch import finished_before
from pyomo_nn.cli import model_files
from pyomo_nn.cli.output import only_our_output
from pyomo_nn.comparison import compare, compare_batch
from pyomo_nn.comparison.measure import TREATMENTS
from pyomo_nn.comparison.methods import Entry
from pyomo_nn.comparison.results import Comparison
from pyomo_nn.comparison.sweep import Sweep, Unfinished
from pyomo_nn.comparison.table import Table
from pyomo_nn.solvers.backends import SOLVERS

_FORMATS = ("text", "csv", "json", "markdown", "latex")


def add_arguments(parser: ArgumentParser) -> None:
    model_files.add_arguments(parser)
    add = parser.add_argument
    add("--methods", nargs="+", metavar="NAME", help="such as gdp.bigm gdp.sharp:cuts=root")
    add("--solver", choices=SOLVERS, default="scip", help="the MIP solver (default: scip)")
    add("--time-limit", type=float, default=60, metavar="S", help="for each method (default: 60)")
    add("--treatment", choices=TREATMENTS, default="equal", help="solve: with its settings too")
    add("--format", choices=_FORMATS, default="text", help="of the table (default: text)")

    add = parser.add_argument_group("for many runs").add_argument
    add("--jobs", type=int, default=1, metavar="N", help="methods to run at once (default: 1)")
    add("--results", metavar="FILE", help="save each run there, and resume from it")
    add("--plot", metavar="FILE", help="draw the instances solved over time, such as solved.png")


def run(args: Namespace) -> int:
    instances = model_files.read(args)
    names = None if args.methods is None else list(map(_entry, args.methods))
    settings = {"solver": args.solver, "time_limit": args.time_limit, "treatment": args.treatment}
    ax = None if args.plot is None else _axes_for(Path(args.plot))

    first = next(iter(instances))
    table: Comparison | Sweep
    try:
        with only_our_output(others_to=2):
            if len(instances) == 1 and args.jobs == 1 and args.results is None and ax is None:
                table = compare(instances[first](), names, **settings)
            else:
                sweep = compare_batch(
                    instances, names, results=args.results, jobs=args.jobs, **settings
                )
                table = sweep if len(instances) > 1 else sweep.tables[first]
    except KeyboardInterrupt as interrupt:
        if (finished := finished_before(interrupt)) is not None:
            alone = isinstance(finished, Unfinished) and len(instances) == 1
            _print(finished.tables[first] if alone else finished, args.format)
        raise
    _print(table, args.format)
    if ax is not None:
        plots.solved_over_time(sweep.seconds(), ax=ax).figure.savefig(args.plot, dpi=150)
    all_failed = all(record["status"] == "error" for record in table.to_records())
    return int(all_failed or not table.agree)


def _print(table: Table, form: str) -> None:
    print(str(table) if form == "text" else getattr(table, f"to_{form}")().rstrip(), flush=True)


def _entry(given: str) -> Entry:
    """NAME, or NAME:OPTION=VALUE,OPTION=VALUE."""
    name, _, rest = given.partition(":")
    options = {}
    for setting in re.split(r",(?=\s*\w+=)", rest) if rest else ():
        option, equals, text = map(str.strip, setting.partition("="))
        if not (option and equals):
            raise ValueError(f"cannot read the method {given!r}; write NAME:OPTION=VALUE")
        try:
            options[option] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            options[option] = text
    return name, options


def _axes_for(path: Path) -> Any:
    """Made before the runs, so that a plot which cannot be saved costs no time."""
    figure = require("matplotlib.figure", "plots").Figure(layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} needs the ending of an image, such as .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}")
    return figure.add_subplot()
