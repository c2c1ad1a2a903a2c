"""How a cluster behaves with many secrets, and with two coordinators."""

import os
import secrets
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.figure import Figure
from benchmarks.filling import fill, name_of, value_of
from benchmarks.measuring import peak_memory, timed, wait_until_idle
from reknit import Client
from reknit_cluster.limits import RECOUNT_S
from tests.support.clusters.postgres import Postgres
from tests.support.clusters.processes import Up
from tests.support.load import Load

_ROUNDS = 300


def failover(root: Path) -> Iterator[Figure]:
    """The slowest put and get through either of two gateways, and the wait for a delete"""
    with (
        Postgres() as postgres,
        Up(root, "--catalog", postgres.new_database(), "--coordinators=2", "--gateways=2") as up,
        Client(up.address, up.token, retry_s=60) as client,
    ):
        host, _, port = up.address.rpartition(":")

        def measure(what: str, fault: Callable[[ExitStack, str], object]) -> Iterator[Figure]:
            up.wait_healthy()
            client.put("doomed", b"value")
            time.sleep(5)  # For a coordinator that is still starting.
            load = Load(what, up.token, up.address, f"{host}:{int(port) + 1}")
            with load, ExitStack() as during:
                fault(during, up.status()["scheduler"])
                seconds = timed(partial(client.delete, "doomed"))
                load.wait_for_more(10)
            up.assert_holds(load.values)
            yield Figure(f"{what}: put and get", load.longest_wait_s, "s", 10)
            yield Figure(f"{what}: delete", seconds, "s", 10)

        def freeze(during: ExitStack, name: str) -> None:
            os.kill(pid := up.pid(name), signal.SIGSTOP)
            during.callback(os.kill, pid, signal.SIGCONT)

        yield from measure(
            "scheduler killed", lambda stack, n: stack.enter_context(up.kept_down(n))
        )
        yield from measure("scheduler frozen", freeze)
        yield from measure("PostgreSQL restarted", lambda *_: (postgres.stop(), postgres.start()))


def many_secrets(root: Path) -> Iterator[Figure]:
    """Two clusters, with 100,000 secrets (or REKNIT_BENCH_SECRETS) and ten times as many"""
    fewer = int(os.environ.get("REKNIT_BENCH_SECRETS", 100_000))
    with ExitStack() as stack:
        clusters = {count: _filled(root, count) for count in (fewer, 10 * fewer)}
        for count, cluster in clusters.items():
            yield Figure(f"start, {count:,}", timed(partial(stack.enter_context, cluster)), "s")
            time.sleep(RECOUNT_S)  # A start is followed by two inventories of every share.
            each = 1e6 * wait_until_idle(cluster) / count
            yield Figure(f"processor time after a start, per secret, {count:,}", each, "us")
        for request in (_get, _put, _list):
            rounds = [
                [timed(partial(request, cluster, count)) for count, cluster in clusters.items()]
                for _ in range(_ROUNDS)
            ]
            medians = [1000 * statistics.median(times) for times in zip(*rounds, strict=True)]
            yield from _compared(f"median {request.__name__[1:]}", clusters, medians, "ms", 1.5)
        healing = []
        for count, cluster in clusters.items():
            seconds, slowest_put_s = _heal(cluster, count)
            healing.append(1e6 * seconds / count)
            yield Figure(f"slowest put while a node heals, {count:,}", slowest_put_s, "s")
        yield from _compared("healing, per secret", clusters, healing, "us", 1.5)
        for count, cluster in clusters.items():
            for peak in peak_memory(cluster):
                yield Figure(f"{peak.what}, {count:,}", peak.value, peak.unit, peak.limit)
            for name in ("node-1", "coordinator"):
                size = sum(path.stat().st_size for path in cluster.data(name).rglob("*.db"))
                yield Figure(f"disk per secret, {name}, {count:,}", size / count, "B")


def _filled(root: Path, count: int) -> Up:
    folder = root.with_name(f"cluster-{count}")
    with Up(folder):
        pass
    fill(folder, count)
    return Up(folder)


def _get(cluster: Up, count: int) -> None:
    name = name_of(secrets.randbelow(count))
    cluster.assert_holds({name: value_of(name)})


def _put(cluster: Up, count: int) -> None:
    name = name_of(count + secrets.randbelow(count))
    cluster.store({name: value_of(name)})


def _list(cluster: Up, count: int) -> None:
    after = name_of(secrets.randbelow(count))
    cluster.http.get("/api/v1/secrets", params={"after": after, "limit": 100}).raise_for_status()


def _heal(cluster: Up, count: int) -> tuple[float, float]:
    """Wipe a node. Returns the time until it has healed, and the longest wait for a put."""
    cluster.wipe("node-2")
    began, slowest_s = time.monotonic(), 0.0
    cluster.wait_down("node-2")
    with Client(cluster.address, cluster.token, retry_s=600) as client:
        while cluster.status()["health"] != "healthy":
            slowest_s = max(slowest_s, timed(partial(client.put, name_of(2 * count), b"value")))
            time.sleep(1)
    return time.monotonic() - began, slowest_s


def _compared(
    what: str, clusters: dict[int, Up], values: list[float], unit: str, ratio_max: float
) -> Iterator[Figure]:
    for count, value in zip(clusters, values, strict=True):
        yield Figure(f"{what}, {count:,}", value, unit)
    yield Figure(f"{what}, ratio", values[1] / values[0], "times", ratio_max)
