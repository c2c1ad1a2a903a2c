"""Runs the named benchmarks, or all of them. Exits 1 if one misses its target."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import beside_etcd, clusters, faults, growth, kernels

BENCHMARKS = {
    "kernels": kernels.multiply,
    "etcd": beside_etcd.small_requests,
    "large": clusters.large_value,
    "crowd": clusters.many_transfers,
    "small": clusters.small_secrets,
    "wire": clusters.bytes_at_the_sockets,
    "outages": faults.outages,
    "busy": faults.reads_during_a_repair,
    "overload": faults.overload,
    "paging": faults.paging_and_rebuilding,
    "failover": growth.failover,
    "scale": growth.many_secrets,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    missed = False
    for name in names:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        with TemporaryDirectory(prefix="reknit-bench-") as folder:
            for figure in BENCHMARKS[name](Path(folder) / "cluster"):
                print(f"  {figure}", flush=True)
                missed |= figure.missed
    return int(missed)


sys.exit(main())
