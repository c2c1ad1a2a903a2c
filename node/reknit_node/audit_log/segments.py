"""Rotates the audit log within its total size, and knows how far back the log is whole.

A full live file becomes the next numbered *segment*, and gets a summary. The oldest segments are
removed to make room. Someone else may also rotate the live file, by renaming it. The lines in it
are then out of this node's reach, which the node sees because the live file's first line changes.
"""

import asyncio
import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from reknit_cluster import limits
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import audit_lines
from reknit_node.audit_log import summary
from reknit_node.audit_log.summary import Summary

log = logging.getLogger(__name__)

LIVE_FILE = "audit.jsonl"
FOLDER = "audit"
_STATE_FILE = f"{FOLDER}/state.json"
_SEGMENT = re.compile(r"([0-9]{10})\.jsonl")
_CHUNK_BYTES = 2 * limits.AUDIT_LINE_BYTES_MAX


class _State(NamedTuple):
    """What the node remembers of its log across restarts."""

    live_from: float = 0.0
    """The time of the live file's first line, or 0 if the file had none."""
    gap_until: float = 0.0
    """The time of the last gap. Lines from before then may be missing."""


class Segments:
    """The audit log's files. Methods that are not async block."""

    def __init__(self, disk: Disk, runtime: Runtime) -> None:
        self._disk, self._runtime, self._started_at = disk, runtime, runtime.now()
        self.limits = runtime.limits
        self.lock = asyncio.Lock()
        """Held by whoever moves or reads the files. Appending does not need it."""
        self._stored = self._state = self._load_state()
        self._is_untidy = bool(disk.stat(FOLDER))
        """Whether a segment may lack its summary, or the segments may be over the total size."""

    def note_gap(self) -> None:
        self._state = self._state._replace(gap_until=self._runtime.now())

    async def tend(self) -> None:
        """Notice an outside rotation, and rotate the live file if it is full."""
        # On a full or failing disk, the live file just grows until a later call succeeds.
        with suppress(OSError):
            async with self.lock:
                await self._store_state(self.look_at_live_file())
                if self.size_of(LIVE_FILE) >= self.limits.audit_segment_bytes:
                    await self._store_state(self._state._replace(live_from=0.0))
                    await self._runtime.offload(self._close_live_file)
                    self._is_untidy = True
                # Appends run on the event loop, so none is still writing to the closed file.
                if self._is_untidy:
                    await self._runtime.offload(self._tidy)
                    self._is_untidy = False

    def look_at_live_file(self) -> _State:
        """Note a gap if the live file is not the one that was last seen."""
        live_from, state = self._first_time(LIVE_FILE), self._state
        if state.live_from and live_from != state.live_from:
            state = state._replace(gap_until=max(state.gap_until, live_from or self._runtime.now()))
        self._state = state._replace(live_from=live_from)
        return self._state

    def files(self) -> dict[int, str]:
        """Return each file's path by its number, oldest first. The last is the live file."""
        found = filter(None, map(_SEGMENT.fullmatch, self._disk.names_in(FOLDER)))
        closed = {int(each[1]): f"{FOLDER}/{each[0]}" for each in found}
        return closed | {max(closed, default=0) + 1: LIVE_FILE}

    def whole_since(self) -> float:
        """Return the time from which this node has every line that it ever logged."""
        oldest = max(files := self.files())
        while oldest - 1 in files:
            oldest -= 1
        return max(self._first_time(files[oldest]) or self._started_at, self._state.gap_until)

    def summary_of(self, path: str) -> Summary | None:
        if path == LIVE_FILE or not self._disk.stat(_summary_path(path)):
            return None
        return Summary.parse(self._disk.read(_summary_path(path), 0, summary.SIZE_BYTES))

    def size_of(self, path: str) -> int:
        return file.st_size if (file := self._disk.stat(path)) else 0

    def chunks_before(self, path: str, end: int) -> Iterator[tuple[int, bytes]]:
        """Yield a file's lines in chunks, from the offset `end` backwards, each with its offset."""
        while end > 0:
            start = max(0, end - _CHUNK_BYTES)
            chunk = self._disk.read(path, start, end - start)
            # The part of a line at the chunk's start is left to the next chunk.
            skipped = chunk.find(b"\n", 0, len(chunk) - 1) + 1 if start else 0
            yield (end := start + skipped), chunk[skipped:]

    def _first_time(self, path: str) -> float:
        with suppress(FileNotFoundError):
            if found := summary.TIME.search(self._disk.read(path, 0, 4 * limits.KIB)):
                return audit_lines.time_of({"time": found[1].decode()}) or 0.0
        return 0.0

    def _bytes_max(self) -> int:
        """Return the room for closed segments, which leaves room for a full live file."""
        share = self._disk.size_bytes() // limits.AUDIT_DISK_PARTS
        return min(self.limits.audit_bytes_max, share) - self.limits.audit_segment_bytes

    def _close_live_file(self) -> None:
        segment = f"{FOLDER}/{max(files := self.files()):010}.jsonl"
        bytes_max = max(self._bytes_max(), 2 * self.limits.audit_segment_bytes)
        if len(files) == 1 and self.size_of(LIVE_FILE) > bytes_max:
            # Release 0.1 never rotated its log, and an upgrade must not erase years of lines.
            kept = f"audit-before-{int(self._runtime.now())}.jsonl"
            self._disk.move(LIVE_FILE, kept)
            log.warning("the audit log was over its total size, and is set aside as %s", kept)
        else:
            # Numbers start again if someone has moved the segments away, perhaps without summaries.
            self._disk.remove(_summary_path(segment))
            self._disk.move(LIVE_FILE, segment)

    def _tidy(self) -> None:
        """Remove the oldest segments that do not fit, and then summarise any that need it."""
        *closed, _ = self.files().values()
        sizes = {path: self.size_of(path) + summary.SIZE_BYTES for path in closed}
        excess = sum(sizes.values()) - self._bytes_max()
        while closed and excess > 0:
            excess -= sizes[oldest := closed.pop(0)]
            self._disk.remove(_summary_path(oldest))
            self._disk.remove(oldest)
        for path in closed:
            if not self.summary_of(path):
                chunks = (chunk for _, chunk in self.chunks_before(path, self.size_of(path)))
                self._disk.write(_summary_path(path), Summary.of(chunks).to_bytes())
        summaries = set(map(_summary_path, closed))
        for name in self._disk.names_in(FOLDER):
            if name.endswith(".summary") and f"{FOLDER}/{name}" not in summaries:
                self._disk.remove(f"{FOLDER}/{name}")

    def _load_state(self) -> _State:
        with suppress(OSError, ValueError, TypeError, LookupError):
            stored = audit_lines.parse(self._disk.read(_STATE_FILE, 0, limits.KIB))
            return _State(*(float(stored[field]) for field in _State._fields))
        return _State()

    async def _store_state(self, state: _State) -> None:
        def write() -> None:
            self._disk.make_folder(FOLDER)
            self._disk.write(_STATE_FILE, json.dumps(state._asdict()).encode())

        self._state = state
        if state != self._stored:
            await self._runtime.offload(write)
            self._stored = state


def _summary_path(segment: str) -> str:
    return segment.removesuffix(".jsonl") + ".summary"
