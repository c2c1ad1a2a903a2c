"""What operators' grants and pinned certificates cost a small get."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Comparison, in_turns
from benchmarks.peers.wrk import Wrk
from tests.support.clusters.processes import Up

_ROUNDS, _NAMES = 40, 1000  # Many short rounds: the difference is smaller than the noise in one.
_PEER = "one admin"


def small_gets(root: Path) -> Iterator[Comparison]:
    """Gets of 1 KiB from a governed cluster, beside one with a single admin"""
    governed = Up(root, "--operators", "3", "--threshold", "2")
    with governed, Up(root.with_name("single")) as single:
        stores = [Wrk("reknit", each.address, each.token) for each in (governed, single)]
        for store in stores:
            store.fill(_NAMES)
        for connections in (64, 1):
            ours, theirs = in_turns(_ROUNDS, *(partial(ms_each, s, connections) for s in stores))
            what = f"time for a get of 1 KiB, {connections} at once"
            yield Comparison(what, ours, theirs, "ms", _PEER, 1.05)


def ms_each(store: Wrk, connections: int) -> float:
    return 1000 / store.get(_NAMES, connections, 1).per_s
