"""Runs the named benchmarks, or all of them. Exits 1 if one misses its target or its peer."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # gRPC reads it as it is imported.

from benchmarks import (
    beside_etcd,
    beside_tahoe,
    chart,
    clusters,
    faults,
    governance,
    growth,
    kernels,
    plain_repair,
    schemes,
    signin,
)
from benchmarks.figure import Comparison, MissingPeer, Result

BENCHMARKS: Mapping[str, Callable[[Path], Iterator[Result]]] = {
    "isal": kernels.multiply,
    "gfsplit": kernels.split_a_file,
    "etcd": beside_etcd.small_requests,
    "governed": governance.small_gets,
    "signin": signin.small_gets,
    "tahoe": beside_tahoe.large_values,
    "heal": beside_tahoe.small_secrets_healed,
    "plain": plain_repair.secure_beside_plain,
    "schemes": schemes.speeds,
    "slow-link": schemes.repairs_over_a_slow_link,
    "large": clusters.large_value,
    "crowd": clusters.many_transfers,
    "footprint": clusters.footprint,
    "wire": clusters.bytes_at_the_sockets,
    "outages": faults.outages,
    "busy": faults.reads_under_faults,
    "overload": faults.overload,
    "paging": faults.paging_and_rebuilding,
    "failover": growth.failover,
    "scale": growth.many_secrets,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(BENCHMARKS))
    parser.add_argument("--chart", type=Path, help="draw the comparisons in this SVG file")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    results, is_whole = list[Result](), True
    for name in options.names or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        with TemporaryDirectory(prefix="reknit-bench-") as folder:
            try:
                for result in BENCHMARKS[name](Path(folder) / "cluster"):
                    print(f"  {result}", flush=True)
                    results.append(result)
            except MissingPeer as missing:
                print(f"  not run: {missing}", flush=True)
                is_whole = False
    if options.chart:
        chart.draw([r for r in results if isinstance(r, Comparison) and r.required], options.chart)
    return int(not is_whole or any(result.missed for result in results))


sys.exit(main())
