"""What the benchmarks do to a cluster, and how they time it. Peak memory needs Linux."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from blake3 import blake3

from benchmarks.figure import Figure
from reknit_cluster.limits import MIB
from tests.support.clusters.processes import NODES, Api, Up

MEMORY_MB_MAX = 300


def _contents(name: str, size: int) -> Iterator[bytes]:
    stream = blake3(name.encode())
    return (stream.digest(MIB, seek=offset) for offset in range(0, size, MIB))


def put(cluster: Api, name: str, size: int) -> None:
    cluster.store({name: _contents(name, size)})


def get(cluster: Api, name: str, size: int) -> None:
    expected, found = blake3(), blake3()
    for piece in _contents(name, size):
        expected.update(piece)
    with cluster.http.stream("GET", f"/api/v1/secrets/{name}") as response:
        for piece in response.iter_raw():
            found.update(piece)
    if found.digest() != expected.digest():
        raise RuntimeError(f"{name} came back changed")


def heal_seconds(cluster: Up) -> float:
    """From the fault, through the node's restart, to a healthy cluster."""
    return float(_wiped(cluster)["report"]["heal_seconds"])


def repair_seconds(cluster: Up) -> float:
    """From the node's return to the last share's check."""
    times = {event["kind"]: float(event["seconds"]) for event in _wiped(cluster)["events"]}
    return times["rebuilt"] - times["up"]


def wait_until_idle(cluster: Up) -> float:
    """Return the seconds of processor time that its services have used by then."""
    before = -1.0
    while (now := float(sum(sum(c.cpu_times()[:2]) for c in cluster.children()))) - before > 0.5:
        before = now
        time.sleep(2)
    return now


def _wiped(cluster: Up) -> Any:
    job = cluster.drill("wipe", "node-2")
    if job["state"] != "succeeded":
        raise RuntimeError(job["error"])
    wait_until_idle(cluster)  # The node goes through its old store, which must slow no other turn.
    return job


def peak_memory(cluster: Up) -> Iterator[Figure]:
    def peak_mb(name: str) -> float:
        status = Path(f"/proc/{cluster.pid(name)}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6

    yield Figure("peak memory, largest node", max(map(peak_mb, NODES)), "MB", MEMORY_MB_MAX)
    for name in ("coordinator", "gateway"):
        yield Figure(f"peak memory, {name}", peak_mb(name), "MB", MEMORY_MB_MAX)


def in_parallel(work: Callable[[str], object], names: Iterable[str], threads: int) -> float:
    with ThreadPoolExecutor(threads) as pool:
        return timed(lambda: list(pool.map(work, names)))


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
