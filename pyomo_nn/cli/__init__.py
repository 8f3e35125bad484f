"""The `pyomo-nn` command. Each subcommand is a module with `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version

from pyomo.gdp import GDP_Error

from pyomo_nn.cli import compare, demo, diagnose, verify

_COMMANDS = {"demo": demo, "compare": compare, "diagnose": diagnose, "verify": verify}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="pyomo-nn", description="Strong GDP reformulations, and optimisation over networks."
    )
    parser.add_argument("--version", action="version", version=version("pyomo-nn"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").splitlines()[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    arguments = parser.parse_args(argv)
    try:
        return _COMMANDS[arguments.command].run(arguments)
    except (ValueError, OSError, ImportError, GDP_Error) as error:
        print(f"pyomo-nn {arguments.command}: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
