"""How a real 3-of-5 cluster behaves under faults and overload."""

import asyncio
import os
import shutil
import signal
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx

from benchmarks.figure import Comparison, Figure, Result
from benchmarks.measuring import peak_memory, put, timed, wait_until_idle
from reknit import Client
from reknit_cluster.limits import KIB, MIB
from tests.support.clusters.processes import NODES, REKNIT, Up
from tests.support.paging import page_through_while_writing
from tests.support.waiting import wait_for


def outages(root: Path) -> Iterator[Figure]:
    """The slowest of the puts and gets that follow each fault, retries included"""

    def put_and_get() -> None:
        def succeeds() -> bool:
            with suppress(httpx.TransportError):
                return cluster.put("key", b"value").is_success and cluster.get("key").is_success
            return False

        wait_for(succeeds)

    with Up(root) as cluster:
        for what, victims, fault in (
            ("a node is killed", NODES[:1], signal.SIGKILL),
            ("a node freezes", NODES[:1], signal.SIGSTOP),
            ("the coordinator is killed", ["coordinator"], signal.SIGKILL),
            ("every process is killed", ["coordinator", "gateway", *NODES], signal.SIGKILL),
        ):
            cluster.wait_healthy()
            pids = [cluster.pid(name) for name in victims]
            for pid in pids:
                os.kill(pid, fault)
            yield Figure(what, max(timed(put_and_get) for _ in range(20)), "s")
            if fault == signal.SIGSTOP:
                os.kill(pids[0], signal.SIGCONT)


def reads_under_faults(root: Path) -> Iterator[Result]:
    """One client reads small secrets: idle, while 256 MiB are rebuilt, and with a node frozen"""

    def read_while(is_going_on: Callable[[], bool]) -> list[float]:
        times = []
        while is_going_on():
            name = f"small/{len(times) % len(values)}"
            times.append(1000 * timed(partial(cluster.assert_holds, {name: values[name]})))
        return times

    def read_for(seconds: float) -> list[float]:
        end = time.monotonic() + seconds
        return read_while(lambda: time.monotonic() < end)

    def p99(times: list[float]) -> float:
        return statistics.quantiles(times, n=100)[-1]

    with Up(root) as cluster, ThreadPoolExecutor(1) as thread:
        values = cluster.store({f"small/{number}": os.urandom(KIB) for number in range(50)})
        put(cluster, "large", 256 * MIB)
        idle, drill = read_for(10), thread.submit(cluster.drill, "wipe", "node-2")
        busy = read_while(lambda: not drill.done())
        medians = statistics.median(busy), statistics.median(idle)
        yield Comparison("median get during a repair", *medians, "ms", "idle")
        yield Comparison("p99 get during a repair", p99(busy), p99(idle), "ms", "idle", 3)
        yield Figure("healed while being read", drill.result()["report"]["heal_seconds"], "s")
        wait_until_idle(cluster)
        os.kill(cluster.pid("node-1"), signal.SIGSTOP)
        yield Figure("slowest get, as a node freezes", max(read_for(5)), "ms")
        yield Comparison("p99 get after that", p99(read_for(5)), p99(idle), "ms", "idle")


def overload(root: Path) -> Iterator[Figure]:
    """1,000 clients at once, each with a put of 2 MiB"""

    async def one(number: int) -> str:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(
            f"PUT /api/v1/secrets/{number} HTTP/1.1\r\nContent-Length: {len(value)}\r\n"
            f"Authorization: Bearer {cluster.token}\r\n\r\n".encode()
        )
        writer.write(value)
        status = (await reader.readline()).split()[1].decode()
        writer.transport.abort()
        return status

    async def crowd() -> list[str]:
        return await asyncio.gather(*map(one, range(1000)))

    with Up(root) as cluster:
        value, port = os.urandom(2 * MIB), httpx.URL(cluster.address).port
        statuses = Counter(asyncio.run(crowd()))
        yield Figure("stored", statuses.pop("201", 0), "puts")
        yield Figure("refused with 503", statuses.pop("503", 0), "puts")
        yield Figure("any other answer", statuses.total(), "puts", limit=0)
        yield from peak_memory(cluster)


def paging_and_rebuilding(root: Path) -> Iterator[Figure]:
    """50,000 names are paged through under writes, then rebuilt from the nodes, then recovered"""

    def listing() -> list[object]:
        with Client(cluster.address, cluster.token) as client:
            return list(client.secrets())

    with Up(root) as cluster:
        writes = page_through_while_writing(cluster, 50_000, page=100)
        yield Figure("writes while each name came once", writes, "writes")
        before = listing()
    shutil.rmtree(cluster.data("coordinator"))
    with Up(root) as cluster:
        cluster.wait_healthy()
        (job,) = [
            j for j in cluster.http.get("/api/v1/jobs").json()["jobs"] if j["kind"] == "rebuild"
        ]
        yield Figure("catalog rebuilt", job["seconds"], "s")
        yield Figure("names that differ", len(set(before) ^ set(listing())), "names", limit=0)
    command = [REKNIT, "recover", "--out", root / "out", *map(cluster.data, NODES[:3])]
    seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    yield Figure("recovered from three folders", seconds, "s")
