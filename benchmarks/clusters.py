"""Benchmarks on a real 3-of-5 cluster, through its gateway."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figure import Figure
from benchmarks.measuring import get, heal_seconds, in_parallel, peak_memory, put, timed
from reknit_cluster.limits import GIB, MIB
from tests.support.processes import Hosts, Up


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


def small_secrets(root: Path) -> Iterator[Figure]:
    """10,000 secrets of 32 bytes, from 16 threads; then a wipe drill"""
    values = {f"small/{number}": os.urandom(32) for number in range(10_000)}
    with Up(root) as cluster:
        seconds = in_parallel(lambda name: cluster.store({name: values[name]}), values, 16)
        yield Figure("puts", len(values) / seconds, "/s")
        yield Figure("wiped node healed", heal_seconds(cluster), "s", limit=15)
        seconds = in_parallel(lambda name: cluster.assert_holds({name: values[name]}), values, 16)
        yield Figure("gets", len(values) / seconds, "/s")
        yield from peak_memory(cluster)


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
