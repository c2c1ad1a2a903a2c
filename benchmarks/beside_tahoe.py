"""Large values and healing, beside Tahoe-LAFS, which also keeps 3-of-5 shares on five servers."""

import filecmp
import os
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.figure import Comparison, in_turns
from benchmarks.measuring import heal_seconds, in_parallel, timed
from benchmarks.peers.programs import program
from benchmarks.peers.tahoe import Tahoe, tahoe
from benchmarks.peers.wrk import Wrk
from reknit_cluster.limits import KIB, MIB
from tests.support.clusters.processes import Up

_ROUNDS = 3
_LARGE_BYTES = 256 * MIB
_RAMP = "ramp:n=5,need=3,hide=1"
_OUR_SECRETS, _THEIR_SECRETS = 30_000, 100
_PEER = "Tahoe-LAFS"


def large_values(root: Path) -> Iterator[Comparison]:
    """A value of 256 MiB, sent and fetched by curl; then a node that held it is wiped"""
    source, copy = root.with_name("source"), root.with_name("copy")
    source.write_bytes(os.urandom(_LARGE_BYTES))
    with tahoe(root.with_name("tahoe")) as grid, Up(root, f"--profile=ramp={_RAMP}") as cluster:
        ours = partial(_curl, "--header", f"Authorization: Bearer {cluster.token}")
        url, capabilities = f"{cluster.address}/api/v1/secrets/large", list[str]()

        def our_put(profile: str) -> float:
            cluster.delete("large", params={"destroy": "true"})
            return _mb_per_s(partial(ours, "--upload-file", source, f"{url}?profile={profile}"))

        def their_put() -> float:
            with source.open("r+b") as file:  # Or Tahoe would see that it has the value already.
                file.write(os.urandom(16))
            return _mb_per_s(
                lambda: capabilities.append(_curl("-T", source, f"{grid.address}/uri"))
            )

        theirs, ramp, plain = in_turns(
            _ROUNDS, their_put, partial(our_put, "ramp"), partial(our_put, "default")
        )
        yield Comparison("put 256 MiB", plain, theirs, "MB/s", _PEER, 1)
        yield Comparison("put 256 MiB, ramp", ramp, theirs, "MB/s", _PEER, 2)

        gets = partial(ours, url), partial(_curl, f"{grid.address}/uri/{capabilities[-1]}")
        for get in gets:
            get("--output", copy)
            if not filecmp.cmp(source, copy, shallow=False):
                raise RuntimeError("the value came back changed")
        unsaved = (partial(_mb_per_s, partial(get, "--output", os.devnull)) for get in gets)
        yield Comparison("get 256 MiB", *in_turns(_ROUNDS, *unsaved), "MB/s", _PEER, 5)

        seconds = in_turns(
            _ROUNDS, partial(heal_seconds, cluster), partial(_heal, grid, capabilities[-1:])
        )
        healed, theirs = (_LARGE_BYTES / taken / 1e6 for taken in seconds)
        yield Comparison("heal a node, large values", healed, theirs, "MB/s", _PEER, 2)


def small_secrets_healed(root: Path) -> Iterator[Comparison]:
    """A node is wiped: ours with about 30,000 secrets of 1 KiB, and Tahoe's with 100"""
    with tahoe(root.with_name("tahoe")) as grid, Up(root) as cluster:
        capabilities = [grid.put(os.urandom(KIB)) for _ in range(_THEIR_SECRETS)]
        load = Wrk("reknit", cluster.address, cluster.token)
        while (count := min(node["shares"] for node in cluster.status()["nodes"])) < _OUR_SECRETS:
            load.put(64, 2)
        ours, theirs = in_turns(
            _ROUNDS, partial(heal_seconds, cluster), partial(_heal, grid, capabilities)
        )
        rates = count / ours, _THEIR_SECRETS / theirs
        yield Comparison("heal a node, 1 KiB secrets", *rates, "/s", _PEER, 300)


def _heal(grid: Tahoe, capabilities: list[str]) -> float:
    """Tahoe is told what to repair, and restarts nothing. Our time includes both."""
    grid.lose_last_shares()
    return in_parallel(grid.repair, capabilities, threads=8)


def _mb_per_s(work: Callable[[], object]) -> float:
    return _LARGE_BYTES / timed(work) / 1e6


def _curl(*arguments: str | Path) -> str:
    command = [program("curl", "install Debian's curl"), "--silent", "--fail", "--noproxy", "*"]
    command += map(str, arguments)
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout
