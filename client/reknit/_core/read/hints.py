"""Where small secrets were last found, so that a get can ask the nodes while it looks one up.

A hint decides nothing: blocks that were fetched by it are used only if the coordinator then names
the same version and epoch. It holds a name, a label and addresses, and no share, tag or token.
"""

import sys
from collections import OrderedDict
from typing import NamedTuple

from reknit._core.read.location import Way, Whereabouts
from reknit_cluster import limits
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.runtime import monotonic
from reknit_protos.coordinator_pb2 import Location


class _Hint(NamedTuple):
    asked_for: int
    answer: bytes
    found: Whereabouts


class Hints:
    def __init__(self) -> None:
        self._manifest: Manifest | None = None
        self._hints: OrderedDict[str, _Hint] = OrderedDict()
        self._ways: dict[tuple[str, bytes], Way] = {}
        self._latest: dict[str, tuple[Way, float]] = {}
        """By group, the way of the version that was looked up last, and when."""

    def guess(self, name: str, version: int, manifest: Manifest) -> Whereabouts | None:
        """Return nothing if a node may since have gone, moved, been retired or been caught out."""
        if manifest is self._manifest and (hint := self._hints.get(name)):
            found = hint.found
            way, seen_at = self._latest[found.extent.label.group]
            is_current = found.way == way and monotonic() - seen_at < limits.HINTS_FRESH_S
            if is_current and version in (hint.asked_for, found.version):
                return found
        return None

    def learn(self, name: str, version: int, location: Location, manifest: Manifest) -> Whereabouts:
        """Parse the answer to a look-up of that version, and keep it if it would make a hint."""
        if manifest is not self._manifest:
            self._manifest, self._hints, self._ways = manifest, OrderedDict(), {}
        answer, hint = location.SerializeToString(), self._hints.pop(name, None)
        found = hint.found if hint and hint.answer == answer else self._parse(location, manifest)
        self._latest[found.extent.label.group] = found.way, monotonic()
        if found.is_plain and len(answer) + 2 * sys.getsizeof(name) <= limits.HINT_BYTES_MAX:
            self._hints[name] = _Hint(version, answer, found)
            if len(self._hints) > limits.HINTS_MAX:
                self._hints.popitem(last=False)
        return found

    def forget(self, name: str) -> None:
        self._hints.pop(name, None)

    def _parse(self, location: Location, manifest: Manifest) -> Whereabouts:
        extent = Extent.from_wire(location.extent, manifest)
        key = extent.label.group, Location(readers=location.readers).SerializeToString()
        if not (way := self._ways.get(key)):
            if len(self._ways) >= limits.WAYS_CACHED:
                self._ways.clear()
            way = self._ways[key] = Way.from_wire(location.readers, key[0], manifest)
        return Whereabouts.of(location, extent, way)
