"""Stores shares: written once, checked on every read, and erased only on the catalog's word.

Small shares live in the index, so that many writes share one fsync. A large one is synced under a
temporary name, renamed, and only then entered in the index.
"""

import errno
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import count
from typing import NamedTuple, TypeVar

from reknit_cluster.disk.data_folder import Disk, NewFile
from reknit_cluster.disk.group_commit import GroupCommit
from reknit_cluster.disk.sqlite import storage_errors
from reknit_cluster.errors import BadRequest, Conflict, Damaged, ShareUnusable
from reknit_cluster.limits import KEYS_PER_QUERY, PAGE_ROWS, REPAIR_RETRY_S, SHARE_CACHE_BYTES
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import Member
from reknit_cluster.runtime import Runtime, monotonic
from reknit_node.store.draft import Draft
from reknit_node.store.index import FILE, Entry, Index, Summary
from reknit_node.store.opening import usable_store
from reknit_node.store.rules import STORE, StoreRules, share_path
from reknit_node.store.share_format import ShareFormat, displaced_key, share_key
from reknit_protos.node_pb2 import Records
from reknit_protos.shares_pb2 import Record

T = TypeVar("T")
log = logging.getLogger(__name__)

_INCOMING = f"{STORE}/incoming"
# These errors mean that a share's file is lost. Any other error may be temporary, and so does not
# mark the share as damaged.
_LOST = (errno.ENOENT, errno.EIO, errno.EBADMSG)


class HeldShares(NamedTuple):
    """Which of a list of shares the store holds intact."""

    held: list[bool]
    blocks: dict[int, bytes]
    """The blocks of some of the small shares, by position. Each has passed its checksum."""


