"""Loses an embedded cluster's catalog, or puts an old copy back."""

import shutil
from contextlib import contextmanager

from reknit_cluster.errors import Unavailable
from reknit_cluster.rpc import methods


async def back_up(cluster):
    await cluster.stop("coordinator")
    shutil.copytree(cluster.data("coordinator"), cluster.folder.root / "backup")
    await cluster.start("coordinator")
    await cluster.healthy()


async def lose(cluster):
    """Stop the coordinator, and leave it the backup if there is one, or else nothing."""
    await cluster.wipe("coordinator")
    if (backup := cluster.folder.root / "backup").exists():
        backup.rename(cluster.data("coordinator"))


@contextmanager
def failing(cluster, method=methods.APPLY_RECORDS, services=()):
    async def refuse(_):
        raise Unavailable("injected")

    keys = [(name, method) for name in services or cluster.nodes]
    cluster.hooks |= dict.fromkeys(keys, refuse)
    try:
        yield
    finally:
        for key in keys:
            del cluster.hooks[key]
