"""Finds a peer's program, and keeps its processes for the length of a block."""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.figure import MissingPeer
from reknit_cli.local.local_cluster import free_port


def program(name: str, source: str) -> str:
    if not (path := shutil.which(name)):
        raise MissingPeer(f"{Path(name).name} is missing: {source}")
    return path


def free_ports(count: int) -> list[int]:
    ports: list[int] = []
    while len(ports) < count:
        ports.append(free_port(*ports))
    return ports


@contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[None]:
    """It gets a session of its own, as our services do: Linux shares the cores out by session."""
    with (
        log.open("ab") as file,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=file, stderr=file, start_new_session=True
        ) as process,
    ):
        try:
            yield
        finally:
            process.kill()
