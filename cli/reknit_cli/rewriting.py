"""Stores secrets again through the client, for a change of scheme that no move can make."""

from contextlib import aclosing, suppress

from reknit._sdk.operations import AsyncSecrets
from reknit_cli import folders
from reknit_cluster.errors import NotFound, PreconditionFailed


async def rewrite(client: AsyncSecrets, prefix: str, profile: str, *, destroy_old: bool) -> int:
    """Return how many got a new version. One that someone else changes meanwhile is left alone."""
    latest = {secret.name: secret.version async for secret in client.secrets(prefix)}
    if not latest:
        raise NotFound(f"there is no secret under {prefix!r} that this token may read")

    async def one(name: str) -> bool:
        with suppress(NotFound, PreconditionFailed):
            async with aclosing(client.stream(name, version=latest[name])) as pieces:
                new = await client.put(name, pieces, profile=profile, if_version=latest[name])
            for old in await client.history(name) if destroy_old else ():
                if old.version < new.version and old.state != "destroyed":
                    await client.delete(name, version=old.version, destroy=True)
            return True
        return False

    return sum((await folders.each(latest, one, "rewriting", writes=True)).values())
