"""Benchmarks on a real 3-of-5 cluster, through its gateway."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.figure import Figure
from benchmarks.measuring import (
    get,
    heal_seconds,
    in_parallel,
    peak_memory,
    put,
    timed,
    wait_until_idle,
)
from reknit_cluster.limits import GIB, MIB
from tests.support.clusters.processes import NODES, Hosts, Up


def large_value(root: Path) -> Iterator[Figure]:
    """One value of 1 GiB: put, get, and a wipe drill"""
    with Up(root) as cluster:
        yield Figure("put", GIB / timed(lambda: put(cluster, "large", GIB)) / 1e6, "MB/s")
        yield Figure("get", GIB / timed(lambda: get(cluster, "large", GIB)) / 1e6, "MB/s")
        yield Figure("wiped node healed", heal_seconds(cluster), "s")
        yield from peak_memory(cluster)


def many_transfers(root: Path) -> Iterator[Figure]:
    """32 values of 16 MiB, all put at once and then all fetched at once"""
    names, size = [f"crowd/{number}" for number in range(32)], 16 * MIB
    with Up(root) as cluster:
        for what, transfer in (("put", put), ("get", get)):
            seconds = in_parallel(lambda name, do=transfer: do(cluster, name, size), names, 32)
            yield Figure(what, len(names) * size / seconds / 1e6, "MB/s")
        yield from peak_memory(cluster)


def footprint(root: Path) -> Iterator[Figure]:
    """The time to start; a node's memory when idle, and with 1 and 10 GiB stored under ramp"""

    def node_mb() -> float:
        wait_until_idle(cluster)
        return float(max(psutil.Process(cluster.pid(n)).memory_info().rss for n in NODES) / 1e6)

    cluster = Up(root, "--profile=default=ramp:n=5,need=3,hide=1")
    with ExitStack() as stack:
        yield Figure(
            "from `reknit up` to ready", timed(lambda: stack.enter_context(cluster)), "s", 5
        )
        yield Figure("a node's memory, idle and empty", node_mb(), "MB", 100)
        for count in range(1, 11):
            put(cluster, f"large/{count}", GIB)
            if count in (1, 10):
                yield Figure(
                    f"a node's memory, idle, with {count} GiB stored", node_mb(), "MB", 100
                )


def bytes_at_the_sockets(root: Path) -> Iterator[Figure]:
    """A node with a 256 MiB share is wiped; TCP proxies count every link"""
    size = 256 * MIB
    with Hosts(root, counted=True) as cluster:
        put(cluster, "large", size)
        cluster.wipe("node-2")
        cluster.wait_down("node-2")
        before = {name: proxy.bytes for name, proxy in cluster.proxies.items()}
        cluster.restore()
        sent = {name: proxy.bytes - before[name] for name, proxy in cluster.proxies.items()}
        yield Figure("all links, per byte repaired", sum(sent.values()) / size, "B", 16 / 3 * 1.05)
        yield Figure("of that, on the coordinator's port", sent["coordinator"] / 1e3, "kB in all")
