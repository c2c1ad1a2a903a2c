"""Keeps child processes running: starts them, starts them again when they die, and stops them."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from reknit_cli.local.service_process import SUPERVISOR_PIPE
from reknit_cluster.disk.files import make_folder, private_opener, write_file
from reknit_cluster.errors import ReknitError
from reknit_cluster.telemetry.logs import LEVEL

_POLL_S = 0.05
# The shortest and the longest pause before a restart. The pause doubles while a service keeps
# failing as it starts.
_PAUSE_S = (0.25, 5.0)
# The exit status of a service that reported an error. A signal or a drill gives another status.
_FAILED_TO_START = 1
_STOP_S = 4.0


@dataclass
class Command:
    """How to start one service."""

    arguments: Sequence[str]
    """The arguments to the `reknit` command."""
    environment: Mapping[str, str]
    stops_before_nodes: bool
    """Whether the service is stopped before the nodes are. It is False for a node."""


@dataclass
class Child:
    """One supervised service: its process, if one is running, and the state of its restarts."""

    name: str
    folder: Path
    command: Command
    process: subprocess.Popen[bytes] | None = None
    start_at: float | None = 0.0
    """When to start the process, by the monotonic clock. None means never."""
    pause_s: float = 0.0
    failure: str = ""
    """Why the process last ended, or "" if it has never ended."""


class Supervisor:
    """Runs a set of services, from a thread of its own, for the length of a `with` block."""

    def __init__(
        self,
        root: Path,
        commands: Callable[[], Mapping[str, Command]],
        *,
        restart: bool,
        before_restart: Callable[[], None],
        report: Callable[[str], object],
    ) -> None:
        """`commands` is polled, and returns the services that should be running."""
        self.children = {name: Child(name, root / name, c) for name, c in commands().items()}
        self._root, self._commands = root, commands
        self._restart, self._before_restart, self._report = restart, before_restart, report
        self._stopping = threading.Event()
        self._watcher = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._pipe = os.pipe()
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._watcher.join()
        for early in (True, False):
            _stop([c for c in self.children.values() if c.command.stops_before_nodes == early])
        for end in self._pipe:
            os.close(end)

    def _watch(self) -> None:
        while not self._stopping.wait(_POLL_S):
            # Ignore errors, since the cluster's folder may be half changed. The next poll retries.
            with suppress(OSError, ReknitError):
                self._reconcile(self._commands())
            for child in self.children.values():
                try:
                    self._check_child(child)
                except (OSError, ReknitError) as error:
                    child.failure = f"{child.name} cannot be started: {error}"
                    child.start_at = time.monotonic() + _PAUSE_S[1] if self._restart else None
                    self._report(child.failure)

    def _reconcile(self, commands: Mapping[str, Command]) -> None:
        """Stop the children that are no longer in `commands`, and add the new ones."""
        for child in (child for child in self.children.values() if child.name not in commands):
            _stop([child])
            self._report(f"{child.name} is retired, and was stopped")
        self.children = {
            name: self.children.get(name) or Child(name, self._root / name, command)
            for name, command in commands.items()
        }

    def _check_child(self, child: Child) -> None:
        """Notice if a child's process has ended, and start the child when its pause is over."""
        if child.process and (status := child.process.poll()) is not None:
            child.process = None
            shortest_s, longest_s = _PAUSE_S
            doubled_s = 2 * child.pause_s if status == _FAILED_TO_START else 0
            child.pause_s = min(longest_s, max(shortest_s, doubled_s))
            child.start_at = time.monotonic() + child.pause_s if self._restart else None
            child.failure = f"{child.name} {_exit_reason(status, child.folder / 'log')}"
            (child.folder / "pid").unlink(missing_ok=True)
            self._report(child.failure + ("; restarting it" if self._restart else ""))
        if not child.process and child.start_at is not None and child.start_at <= time.monotonic():
            if child.failure:
                self._before_restart()
            self._start(child)

    def _start(self, child: Child) -> None:
        make_folder(child.folder)
        with open(child.folder / "log", "ab", opener=private_opener) as log:
            child.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "reknit_cli", *child.command.arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # No service may inherit REKNIT_TOKEN: whoever took over the service could then read
                # secrets.
                env={
                    key: value
                    for key, value in os.environ.items()
                    if key == LEVEL or not key.startswith("REKNIT_")
                }
                | {**child.command.environment, SUPERVISOR_PIPE: str(self._pipe[0])},
                pass_fds=[self._pipe[0]],
                # Ctrl-C then reaches only the supervisor, which stops the services in order.
                start_new_session=True,
            )
        write_file(child.folder / "pid", f"{child.process.pid}\n".encode())


def _stop(children: Sequence[Child]) -> None:
    """Terminate the children's processes, kill any that linger, and remove their pid files."""
    processes = [child.process for child in children if child.process]
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)  # A frozen process would not act on SIGTERM.
    deadline = time.monotonic() + _STOP_S
    for process in processes:
        try:
            process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
    for child in children:
        (child.folder / "pid").unlink(missing_ok=True)


def _exit_reason(status: int, log: Path) -> str:
    """Say why a process ended, from its exit status and the last lines of its log."""
    if status < 0:
        return f"was ended by signal {-status}"
    if status == _FAILED_TO_START and log.exists():
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - 2000))
            lines = file.read().decode(errors="replace").splitlines()
        for line in reversed(lines[-2:]):  # The log ends with the error, and perhaps a hint.
            if line.startswith("error: "):
                return f"stopped: {line.removeprefix('error: ')}"
        return f"failed: see {log}"
    return f"exited with status {status}"
