"""The share store. A share is written once, checked on every read, and erased only by a record.

Small shares live in the index, so that many writes share one fsync. A large one is synced under a
temporary name, renamed, and only then entered in the index.
"""

import errno
import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TypeVar

from reknit_cluster.errors import BadRequest, Conflict, SetupError, ShareUnusable
from reknit_cluster.group_commit import GroupCommit
from reknit_cluster.labels import Extent, Label
from reknit_cluster.limits import PAGE_ROWS
from reknit_cluster.manifest import Member
from reknit_cluster.runtime import Runtime
from reknit_cluster.sqlite import storage_errors
from reknit_node.disk import Disk, NewFile
from reknit_node.draft import Draft
from reknit_node.index import Entry, Index, Summary
from reknit_node.share_format import CHECKSUM_BYTES, ShareFormat, displaced_key, share_key
from reknit_node.shelf import STORE, Shelf, share_path
from reknit_protos.node_pb2 import Records
from reknit_protos.shares_pb2 import Record

T = TypeVar("T")
log = logging.getLogger(__name__)

_INDEX = "index.db"
_INCOMING = f"{STORE}/incoming"
_LOST = (errno.ENOENT, errno.EIO, errno.EBADMSG)  # Any other error says nothing of the share.


class ShareStore:
    def __init__(self, disk: Disk, member: Member, runtime: Runtime) -> None:
        self._disk, self._member, self._runtime = disk, member, runtime
        self._name = member.name
        self._shelf = Shelf(disk, member.name)
        with storage_errors(self._name):
            self._writer = Index(disk.database(f"{STORE}/{_INDEX}"))
            self._writer.prepare(member.identity.seat, runtime.random(16).hex())
            self._reader = Index(disk.database(f"{STORE}/{_INDEX}"))
            owner, self.incarnation, *_ = self._reader.summary()
            if owner != member.identity.seat:
                raise SetupError(
                    f"{disk.root} holds the shares of {owner}, but the credentials are those of "
                    f"{member.identity.seat}; nothing was changed"
                )
            disk.remove(_INCOMING)
            self._inode = self._index_inode()
        self._writes = GroupCommit(self._writer.transaction, runtime)

    async def aclose(self) -> None:
        await self._writes.drain()
        self._reader.close()
        self._writer.close()

    def summary(self) -> Summary:
        with storage_errors(self._name):
            return self._reader.summary()

    def require_in_place(self) -> None:
        """SQLite would go on writing to a deleted file, and those writes would be lost."""
        if self._index_inode() != self._inode:
            raise SetupError(f"the store in {self._disk.root} was removed while in use")

    def draft(self, label: Label) -> Draft:
        """Begin a share. The caller must close the draft, kept or not."""
        return Draft(label, self._format(label), self._new_file, self._runtime, self._name)

    def require_new(self, label: Label) -> None:
        with storage_errors(self._name):
            self._shelf.require_new(self._reader, label)

    async def keep(self, draft: Draft) -> None:
        """Store a client's share durably. Raises Conflict if it was ever stored or destroyed."""

        def work(index: Index) -> None:
            self._shelf.require_new(index, draft.label)
            self._shelf.enter(index, draft)

        await draft.seal()
        await self._write(work)

    async def keep_rebuilt(self, drafts: Sequence[Draft]) -> None:
        """Store shares durably, except where an intact one or a destroy is there already."""

        def work(index: Index) -> None:
            for draft in drafts:
                if self._shelf.wants(index, share_key(draft.label), draft.label):
                    self._shelf.enter(index, draft)

        for draft in drafts:
            await draft.seal()
        await self._write(work)

    async def read_block(
        self, label: Label, block: int, width: int | None = None, *, displaced: bool = False
    ) -> bytes:
        """Return a block that has passed its checksum. Raises ShareUnusable."""
        with storage_errors(self._name):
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
                await self._write(lambda index: index.mark_damaged(entry.key))
            raise ShareUnusable(f"the share on {self._name} is damaged")
        return data

    async def holds(self, extents: Sequence[Extent]) -> list[bool]:
        """Say which shares are here. Small ones are checked in full, and files by their size."""

        def check(index: Index, extent: Extent) -> bool:
            entry = index.entry(share_key(extent.label))
            if entry is None or entry.damaged or entry.width != extent.width:
                return False
            if entry.body is None:
                file = self._disk.stat(share_path(STORE, entry.key))
                size = self._format(extent.label).stored_bytes(entry.width)
                intact = file is not None and file.st_size == size
            else:
                intact = self._read(extent.label, entry, 0) is not None
            if not intact:
                index.mark_damaged(entry.key)
            return intact

        return await self._write(lambda index: [check(index, extent) for extent in extents])

    def damaged(self) -> list[Extent]:
        with storage_errors(self._name):
            rows = self._reader.damaged(PAGE_ROWS)
        return [Extent(Label.decode(label), width) for label, width in rows]

    async def recheck_damaged(self) -> bool:
        """Clear shares whose fault has passed, as when a disk was away. Says if any had."""
        cleared = False
        for share in self.damaged():
            with suppress(ShareUnusable):
                for block in range(share.blocks):
                    await self.read_block(share.label, block)
                key = share_key(share.label)
                await self._write(partial(Index.mark_damaged, key=key, damaged=False))
                cleared = True
        return cleared

    async def apply(self, records: Records) -> list[Record]:
        """Keep the records, and erase what they order. Returns the destroys carried out."""
        if records.incarnation != self.incarnation:
            raise Conflict(f"the records are for an earlier store of {self._name}")

        def work(index: Index) -> list[Record]:
            index.set_cursor(records.catalog_id, records.through)
            return self._shelf.record(index, records.records)

        return await self._write(work)

    async def displace(self, labels: Sequence[Label]) -> None:
        """Set shares aside that a check found wrong, so that they can be rebuilt."""
        await self._for_each(self._shelf.displace, labels)

    async def drop_displaced(self, label: Label) -> None:
        await self._for_each(self._shelf.drop_displaced, [label])

    async def drop_unfinished(self, labels: Sequence[Label]) -> None:
        await self._for_each(self._shelf.drop_unfinished, labels)

    async def rot(self, label: Label) -> None:
        """Flip a bit of a share, as a failing disk would. Drills do this to their canaries."""

        def work(index: Index) -> None:
            if entry := index.entry(share_key(label)):
                path, size = (
                    share_path(STORE, entry.key),
                    self._format(label).stored_bytes(entry.width),
                )
                content = bytearray(entry.body or self._disk.read(path, 0, size))
                content[-CHECKSUM_BYTES - 1] ^= 1
                if entry.body:
                    index.put(entry._replace(body=bytes(content)))
                else:
                    self._disk.write(path, bytes(content))

        await self._write(work)

    async def absorb(self, folder: str, *, overriding: bool) -> None:
        """Take in what another store of this node has and this one lacks. Safe to repeat.

        With `overriding`, its intact shares also replace the ones that were rebuilt here.
        """

        def take_records(old: Index, after: bytes, index: Index) -> bytes:
            records = old.records_after(after, PAGE_ROWS)
            self._shelf.record(index, list(records.values()))
            return max(records, default=b"")

        def take_shares(old: Index, after: bytes, index: Index) -> bytes:
            entries = old.entries_after(after, PAGE_ROWS)
            for entry in entries:
                label, better = Label.decode(entry.label), overriding and not entry.damaged
                if self._shelf.wants(index, entry.key, label, overriding=better):
                    if entry.body is None and self._disk.stat(share_path(folder, entry.key)):
                        self._disk.move(share_path(folder, entry.key), share_path(STORE, entry.key))
                    index.put(entry)
                    self._shelf.retire(index, entry.key)
            return entries[-1].key if entries else b""

        with storage_errors(self._name):
            old = Index(self._disk.database(f"{folder}/{_INDEX}"))
        with closing(old):
            for take in (take_records, take_shares):
                after = b""
                while after := await self._write(partial(take, old, after)):
                    pass

    async def _for_each(
        self, change: Callable[[Index, Label], None], labels: Sequence[Label]
    ) -> None:
        def work(index: Index) -> None:
            for label in labels:
                change(index, label)

        await self._write(work)

    async def _write(self, work: Callable[[Index], T]) -> T:
        with storage_errors(self._name):
            result = await self._writes.run(work)
            self.require_in_place()
        return result

    def _read(self, label: Label, entry: Entry, block: int) -> bytes | None:
        share_format = self._format(label)
        if entry.body is not None:
            return share_format.unframed(block, entry.body)
        try:
            framed = self._disk.read(
                share_path(STORE, entry.key), *share_format.span(entry.width, block)
            )
        except OSError as error:
            if error.errno not in _LOST:
                raise
            return None
        return share_format.unframed(block, framed)

    def _format(self, label: Label) -> ShareFormat:
        return ShareFormat(label, self._member.slot)

    def _new_file(self) -> NewFile:
        return self._disk.new_file(f"{_INCOMING}/{self._runtime.random(16).hex()}")

    def _index_inode(self) -> int | None:
        file = self._disk.stat(f"{STORE}/{_INDEX}")
        return file.st_ino if file else None
