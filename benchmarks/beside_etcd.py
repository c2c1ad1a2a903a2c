"""Small secrets, beside the plaintext store that holds Kubernetes's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Comparison, in_turns
from benchmarks.peers.etcd import etcd
from benchmarks.peers.wrk import Wrk
from tests.support.processes import Up

_ROUNDS, _SECONDS = 5, 4


def small_requests(root: Path) -> Iterator[Comparison]:
    """Puts and gets of 1 KiB, from wrk, beside five members of etcd"""
    with etcd(root.with_name("etcd")) as leader, Up(root) as cluster:
        stores = Wrk("reknit", cluster.address, cluster.token), Wrk("etcd", leader)
        for store in stores:
            store.run("put", 64, _SECONDS)
        for work, required in (("put", 0.5), ("get", 0.35)):
            ours, theirs = in_turns(_ROUNDS, *(partial(_per_s, store, work) for store in stores))
            yield Comparison(f"{work} 1 KiB, 64 connections", ours, theirs, "/s", "etcd", required)
        for work in ("put", "get"):
            ours, theirs = in_turns(_ROUNDS, *(partial(_median, store, work) for store in stores))
            yield Comparison(f"{work} 1 KiB, one connection", ours, theirs, "ms", "etcd", 3)


def _per_s(store: Wrk, work: str) -> float:
    return store.run(work, 64, _SECONDS).per_s


def _median(store: Wrk, work: str) -> float:
    return store.run(work, 1, _SECONDS // 2).median_ms
