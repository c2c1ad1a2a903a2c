"""Caches where small secrets were last found, so that a get can ask the nodes during its look-up.

A cached location is only a hint: the blocks that were fetched from it are used only if the
coordinator then names the same version and epoch. A hint holds a name, a label and addresses, and
never a share, a tag or a token.
"""

import sys
from collections import OrderedDict
from typing import NamedTuple

from reknit._core.read.location import Location, Readers
from reknit_cluster import limits
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.runtime import monotonic
from reknit_protos import coordinator_pb2 as wire


class _Hint(NamedTuple):
    """The last look-up of one name."""

    asked_for: int
    """The version that the look-up asked for: 0 for the latest."""
    answer: bytes
    """The coordinator's answer, serialized, so that an unchanged answer is not parsed again."""
    location: Location


class LocationHints:
    """A least-recently-used cache of locations by name, which a new manifest empties."""

    def __init__(self, own_limits: limits.Limits) -> None:
        self._limits = own_limits
        self._manifest: Manifest | None = None
        self._hints: OrderedDict[str, _Hint] = OrderedDict()
        self._readers: dict[tuple[str, bytes], Readers] = {}
        """Parsed node lists, by group and serialized list. Locations share them to save memory."""
        self._latest: dict[str, tuple[Readers, float]] = {}
        """By group, the nodes that the most recent look-up listed, and the time of that look-up."""

    def guess(self, name: str, version: int, manifest: Manifest) -> Location | None:
        """Return the cached location of a version, if its list of nodes is known to be current.

        An older list may have a node that is down, has moved, was retired or was caught lying.
        """
        if manifest is self._manifest and (hint := self._hints.get(name)):
            location = hint.location
            readers, seen_at = self._latest[location.extent.label.group]
            is_fresh = location.readers == readers and monotonic() - seen_at < limits.HINTS_FRESH_S
            if is_fresh and version in (hint.asked_for, location.version):
                return location
        return None

    def learn(self, name: str, version: int, answer: wire.Location, manifest: Manifest) -> Location:
        """Parse the answer to a look-up, and cache the location if the version is a small one.

        If the answer has not changed, the result is the very object that `guess` returned.
        """
        if manifest is not self._manifest:
            self._manifest, self._hints, self._readers = manifest, OrderedDict(), {}
        encoded, hint = answer.SerializeToString(), self._hints.pop(name, None)
        found = hint.location if hint and hint.answer == encoded else self._parse(answer, manifest)
        self._latest[found.extent.label.group] = found.readers, monotonic()
        if found.is_simple and len(encoded) + 2 * sys.getsizeof(name) <= limits.HINT_BYTES_MAX:
            self._hints[name] = _Hint(version, encoded, found)
            if len(self._hints) > self._limits.hints_max:
                self._hints.popitem(last=False)
        return found

    def forget(self, name: str) -> None:
        self._hints.pop(name, None)

    def _parse(self, answer: wire.Location, manifest: Manifest) -> Location:
        extent = Extent.from_wire(answer.extent, manifest)
        key = extent.label.group, wire.Location(readers=answer.readers).SerializeToString()
        if not (readers := self._readers.get(key)):
            if len(self._readers) >= limits.READER_LISTS_CACHED:
                self._readers.clear()
            readers = self._readers[key] = Readers.from_wire(answer.readers, key[0], manifest)
        return Location.of(answer, extent, readers, self._limits.small_bytes)
