"""The rules for which shares may enter a store, and when they are erased.

A share is erased only on a record from the catalog. The record either destroys the version, or says
that a refresh or a move has replaced the share with that of a later *epoch*. A share that a check
finds wrong is *displaced* (kept under another key) until a client has verified its replacement.
What a failed refresh or move wrote is erased when the next one begins.
"""

from collections.abc import Collection, Mapping, Sequence

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import Conflict
from reknit_cluster.model.labels import KEY_PART_BYTES, Label, version_key
from reknit_cluster.model.manifest import Member
from reknit_cluster.model.records import supersedes
from reknit_node.store.draft import Draft
from reknit_node.store.index import Entry, Index, RecordState
from reknit_node.store.share_format import displaced_key, share_key
from reknit_protos.shares_pb2 import Record

STORE = "store"


def share_path(store: str, key: bytes) -> str:
    return f"{store}/shares/{key[:1].hex()}/{key.hex()}"


class StoreRules:
    """Applies the rules to one node's index and share files, in the caller's transaction."""

    def __init__(self, disk: Disk, node: Member) -> None:
        self._disk, self._node, self._group = disk, node.name, node.group

    def conflicts(self, index: Index, labels: Sequence[Label]) -> list[Conflict | None]:
        """Return for each label why a client may not write that share, or None if it may.

        A label that occurs twice in `labels` conflicts the second time.
        """
        keys, aside = list(map(share_key, labels)), list(map(displaced_key, labels))
        records = index.recorded_among([key[:KEY_PART_BYTES] for key in keys])
        taken, found = set(index.damage_at(keys + aside)), list[Conflict | None]()
        for label, key, displaced in zip(labels, keys, aside, strict=True):
            reason = ""
            if not _is_allowed(label, records.get(key[:KEY_PART_BYTES])):
                reason = "has a record that this version was destroyed or refreshed"
            elif key in taken or displaced in taken:
                reason = "holds this share already, and a share is written once"
            taken.add(key)
            found.append(Conflict(f"{self._node} {reason}") if reason else None)
        return found

    def missing(
        self, index: Index, shares: Mapping[bytes, Label], *, overriding: bool = False
    ) -> list[bytes]:
        """Return the keys of the shares that have no intact copy here, and that no record forbids.

        With `overriding`, shares that have an intact copy are returned too.
        """
        damage = {} if overriding else index.damage_at(list(shares))
        records = index.recorded_among([key[:KEY_PART_BYTES] for key in shares])
        return [
            key
            for key, label in shares.items()
            if damage.get(key, True) and _is_allowed(label, records.get(key[:KEY_PART_BYTES]))
        ]

    def add(self, index: Index, drafts: Sequence[Draft], term: str = "") -> None:
        """Give finished drafts' files their final names, and add the shares to the index."""
        entries = []
        for draft in drafts:
            key = share_key(label := draft.label)
            if draft.file:
                draft.file.publish(share_path(STORE, key))
            entries.append(Entry(key, label.encoded, draft.width, False, draft.body))
        self.add_entries(index, entries, term)
        for draft, entry in zip(drafts, entries, strict=True):
            if draft.label.epoch:
                self.erase_old_epochs(index, entry.key)

    def add_entries(self, index: Index, entries: Sequence[Entry], term: str = "") -> None:
        """Add shares to the index, noting those with no record yet. Files must be in place."""
        versions = [entry.key[:KEY_PART_BYTES] for entry in entries]
        recorded = index.recorded_among(versions)
        index.put(*entries)
        index.note_strays((version for version in versions if version not in recorded), term)

    def apply_records(self, index: Index, records: Sequence[Record]) -> list[Record]:
        """Store records, and erase the shares that they destroy or replace.

        Returns the destroy records that erased a share, for the audit log.
        """
        versions = [version_key(record.name, record.version_id) for record in records]
        known, newer = index.records_at(versions), dict[bytes, Record]()
        for version, record in zip(versions, records, strict=True):
            if version not in known or not supersedes(known[version], record):
                known[version] = newer[version] = record
        index.put_records(newer)
        destroys = []
        for version, record in newer.items():
            if record.destroyed:
                if self._erase(index, version, keep=()):
                    destroys.append(record)
            elif record.epoch:
                self.erase_old_epochs(index, version)
        return destroys

    def erase_old_epochs(self, index: Index, key: bytes) -> None:
        """Erase a version's shares from before the epoch in its record.

        The old shares stay until this node holds the recorded epoch intact, unless the version has
        moved to another group.
        """
        record = index.record(key)
        if record and record.epoch:
            entries = {e: e.extent.label for e in index.entries_of(key[:KEY_PART_BYTES])}
            keep = {entry: label for entry, label in entries.items() if _is_allowed(label, record)}
            if record.group != self._group or any(
                label.epoch == record.epoch and not entry.damaged for entry, label in keep.items()
            ):
                self._erase(index, key[:KEY_PART_BYTES], {entry.key for entry in keep})

    def drop_unfinished(self, index: Index, label: Label) -> None:
        """Erase the epochs after `label` that a failed refresh or move left behind.

        This is safe because the coordinator has ordered a new attempt from `label`, and so will
        never commit an earlier attempt.
        """
        version, entry = version_key(label.name, label.version_id), index.entry(share_key(label))
        has_source = label.group != self._group or (entry and not entry.damaged)
        if has_source and _is_allowed(label, index.record(version)):
            entries = index.entries_of(version)
            keep = {e.key for e in entries if e.extent.label.epoch <= label.epoch}
            if len(keep) < len(entries):
                self._erase(index, version, keep)

    def displace(self, index: Index, label: Label) -> None:
        """Set a share aside under another key, so that a repair can write a new one.

        If a displaced copy exists already, that copy is kept and this share is erased: this one
        came from a repair, and has never passed a check.
        """
        entry, aside = index.entry(share_key(label)), displaced_key(label)
        if entry is None:
            return
        path = share_path(STORE, entry.key)
        if not index.entry(aside):
            # After a crash or a rollback, the first copy may be set aside already, with no row.
            kept = share_path(STORE, aside)
            if entry.body is None and self._disk.stat(path) and not self._disk.stat(kept):
                self._disk.move(path, kept)
            index.put(entry._replace(key=aside, damaged=False))
        index.erase(entry.key)
        self._disk.remove(path)

    def drop_displaced(self, index: Index, label: Label) -> None:
        """Erase a share's displaced copy, provided that an intact share has replaced it."""
        entry = index.entry(share_key(label))
        if entry and not entry.damaged:
            index.erase(displaced_key(label))
            self._disk.remove(share_path(STORE, displaced_key(label)))

    def _erase(self, index: Index, version: bytes, keep: Collection[bytes]) -> bool:
        """Erase a version's shares except those in `keep`, and say whether the index had any."""
        erased = [entry.key for entry in index.entries_of(version) if entry.key not in keep]
        for key in erased:
            index.erase(key)
        # Go by the folder's listing, because a crash can leave a file that the index lacks.
        folder, prefix = share_path(STORE, version).rsplit("/", 1)
        for name in set(self._disk.names_in(folder)) - {key.hex() for key in keep}:
            if name.startswith(prefix):
                self._disk.remove(f"{folder}/{name}")
        return bool(erased)


def _is_allowed(label: Label, record: Record | RecordState | None) -> bool:
    """Say whether a version's record permits this share: the recorded epoch, or a later one."""
    if record is None:
        return True
    is_current = (label.epoch, label.epoch_digest) == (record.epoch, record.epoch_digest)
    return not record.destroyed and (is_current or label.epoch > record.epoch)
