"""The setup of every service's process: logging, resource limits, and a clean stop."""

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

SUPERVISOR_PIPE = "REKNIT_SUPERVISOR_FD"
"""The environment variable with the descriptor of a pipe that closes if the supervisor dies."""


def run_service(serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run until SIGINT or SIGTERM.

    gRPC reads its environment variables on import, so `serve` must be the first to import gRPC.
    """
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
    """Have glibc's allocator keep freed memory, and share one arena among threads.

    By default it returns each freed segment to the system and then faults the pages in again, which
    slows a large put badly.
    """
    if platform.libc_ver()[0] == "glibc":
        # mallopt's parameter numbers, from malloc.h.
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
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

    def orphaned(pipe: int) -> None:
        loop.remove_reader(pipe)
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop)
    with suppress(KeyError, ValueError, OSError):
        pipe = int(os.environ[SUPERVISOR_PIPE])
        if stat.S_ISFIFO(os.fstat(pipe).st_mode):
            loop.add_reader(pipe, orphaned, pipe)
    with suppress(asyncio.CancelledError):
        await serving