class ShareStore:
    """A node's shares and records: an SQLite index, and a file for each large share.

    All writes go through `transact`, in a worker thread. Reads use a second connection, on the
    event loop.
    """

    def __init__(self, disk: Disk, member: Member, runtime: Runtime) -> None:
        self._disk, self._member, self._runtime = disk, member, runtime
        self._name = member.name
        self._rules = StoreRules(disk, member)
        with storage_errors(self._name):
            self.file = usable_store(disk, member.identity)
            disk.remove(_INCOMING)
            self._writer = Index(self.file.connect())
            self._writer.prepare(member.identity.store_owner, runtime.random(16).hex())
            self._reader = Index(self.file.connect())
            summary = self._reader.summary()
        self.incarnation, self._changes = summary.incarnation, summary.changes
        self._refused_bytes, self._refused_until = 0, 0.0
        self._writes = GroupCommit(self._transaction, Index.write_count, runtime, reruns=False)

    async def aclose(self) -> None:
        await self._writes.drain()
        self._reader.close()
        self._writer.close()

    def summary(self) -> Summary:
        with self.file.in_use():
            return self._checked_summary(self._reader, self._changes)

    @property
    def loss_count(self) -> int:
        """While this count stays the same, every share that was found intact is still held."""
        return self._writer.loss_count

    def require_room(self, size: int) -> None:
        """Raise DiskFull unless `size` bytes fit, so that a repair is refused before it starts."""
        with storage_errors(self._name):
            if not self.file.reserve.has_room(size):
                self._refused_bytes = size
                self._refused_until = monotonic() + 2 * REPAIR_RETRY_S[1]
            self.file.reserve.require_room(size, self._runtime.limits.small_bytes)

    def short_of_bytes(self) -> int:
        """Return the size of a repair that was lately refused and still would not fit, or 0."""
        with storage_errors(self._name):
            is_recent = monotonic() < self._refused_until
            if not is_recent or self.file.reserve.has_room(self._refused_bytes):
                self._refused_bytes = 0
        return self._refused_bytes

    def draft(self, label: Label) -> Draft:
        """Begin a share. The caller must close the draft, whether or not it is stored."""
        return Draft(label, self._format(label), self._new_file, self._runtime, self.file)

    def require_new(self, label: Label) -> None:
        with self.file.in_use():
            if conflict := self._rules.conflicts(self._reader, [label])[0]:
                raise conflict

    async def keep(self, drafts: Sequence[Draft]) -> list[Conflict | None]:
        """Store clients' shares durably, and return for each None or a Conflict.

        A share conflicts if it is here already, or if its version was destroyed or refreshed.
        """

        def work(index: Index) -> list[Conflict | None]:
            conflicts = self._rules.conflicts(index, [draft.label for draft in drafts])
            new = [draft for draft, conflict in zip(drafts, conflicts, strict=True) if not conflict]
            self._rules.add(index, new, index.term)
            return conflicts

        for draft in drafts:
            await draft.seal()
        return await self.transact(work, len(drafts))

    async def keep_rebuilt(self, drafts: Sequence[Draft]) -> None:
        """Store the shares that a plan made, unless one is here intact or a record forbids it."""

        def work(index: Index) -> None:
            by_key = {share_key(draft.label): draft for draft in drafts}
            wanted = self._rules.missing(index, {key: draft.label for key, draft in by_key.items()})
            self._rules.add(index, [by_key[key] for key in wanted])

        for draft in drafts:
            await draft.seal()
        await self.transact(work)

    def small_shares(self, labels: Sequence[Label]) -> list[bytes | None]:
        """Return each share's one block, or None if the share is absent, damaged or in a file."""
        keys = list(map(share_key, labels))
        with self.file.in_use():
            entries = self._reader.entries_at(keys)
        return [
            self._format(label).unframed(0, entry.body) if entry and entry.body else None
            for label, entry in zip(labels, map(entries.get, keys), strict=True)
        ]

    async def read_block(
        self, label: Label, block: int, width: int | None = None, *, displaced: bool = False
    ) -> bytes:
        """Return a block that has passed its checksum. Raises ShareUnusable."""
        with self.file.in_use():
            aside = self._reader.entry(displaced_key(label)) if displaced else None
            entry = aside or self._reader.entry(share_key(label))
            if entry is None or width not in (None, entry.width):
                raise ShareUnusable(f"{self._name} does not hold the share")
            if block >= Extent(label, entry.width).blocks:
                raise BadRequest(f"the share has no block {block}")
            read = partial(self._read, label, entry, block)
            data = await self._runtime.offload(read) if entry.body is None else read()
        if data is None:
            if not entry.damaged and not aside:
                log.warning("the share of version id %s is damaged", label.version_id.hex())
                await self.transact(lambda index: index.mark_damaged(entry.key))
            raise ShareUnusable(f"the share on {self._name} is damaged")
        return data

    async def holds(self, extents: Sequence[Extent]) -> HeldShares:
        """Say which shares are here. Small ones are checked in full; files, by size and header."""

        def work(index: Index) -> HeldShares:
            held, blocks, room = [], {}, SHARE_CACHE_BYTES
            for start in range(0, len(extents), KEYS_PER_QUERY):
                part = extents[start : start + KEYS_PER_QUERY]
                entries = index.entries_at(keys := [share_key(label) for label, _ in part])
                for position, (label, width), key in zip(count(start), part, keys):
                    entry, block = entries.get(key), None
                    if entry and not entry.damaged and entry.width == width:
                        block = self._verify(label, entry)
                        if block is None:
                            index.mark_damaged(key)
                    held.append(block is not None)
                    if block and (room := room - len(block)) >= 0:
                        blocks[position] = block
            return HeldShares(held, blocks)

        return await self.transact(work)

    def _verify(self, label: Label, entry: Entry) -> bytes | None:
        """Return a small share's block, b"" for a file that looks whole, or None for damage."""
        share = self._format(label)
        if entry.body is not None:
            return share.unframed(0, entry.body)
        file = self._disk.stat(path := share_path(STORE, entry.key))
        if file is None or file.st_size != share.stored_bytes(entry.width):
            return None
        return b"" if self._read_file(path, 0, len(share.header)) == share.header else None

    def damaged(self) -> list[Extent]:
        with self.file.in_use():
            return self._reader.damaged(PAGE_ROWS)

    def displaced_among(self, extents: Sequence[Extent]) -> list[int]:
        """Return the positions in `extents` of the shares that have a copy set aside by a check."""
        keys = [displaced_key(extent.label) for extent in extents]
        with self.file.in_use():
            found = self._reader.damage_at(keys)
        return [position for position, key in enumerate(keys) if key in found]

    async def recheck_damaged(self) -> bool:
        """Reread the shares marked as damaged, and unmark those that pass. Says whether any did.

        A fault can be temporary, as when a disk was briefly detached.
        """
        cleared = False
        for share in self.damaged():
            with suppress(ShareUnusable):
                for block in range(share.blocks):
                    await self.read_block(share.label, block)
                key = share_key(share.label)
                await self.transact(partial(Index.mark_damaged, key=key, damaged=False))
                cleared = True
        return cleared

    async def apply(self, records: Records) -> list[Record]:
        """Store a page of the catalog's records, and erase the shares that they rule out.

        Returns the destroy records that erased a share.
        """
        if records.incarnation != self.incarnation:
            raise Conflict(f"the records are for an earlier store of {self._name}")

        def work(index: Index) -> list[Record]:
            reached = index.summary().cursor.sequence
            if reached < records.follows:
                raise Conflict(f"the store of {self._name} went back, and lacks earlier records")
            # A delayed page must not move the cursor back.
            if records.resets or records.cursor.sequence > reached:
                index.set_cursor(records.cursor)
            return self._rules.apply_records(index, records.records)

        return await self.transact(work)

    async def displace(self, labels: Sequence[Label]) -> None:
        """Set shares aside that a check found wrong, so that they can be rebuilt."""
        await self._for_each(self._rules.displace, labels)

    async def drop_displaced(self, label: Label) -> None:
        await self._for_each(self._rules.drop_displaced, [label])

    async def drop_unfinished(self, labels: Sequence[Label]) -> None:
        await self._for_each(self._rules.drop_unfinished, labels)

    async def merge(self, folder: str, *, overriding: bool) -> None:
        """Copy in whatever records and shares this store lacks, from an old store in `folder`.

        Safe to repeat. With `overriding`, the old store's intact shares also replace rebuilt ones.
        """

        def take_shares(shares: list[tuple[Entry, Label]], index: Index) -> None:
            for entry, label in shares:
                better = overriding and not entry.damaged
                if self._rules.missing(index, {entry.key: label}, overriding=better):
                    if entry.body is None and self._disk.stat(share_path(folder, entry.key)):
                        self._disk.move(share_path(folder, entry.key), share_path(STORE, entry.key))
                    self._rules.add_entries(index, [entry])
                    self._rules.erase_old_epochs(index, entry.key)

        offload, after = self._runtime.offload, b""
        with (
            storage_errors(self._name),
            closing(Index(self._disk.database(f"{folder}/{FILE}"))) as old,
        ):
            while records := await offload(partial(old.records_after, after, PAGE_ROWS)):
                page = list(records.values())
                await self.transact(partial(self._rules.apply_records, records=page))
                after = max(records)
            after = b""
            while entries := await offload(partial(old.entries_after, after, PAGE_ROWS)):
                shares = [(entry, entry.extent.label) for entry in entries]
                await self.transact(partial(take_shares, shares))
                after = entries[-1].key

    async def _for_each(
        self, change: Callable[[Index, Label], None], labels: Sequence[Label]
    ) -> None:
        def work(index: Index) -> None:
            for label in labels:
                change(index, label)

        await self.transact(work)

    async def transact(self, work: Callable[[Index], T], weight: int = 1) -> T:
        """Run work off the event loop, and return once what it wrote is durable.

        If work raises, the index is left as it was, but files that the work moved or erased are not
        put back, as after a crash. The work that shared its transaction fails too: if that ran
        again, it could move or erase a file that later work had already put in place.
        """
        with self.file.in_use():
            result = await self._writes.run(work, weight)
            self.file.require_kept()
        return result

    @contextmanager
    def _transaction(self) -> Iterator[Index]:
        with self._writer.transaction() as index:
            index.term = self._checked_summary(index, self._changes).cursor.term
            yield index
            changes = self._changes + index.count_change()
        self._changes = changes

    def _checked_summary(self, index: Index, changes: int) -> Summary:
        """Return the store's summary. Raises Damaged if the database file was overwritten.

        SQLite itself would not notice that another store, or an older copy, was written over it.
        """
        summary = index.summary()
        if summary.incarnation != self.incarnation or summary.changes < changes:
            raise Damaged(f"the store of {self._name} was overwritten while in use")
        return summary

    def _read(self, label: Label, entry: Entry, block: int) -> bytes | None:
        share_format = self._format(label)
        if entry.body is not None:
            return share_format.unframed(block, entry.body)
        path = share_path(STORE, entry.key)
        framed = self._read_file(path, *share_format.span(entry.width, block))
        return share_format.unframed(block, framed)

    def _read_file(self, path: str, offset: int, size: int) -> bytes:
        try:
            return self._disk.read(path, offset, size)
        except OSError as error:
            if error.errno not in _LOST:
                raise
            return b""

    def _format(self, label: Label) -> ShareFormat:
        return ShareFormat(label, self._member.slot)

    def _new_file(self) -> NewFile:
        return self._disk.new_file(f"{_INCOMING}/{self._runtime.random(16).hex()}")
