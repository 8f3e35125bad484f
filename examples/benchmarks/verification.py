"""Runs `verify` on a list of instances with known verdicts, and prints a table.

    OMP_NUM_THREADS=1 python examples/benchmarks/verification.py LIST.csv --time-limit 30

The list has the header `network,property,verdict`, and its paths are relative to it.
The exit code is 1 if a verdict is wrong.
"""

import argparse
import csv
import time
from pathlib import Path

import pyomo_nn


def main() -> int:
    parser = argparse.ArgumentParser(description="Check verify against known verdicts.")
    parser.add_argument("list", type=Path, help="a CSV file with network,property,verdict")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each instance")
    parser.add_argument("--solver", default="scip")
    options = parser.parse_args()
    rows = list(csv.DictReader(options.list.read_text(encoding="utf-8").splitlines()))

    print("| network | property | expected | verdict | CPU seconds | reason |")
    print("| --- " * 6 + "|")
    right, wrong, total = 0, 0, 0.0
    for row in rows:
        files = [options.list.parent / row[column] for column in ("network", "property")]
        start = time.process_time()
        verdict = pyomo_nn.verify(*files, time_limit=options.time_limit, solver=options.solver)
        seconds = time.process_time() - start
        right += verdict.status == row["verdict"]
        wrong += {verdict.status, row["verdict"]} == {"sat", "unsat"}
        total += seconds
        cells = [file.name for file in files] + [row["verdict"], verdict.status]
        print("|", " | ".join([*cells, f"{seconds:.2f}", verdict.reason]), "|", flush=True)
    print(f"\n{right} of {len(rows)} right, {wrong} wrong, in {total:.1f} CPU seconds")
    return int(wrong > 0)


if __name__ == "__main__":
    raise SystemExit(main())
