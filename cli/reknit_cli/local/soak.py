"""`reknit drill --soak`: injects random faults while writers check every answer that they get."""

import os
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from reknit import Client
from reknit_cli.failures import retry
from reknit_cluster import limits
from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    DiskFull,
    NotFound,
    PreconditionFailed,
    Unavailable,
)
from reknit_cluster.model.names import SOAKS

PREFIX = SOAKS
FAULTS = ("kill", "wipe", "corrupt")
_WRITERS, _NAMES_EACH = 3, 4
_SIZES = (0, 32, 32, 32, 4 * limits.KIB, 100 * limits.KIB, limits.MIB + 1)
_NO_ANSWER = (Unavailable, DiskFull)


@dataclass
class TrackedName:
    """A secret's name, and the values that a read of it may return. None stands for no value.

    Only one writer uses each name, so that writer knows every change to it.
    """

    text: str
    possible: set[bytes | None] = field(default_factory=lambda: {None})
    unanswered: set[bytes | None] = field(default_factory=set)
    """The values of the puts and deletes that got no answer, which may take effect at any time."""
    version: int = 0

    def allows(self, value: bytes | None) -> bool:
        return value in self.possible or value in self.unanswered


class Writer:
    """One thread's random puts, gets and deletes, with every inconsistency that it has seen."""

    def __init__(self, client: Client, prefix: str, sizes: tuple[int, ...] = _SIZES) -> None:
        self.names = [TrackedName(f"{prefix}{number}") for number in range(_NAMES_EACH)]
        self.counts, self.violations = Counter[str](), list[str]()
        self._client, self._sizes = client, sizes

    def run(self, stop: threading.Event) -> None:
        while not stop.wait(limits.RETRY_PAUSE_S / 2):
            action = secrets.choice([self.put, self.put, self.get, self.get, self.get, self.remove])
            try:
                action(secrets.choice(self.names))
                self.counts["answered"] += 1
            except _NO_ANSWER:
                self.counts["unanswered"] += 1

    def put(self, name: TrackedName) -> None:
        value = os.urandom(secrets.choice(self._sizes))
        is_sure = name.version and name.possible != {None} and not name.unanswered
        try:
            stored = self._client.put(
                name.text, value, if_version=name.version if is_sure else None
            )
        except PreconditionFailed:
            self.violations.append(f"{name.text} is not at version {name.version} any more")
            name.version = 0
        except _NO_ANSWER:
            name.unanswered.add(value)
            raise
        else:
            if stored.version <= name.version:
                self.violations.append(f"{name.text} got version {stored.version} a second time")
            name.possible, name.version = {value}, stored.version

    def remove(self, name: TrackedName) -> None:
        try:
            with suppress(NotFound):
                self._client.delete(name.text, destroy=secrets.choice([True, False]))
        except _NO_ANSWER:
            name.unanswered.add(None)
            raise
        name.possible = {None}

    def get(self, name: TrackedName) -> None:
        value = None
        with suppress(NotFound):
            value = self._client.get(name.text)
        if not name.allows(value):
            what = "was lost" if value is None else "gave a value that is not its latest"
            self.violations.append(f"{name.text} {what}")
        name.possible = {value}


def soak(
    seconds: float, nodes: Sequence[str], faults: Sequence[str], report: Callable[[str], object]
) -> dict[str, Any]:
    """Run the soak, and return its verdict. The secrets that it writes are destroyed afterwards."""
    prefix, stop, started = f"{PREFIX}{secrets.token_hex(8)}/", threading.Event(), time.monotonic()
    with Client(retry_s=0) as client, ThreadPoolExecutor(_WRITERS) as threads:
        known = [node["name"] for node in client.status()["nodes"]]
        if unknown := set(nodes) - set(known):
            raise BadRequest(f"there is no node {min(unknown)[:64]!r}: try {', '.join(known)}")
        writers = [Writer(client, f"{prefix}{number}/") for number in range(_WRITERS)]
        running = [threads.submit(writer.run, stop) for writer in writers]
        drills: list[dict[str, Any]] = []
        try:
            try:
                while not drills or time.monotonic() - started < seconds:
                    drills.append(_drill(client, nodes or known, faults, report))
                    if drills[-1]["state"] == "failed" or any(w.violations for w in writers):
                        break
            finally:
                stop.set()
                for writer_run in running:
                    writer_run.result()
            list(threads.map(_read_back, writers))
        finally:
            for name in (name for writer in writers for name in writer.names):
                with suppress(NotFound, *_NO_ANSWER):
                    client.delete(name.text, destroy=True)
    return _verdict(writers, drills, time.monotonic() - started)


def _drill(
    client: Client, nodes: Sequence[str], faults: Sequence[str], report: Callable[[str], object]
) -> dict[str, Any]:
    """Run a drill on one random node.

    A soak never strikes two nodes at once, because a concurrent write may be on only `need + 1`.
    """
    node, fault = secrets.choice(nodes), secrets.choice(faults)
    try:
        job = _retry_while_busy(lambda: client.start_drill([node], fault))
        job = _retry_while_busy(lambda: client.wait_for_job(job["id"]))
    except (Conflict, *_NO_ANSWER) as error:
        job = {"state": "failed", "error": str(error), "report": {}}
    healed_s = job["report"].get("heal_seconds")
    report(f"{fault} {node}: {job['error'] or f'healed in {healed_s:.1f} s'}")
    return {**job, "fault": fault, "node": node}


def _retry_while_busy(ask: Callable[[], Any]) -> Any:
    """Retry a request that is refused for now: under load, the cluster is not always healthy."""
    return retry(ask, limits.DRILL_STALL_S, Conflict, *_NO_ANSWER)


def _read_back(writer: Writer) -> None:
    for name in writer.names:
        try:
            _retry_while_busy(partial(writer.get, name))
        except _NO_ANSWER as error:
            writer.violations.append(f"{name.text} cannot be read: {error}")
            return


def _verdict(writers: list[Writer], drills: list[dict[str, Any]], seconds: float) -> dict[str, Any]:
    counts = sum((writer.counts for writer in writers), Counter[str]())
    violations = [violation for writer in writers for violation in writer.violations]
    violations += [f"{d['fault']} {d['node']}: {d['error']}" for d in drills if d["error"]]
    if not counts["answered"]:
        violations.append("no request was answered")
    return {
        "verdict": "failed" if violations else "passed",
        "seconds": round(seconds, 1),
        "faults": dict(Counter(drill["fault"] for drill in drills)),
        "longest_heal_seconds": max(d["report"].get("heal_seconds", 0) for d in drills),
        "requests_checked": counts["answered"],
        "requests_unanswered": counts["unanswered"],
        "violations": violations,
    }
