"""Each family that fits five nodes: its speed, and its repair over a slow link."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Figure, in_turns
from benchmarks.measuring import timed
from reknit_cluster.limits import MIB
from tests.support.clusters.processes import NODES, Hosts, Up

_SPECS = (
    "shamir:n=5,need=3",
    "ramp:n=5,need=3,hide=1",
    "msr:n=5,need=3,hide=1,helpers=4,readers=5",
    "trace:n=5,need=3",
    "mbr:n=5,need=3,hide=1,helpers=4",
    "mbcr:n=5,need=3,hide=1,helpers=3,together=2",
    "mscr:n=5,need=3,hide=1,watched=1,together=2",
)
_PROFILES = {spec.partition(":")[0]: spec for spec in _SPECS}
_OPTIONS = [f"--profile={name}={spec}" for name, spec in _PROFILES.items()]
_LINK_BYTES_PER_S = 5_000_000


def speeds(root: Path) -> Iterator[Figure]:
    """A value of 32 MiB under each scheme, through the gateway"""
    values = {"value": os.urandom(32 * MIB)}
    with Up(root, *_OPTIONS) as cluster:
        for name in _PROFILES:
            put = partial(cluster.store, values, params={"profile": name})
            get = partial(cluster.assert_holds, values)
            seconds = in_turns(3, partial(timed, put), partial(timed, get))
            for what, taken in zip(("put", "get"), seconds, strict=True):
                yield Figure(f"{what}, {name}", 32 * MIB / taken / 1e6, "MB/s")


def repairs_over_a_slow_link(root: Path) -> Iterator[Figure]:
    """One node's share of a value of 16 MiB, when each node takes in at most 5 MB/s"""
    with Hosts(root, *_OPTIONS, counted=True) as cluster:

        def limit(bytes_per_s: int) -> None:
            for node in NODES:
                cluster.proxies[node].bytes_per_s = bytes_per_s

        for name in _PROFILES:
            values = cluster.store({name: os.urandom(16 * MIB)}, params={"profile": name})
            cluster.wipe("node-2")
            cluster.wait_down("node-2")
            limit(_LINK_BYTES_PER_S)
            cluster.restore()
            limit(0)
            job = cluster.finished(cluster.http.get("/api/v1/jobs").json()["jobs"][0]["id"])
            cluster.assert_holds(values)
            cluster.delete(name, params={"destroy": "true"})
            yield Figure(f"repair, {name}", job["seconds"], "s")
            yield Figure(f"sent, per byte of secret, {name}", job["wire_bytes"] / (16 * MIB), "B")
