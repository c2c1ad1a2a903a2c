"""A share on its way into the store, one block at a time."""

import asyncio
from collections.abc import Callable
from functools import partial

from reknit_cluster.disk.data_file import DataFile
from reknit_cluster.disk.data_folder import NewFile
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import SYNC_EVERY_BYTES
from reknit_cluster.model.labels import Label
from reknit_cluster.runtime import Runtime
from reknit_node.store.share_format import ShareFormat


class Draft:
    """A share that is being written, and is not yet in the store.

    A share of one small block stays in memory, as `body`. Any other goes to a temporary `file`.
    """

    def __init__(
        self,
        label: Label,
        share_format: ShareFormat,
        new_file: Callable[[], NewFile],
        runtime: Runtime,
        data_file: DataFile,
    ) -> None:
        self.label = label
        self.width = 0
        self.body: bytes | None = None
        self.file: NewFile | None = None
        self._format = share_format
        self._new_file = new_file
        self._runtime = runtime
        self._data_file = data_file
        self._unsynced_bytes = 0

    async def append(self, block: bytes) -> None:
        index, after_narrow_block = divmod(self.width, self.label.block_width)
        width, odd = divmod(len(block), self.label.scheme.alpha)
        if after_narrow_block or odd or not 0 < width <= self.label.block_width:
            raise BadRequest("a block's size does not fit the share's label")
        small_bytes = self._runtime.limits.small_bytes
        self._data_file.reserve.require_room(len(block), small_bytes)
        self.width += width
        if index == 0 and len(block) <= small_bytes:
            self.body = b"".join(self._format.framed(index, block))
            return
        self.file = self.file or self._new_file()
        with self._data_file.in_use():
            await self._runtime.offload(partial(self._write, self.file, index, block))

    async def seal(self) -> None:
        """Sync the draft's file, if it has one. The share is stored once the index commits."""
        if not self.width:
            raise BadRequest("a share has at least one block")
        if self.file:
            with self._data_file.in_use():
                await self._runtime.offload(partial(self.file.append, (), sync=True))

    async def aclose(self) -> None:
        """Remove the temporary file, if the store did not take it. Finishes even when cancelled."""
        if self.file:
            with self._data_file.in_use():
                await asyncio.shield(self._runtime.offload(self.file.discard))

    def _write(self, file: NewFile, index: int, block: bytes) -> None:
        parts = [self.body or b"", *self._format.framed(index, block)]
        self.body = None
        self._unsynced_bytes += len(block)
        sync = self._unsynced_bytes >= SYNC_EVERY_BYTES
        if sync:
            self._unsynced_bytes = 0
        file.append(parts, sync=sync)
