"""Small secrets, beside the plaintext store that holds Kubernetes's."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from benchmarks.figure import Comparison, in_turns
from benchmarks.peers.etcd import etcd
from benchmarks.peers.wrk import Outcome, Wrk
from reknit_cluster.limits import SHIPPED
from tests.support.clusters.processes import Up

_Load: TypeAlias = Callable[[int, int], Outcome]
_ROUNDS, _SECONDS = 5, 4
# The gateway has a hint for each of the few, and no other.
_FEW, _MANY = 1000, SHIPPED.hints_max + 1000


def small_requests(root: Path) -> Iterator[Comparison]:
    """Puts and gets of 1 KiB, from wrk, beside five members of etcd"""
    with etcd(root.with_name("etcd")) as leader, Up(root) as cluster:
        stores = Wrk("reknit", cluster.address, cluster.token), Wrk("etcd", leader)
        for store in stores:
            store.fill(_MANY)
        yield from _compare("put 1 KiB", [store.put for store in stores], 0.5, 3)
        for what, names, targets in (("no hint", _MANY, ()), ("hinted", _FEW, (0.35, 3))):
            gets = [partial(store.get, names) for store in stores]
            yield from _compare(f"get 1 KiB, {what}", gets, *targets)


def _compare(
    what: str, loads: Sequence[_Load], rate: float | None = None, latency: float | None = None
) -> Iterator[Comparison]:
    ours, theirs = in_turns(_ROUNDS, *(partial(_per_s, load) for load in loads))
    yield Comparison(f"{what}, 64 connections", ours, theirs, "/s", "etcd", rate)
    ours, theirs = in_turns(_ROUNDS, *(partial(_median, load) for load in loads))
    yield Comparison(f"{what}, one connection", ours, theirs, "ms", "etcd", latency)


def _per_s(load: _Load) -> float:
    return load(64, _SECONDS).per_s


def _median(load: _Load) -> float:
    return load(1, _SECONDS // 2).median_ms
