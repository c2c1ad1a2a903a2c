"""A node's part in a failure drill: being killed, wiped, or having test shares corrupted.

A kill really ends the process. A wipe only moves the store to another folder, where it stays unread
until the coordinator says that the drill is over. After a failed drill the old store is put back.
After a successful one the old store is erased, but any share that was not rebuilt is first taken
from it. The catalog may have lost track of such a share, and a drill must not destroy data.
"""

import asyncio
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_file import SET_ASIDE
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.sqlite import storage_errors
from reknit_cluster.errors import BadRequest, Conflict, Damaged, Forbidden
from reknit_cluster.limits import DRILL_POLL_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Label
from reknit_cluster.model.names import CANARIES
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Runtime
from reknit_node.store.index import Index
from reknit_node.store.opening import owner_of
from reknit_node.store.rules import STORE, share_path
from reknit_node.store.share_format import CHECKSUM_BYTES, share_key
from reknit_node.store.share_store import ShareStore
from reknit_protos.node_pb2 import DrillRequest
from reknit_protos.shares_pb2 import CORRUPT, KILL, WIPE
from reknit_protos.transport_pb2 import Empty

log = logging.getLogger(__name__)

_WIPE = "wipe-"
_SET_ASIDE = "set-aside-"
_TRASH = "trash"


def finish_wipe(disk: Disk) -> None:
    """Carry out a wipe that was ordered before the last exit. Call before opening the store."""
    for drill in _drills(disk, _WIPE):
        if disk.stat(STORE) and not disk.stat(_SET_ASIDE + drill):
            disk.move(STORE, _SET_ASIDE + drill)
            log.warning("drill %s: starting with an empty store", drill)
        disk.remove(_WIPE + drill)
    disk.remove(_TRASH)


async def corrupt_share(disk: Disk, store: ShareStore, label: Label) -> None:
    """Flip one bit in a share's last block, as a failing disk would. The store is not told."""

    def flip(index: Index) -> None:
        if entry := index.entry(share_key(label)):
            path = share_path(STORE, entry.key)
            file = disk.stat(path)
            content = bytearray(entry.body or disk.read(path, 0, file.st_size if file else 0))
            content[-CHECKSUM_BYTES - 1] ^= 1
            if entry.body:
                index.put(entry._replace(body=bytes(content)))
            else:
                disk.write(path, bytes(content))

    await store.transact(flip)


class DrillCalls:
    """Injects the faults that an admin's drill asks for, and cleans up after a wipe."""

    def __init__(
        self,
        credentials: Credentials,
        disk: Disk,
        store: ShareStore,
        tokens: Tokens,
        runtime: Runtime,
        die: Callable[[], None],
    ) -> None:
        self.unsettled = _drills(disk, _SET_ASIDE)
        """The ids of wipe drills whose old store is still set aside."""
        self._credentials, self._disk, self._store = credentials, disk, store
        self._tokens, self._runtime, self._die = tokens, runtime, die
        self._name = credentials.identity.name

    @property
    def folders(self) -> list[str]:
        """The folders that hold a store set aside by a drill."""
        return [_SET_ASIDE + drill for drill in self.unsettled]

    def add_to(self, service: Service) -> None:
        service.unary(methods.DRILL, self._inject_fault)

    async def settle(self, drill: str, succeeded: bool) -> None:
        """End a wipe drill: merge the old store into the current one, and erase the old folder."""
        folder, me = _SET_ASIDE + drill, self._credentials.identity
        with storage_errors(self._name):
            is_merged = False
            with suppress(Damaged):
                if owner_of(self._disk, folder, me) == me.store_owner:
                    await self._store.merge(folder, overriding=not succeeded)
                    is_merged = True
            # The old store is damaged or another node's, so keep it for an operator.
            if not is_merged and self._disk.stat(folder):
                self._disk.move(folder, SET_ASIDE + drill)
            await self._runtime.offload(partial(self._erase, drill))
        self.unsettled.remove(drill)
        log.info("drill %s is over: the old store is merged and erased", drill)

    async def _inject_fault(self, _: Identity, request: DrillRequest) -> Empty:
        self._tokens.authorize(request.token, self._credentials.identity, Operation.ADMIN)
        if not self._credentials.manifest.drills:
            raise Forbidden("this cluster's manifest does not allow drills")
        if request.fault not in (KILL, WIPE, CORRUPT) or not re.fullmatch(
            "[0-9a-f]{16}", request.drill_id
        ):
            raise BadRequest("a drill needs a fault and an id")
        if self.unsettled:
            raise Conflict(f"{self._name} still has a store set aside from another drill")
        if request.fault == CORRUPT:
            labels = [
                Label.from_wire(wire, self._credentials.manifest) for wire in request.canaries
            ]
            if not all(label.name.startswith(f"{CANARIES}{request.drill_id}/") for label in labels):
                raise BadRequest("a drill corrupts only its own canaries")
            for label in labels:
                await corrupt_share(self._disk, self._store, label)
            return Empty()
        if request.fault == WIPE:
            with storage_errors(self._name):
                await self._runtime.offload(
                    partial(self._disk.write, _WIPE + request.drill_id, b"")
                )
        log.warning("drill %s: ending this process", request.drill_id)
        # The delay lets the reply to this call go out before the process ends.
        asyncio.get_running_loop().call_later(DRILL_POLL_S, self._die)
        return Empty()

    def _erase(self, drill: str) -> None:
        """Erase a drill's old store. Rename it first, so a crash leaves no half store to merge."""
        self._disk.remove(_TRASH)
        if self._disk.stat(_SET_ASIDE + drill):
            self._disk.move(_SET_ASIDE + drill, _TRASH)
            self._disk.remove(_TRASH)


def _drills(disk: Disk, prefix: str) -> list[str]:
    return [name.removeprefix(prefix) for name in disk.names_in(".") if name.startswith(prefix)]
