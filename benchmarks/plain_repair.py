"""A repair with no secrecy, to set ours beside. It exists only here.

The target takes `need` whole shares from the real nodes, over TLS, and so could read the secret.
It works out its own, checksums it and syncs it. Nothing is checked against the other shares.
"""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import aclosing
from functools import partial
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.figure import Comparison, in_turns
from benchmarks.measuring import put, repair_seconds
from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit._core.read.fetch import Fetch
from reknit._settings import read_client_env
from reknit_cli.local.service_process import reuse_large_buffers
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.limits import MIB, SEGMENTS_AT_ONCE
from reknit_cluster.model.identity import Role
from reknit_cluster.model.labels import Extent
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.runtime import Runtime
from reknit_coding.algebra import kernel, linear
from reknit_node.store.share_format import ShareFormat
from tests.support.clusters.processes import Up

_NAME, _TARGET = "large", 2


def secure_beside_plain(root: Path) -> Iterator[Comparison]:
    """A lost share of 256 MiB, from the start of its repair to the end"""
    reuse_large_buffers()
    with Up(root) as cluster, asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        put(cluster, _NAME, 256 * MIB)
        rebuilt = root.with_name("rebuilt")
        seconds = in_turns(
            3, partial(repair_seconds, cluster), lambda: runner.run(_repair(cluster, rebuilt))
        )
        (real,) = cluster.data(f"node-{_TARGET}").glob("store/shares/*/*")
        if real.read_bytes() != rebuilt.read_bytes():
            raise RuntimeError("the plain repair gave another share")
        yield Comparison("secure repair, with its checks", *seconds, "s", "plain repair", 2.5)


async def _repair(up: Up, path: Path) -> float:
    credentials = Credentials(up.root / "gateway" / "credentials", Role.CLIENT)
    coordinator = read_client_env(up.root / "client.env")["REKNIT_COORDINATOR"]
    async with aclosing(GrpcNetwork(credentials)) as network:
        cluster, began = Cluster(credentials, coordinator, network, Runtime()), time.perf_counter()
        location = await ClusterClient(cluster).locate(up.token, _NAME)
        extent = Extent.from_wire(location.extent, cluster.manifest)
        scheme, nodes = extent.label.scheme, cluster.manifest.nodes_of(extent.label.group)
        others = [reader for reader in location.readers if reader.slot != _TARGET]
        helpers = {nodes[reader.slot - 1]: reader.address for reader in others[: scheme.need]}
        matrix = linear.solve(
            np.vstack([scheme.rows(h.slot) for h in helpers]), scheme.rows(_TARGET)
        )
        share, numbers = ShareFormat(extent.label, _TARGET), iter(range(extent.blocks))

        def write(number: int, blocks: list[bytes]) -> None:
            (block,) = kernel.multiply(matrix, blocks, extent.width_of(number), [scheme.alpha])
            os.pwritev(
                file.fileno(), share.framed(number, block), share.span(extent.width, number)[0]
            )

        async def work() -> None:
            for number in numbers:
                fetch = Fetch(cluster, up.token, extent, helpers, number)
                blocks = [b.data for b in await asyncio.gather(*map(fetch.begin, helpers))]
                await cluster.runtime.offload(partial(write, number, blocks))

        with path.open("wb") as file:
            await asyncio.gather(*(work() for _ in range(SEGMENTS_AT_ONCE)))
            os.fsync(file.fileno())
        return time.perf_counter() - began
