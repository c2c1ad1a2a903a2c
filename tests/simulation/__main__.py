"""Runs many seeds on every core: python -m tests.simulation --count 10000"""

import argparse
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.simulation.run import Failure, simulate


def attempt(seed, verbose):
    try:
        result = simulate(seed, verbose=verbose)
    except Failure as failure:
        print(traceback.format_exc() if verbose else failure, flush=True)
        return Counter(["failed"])
    if verbose:
        print(f"trace {result.trace}", flush=True)
    return result.counts + Counter(["passed"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--verbose", action="store_true", help="show every fault and log line")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(min(options.processes, options.count)) as pool:
        totals = sum(pool.map(partial(attempt, verbose=options.verbose), seeds), Counter())
    for what, count in sorted(totals.items()):
        print(f"{count:10,} {what}")
    sys.exit(1 if totals["failed"] else 0)


if __name__ == "__main__":
    main()
