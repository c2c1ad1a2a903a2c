"""Benchmarks on a real 3-of-5 cluster, through its gateway. Peak memory needs Linux."""

import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from blake3 import blake3

from benchmarks.figure import Figure
from reknit_cluster.limits import GIB, MIB
from tests.support.processes import NODES, Api, Hosts, Up

MEMORY_MB_MAX = 300


def large_value(root: Path) -> Iterator[Figure]:
    """One value of 1 GiB: put, get, and a wipe drill"""
    with Up(root) as cluster:
        yield Figure("put", GIB / _timed(lambda: _put(cluster, "large", GIB)) / 1e6, "MB/s")
        yield Figure("get", GIB / _timed(lambda: _get(cluster, "large", GIB)) / 1e6, "MB/s")
        yield Figure("wiped node healed", _heal_seconds(cluster), "s")
        yield from _peak_memory(cluster)


def many_transfers(root: Path) -> Iterator[Figure]:
    """32 values of 16 MiB, all put at once and then all fetched at once"""
    names, size = [f"crowd/{number}" for number in range(32)], 16 * MIB
    with Up(root) as cluster:
        for what, transfer in (("put", _put), ("get", _get)):
            seconds = _in_parallel(lambda name, do=transfer: do(cluster, name, size), names, 32)
            yield Figure(what, len(names) * size / seconds / 1e6, "MB/s")
        yield from _peak_memory(cluster)


def small_secrets(root: Path) -> Iterator[Figure]:
    """10,000 secrets of 32 bytes, from 16 threads; then a wipe drill"""
    values = {f"small/{number}": os.urandom(32) for number in range(10_000)}
    with Up(root) as cluster:
        seconds = _in_parallel(lambda name: cluster.store({name: values[name]}), values, 16)
        yield Figure("puts", len(values) / seconds, "/s")
        yield Figure("wiped node healed", _heal_seconds(cluster), "s", limit=15)
        seconds = _in_parallel(lambda name: cluster.assert_holds({name: values[name]}), values, 16)
        yield Figure("gets", len(values) / seconds, "/s")
        yield from _peak_memory(cluster)


def bytes_at_the_sockets(root: Path) -> Iterator[Figure]:
    """A node with a 256 MiB share is wiped; TCP proxies count every link"""
    size = 256 * MIB
    with Hosts(root, counted=True) as cluster:
        _put(cluster, "large", size)
        cluster.wipe("node-2")
        cluster.wait_down("node-2")
        before = {name: proxy.bytes for name, proxy in cluster.proxies.items()}
        cluster.restore()
        sent = {name: proxy.bytes - before[name] for name, proxy in cluster.proxies.items()}
        yield Figure("all links, per byte repaired", sum(sent.values()) / size, "B", 16 / 3 * 1.05)
        yield Figure("of that, on the coordinator's port", sent["coordinator"] / 1e3, "kB in all")


def _contents(name: str, size: int) -> Iterator[bytes]:
    stream = blake3(name.encode())
    return (stream.digest(MIB, seek=offset) for offset in range(0, size, MIB))


def _put(cluster: Api, name: str, size: int) -> None:
    cluster.store({name: _contents(name, size)})


def _get(cluster: Api, name: str, size: int) -> None:
    expected, found = blake3(), blake3()
    for piece in _contents(name, size):
        expected.update(piece)
    with cluster.http.stream("GET", f"/api/v1/secrets/{name}") as response:
        for piece in response.iter_raw():
            found.update(piece)
    if found.digest() != expected.digest():
        raise RuntimeError(f"{name} came back changed")


def _heal_seconds(cluster: Api) -> float:
    job = cluster.drill("wipe", "node-2")
    if job["state"] != "succeeded":
        raise RuntimeError(job["error"])
    return float(job["report"]["heal_seconds"])


def _peak_memory(cluster: Up) -> Iterator[Figure]:
    def peak_mb(name: str) -> float:
        status = Path(f"/proc/{cluster.pid(name)}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6

    yield Figure("peak memory, largest node", max(map(peak_mb, NODES)), "MB", MEMORY_MB_MAX)
    for name in ("coordinator", "gateway"):
        yield Figure(f"peak memory, {name}", peak_mb(name), "MB", MEMORY_MB_MAX)


def _in_parallel(work: Callable[[str], object], names: Iterable[str], threads: int) -> float:
    with ThreadPoolExecutor(threads) as pool:
        return _timed(lambda: list(pool.map(work, names)))


def _timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
