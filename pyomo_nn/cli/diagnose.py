"""Say which M of a model is bad, why it is infeasible, or why it is slow."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from pyomo_nn.cli import model_files
from pyomo_nn.cli.output import only_our_output
from pyomo_nn.diagnosis import diagnose
from pyomo_nn.solvers.backends import SOLVERS


def add_arguments(parser: ArgumentParser) -> None:
    model_files.add_arguments(parser)
    add = parser.add_argument
    add("--big-m", type=float, metavar="M", help="the bigM= that you give to gdp.bigm")
    add("--solver", choices=SOLVERS, default="scip", help="the MIP solver (default: scip)")
    add("--time-limit", type=float, default=60, metavar="S", help="for each model (default: 60)")


def run(args: Namespace) -> int:
    """The status is 1 if a model is infeasible, or has an M that is too small."""
    models, is_faulty = model_files.read(args), False
    for number, (name, build) in enumerate(models.items()):
        with only_our_output(others_to=2):
            found = diagnose(
                build(), bigM=args.big_m, solver=args.solver, time_limit=args.time_limit
            )
        if len(models) > 1:
            print("\n" * bool(number) + f"== {name}\n")
        print(found, flush=True)
        is_faulty |= found.feasible is False or any(row.too_small for row in found.big_m)
    return int(is_faulty)
