"""Stores secrets again through the client: to sign them, or for a scheme that no move can reach."""

from contextlib import aclosing, suppress

from reknit._sdk.operations import AsyncSecrets
from reknit_cli import folders
from reknit_cluster.errors import Conflict, NotFound, PreconditionFailed


async def rewrite(
    client: AsyncSecrets, prefix: str, profile: str | None, *, destroy_old: bool, unsigned: bool
) -> int:
    """Return how many got a new version. One that someone else changes meanwhile is left alone.

    With `unsigned`, only those of format 1 get one, and by default under the profile they have.
    """
    latest = {secret.name: secret.version async for secret in client.secrets(prefix)}
    if not latest:
        raise NotFound(f"there is no secret under {prefix!r} that this token may read")
    groups = await client.groups() if unsigned else []
    profiles = {spec: name for g in groups for name, spec in reversed(g["profiles"].items())}

    async def one(name: str) -> bool:
        with suppress(NotFound, PreconditionFailed):
            wanted = profile
            if unsigned:
                (old,) = [v for v in await client.history(name) if v.version == latest[name]]
                if old.format not in (1, None):
                    return False
                wanted = profile or profiles[old.scheme]
            async with aclosing(client.stream(name, version=latest[name])) as pieces:
                new = await client.put(name, pieces, profile=wanted, if_version=latest[name])
            history = await client.history(name) if destroy_old or unsigned else []
            if unsigned and any(
                v.version == new.version and v.format in (1, None) for v in history
            ):
                raise Conflict("new versions are not signed yet: run `reknit upgrade` first")
            for old in history if destroy_old else ():
                if old.version < new.version and old.state != "destroyed":
                    await client.delete(name, version=old.version, destroy=True)
            return True
        return False

    return sum((await folders.each(latest, one, "rewriting", writes=True)).values())
