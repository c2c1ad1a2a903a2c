"""Decides, as a node starts, whether the store in its data folder is one that it can use."""

import re
from contextlib import closing, suppress

from reknit_cluster.disk.data_file import DataFile, set_aside_in
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.sqlite import storage_errors
from reknit_cluster.errors import Damaged, SetupError
from reknit_cluster.model.identity import Identity
from reknit_node.store import index
from reknit_node.store.index import Index
from reknit_node.store.rules import STORE


def usable_store(disk: Disk, me: Identity) -> DataFile:
    """Return the store's database file, after setting aside a damaged or another node's store.

    The node then starts empty, and is repaired. Raises SetupError for another cluster's store.
    """
    file = DataFile(disk, STORE, index.FILE, me.name)
    owner = owner_of(disk, STORE, me)
    name, _, cluster = owner.partition(".")
    if damage := file.damage():
        file.set_aside(damage)
    elif owner and cluster != me.cluster:
        raise SetupError(f"{disk.root} holds the shares of another cluster; nothing was changed")
    elif owner and name != me.name:
        # If two nodes' folders were swapped and then swapped back, this node's own store is among
        # those set aside.
        own = [f for f in set_aside_in(disk) if owner_of(disk, f, me) == me.store_owner]
        file.set_aside(f"it holds the shares of {name}", re.sub(r"[^\w-]", "", name)[:32])
        if own:
            disk.move(own[-1], STORE)
            return usable_store(disk, me)
    elif not owner and disk.stat(file.path) and not _is_blank(disk, me):
        file.set_aside("it does not say whose it is")
    return file


def owner_of(disk: Disk, folder: str, me: Identity) -> str:
    """Return the owner of the store in `folder`, or "" if there is no readable store."""
    file = disk.stat(path := f"{folder}/{index.FILE}")
    if file and file.st_size:
        with suppress(Damaged), storage_errors(me.name), closing(disk.database(path)) as db:
            return Index(db).owner()
    return ""


def _is_blank(disk: Disk, me: Identity) -> bool:
    with storage_errors(me.name), closing(disk.database(f"{STORE}/{index.FILE}")) as db:
        return not db.execute("SELECT 1 FROM sqlite_master").fetchall()
