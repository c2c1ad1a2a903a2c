"""What every service's process does around its work: logging, privacy, and stopping cleanly."""

import asyncio
import ctypes
import os
import platform
import resource
import signal
import stat
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from reknit_cluster.limits import MIB
from reknit_cluster.rpc.grpc_options import ONLY_TLS_1_3
from reknit_cluster.telemetry.logs import start_logging

LIFELINE = "REKNIT_SUPERVISOR_FD"
"""Names a pipe that closes when the supervisor dies, however it dies."""


def run_service(serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run until SIGINT or SIGTERM. `serve` may import gRPC, which reads its settings then."""
    os.environ.update(ONLY_TLS_1_3)
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    os.umask(0o077)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold secrets or shares.
    with suppress(ValueError, OSError):
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    reuse_large_buffers()
    start_logging()
    uvloop.run(_until_stopped(serve))


def reuse_large_buffers() -> None:
    """By default glibc returns each freed segment to the system, and then faults it in again.

    That slows a large put badly. One arena also lets threads reuse each other's buffers.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8  # From malloc.h.
        for setting, value in {
            trim_threshold: 64 * MIB,
            mmap_threshold: 16 * MIB,
            arena_max: 1,
        }.items():
            ctypes.CDLL(None).mallopt(setting, value)


async def _until_stopped(serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
    loop, serving = asyncio.get_running_loop(), asyncio.create_task(serve())

    def stop() -> None:
        if not serving.cancelling():
            serving.cancel()

    def orphaned(lifeline: int) -> None:
        loop.remove_reader(lifeline)
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop)
    with suppress(KeyError, ValueError, OSError):
        lifeline = int(os.environ[LIFELINE])
        if stat.S_ISFIFO(os.fstat(lifeline).st_mode):
            loop.add_reader(lifeline, orphaned, lifeline)
    with suppress(asyncio.CancelledError):
        await serving
