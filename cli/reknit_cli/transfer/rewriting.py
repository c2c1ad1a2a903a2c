"""`reknit rewrite`: stores secrets again, to sign them, or to change scheme where no move can."""

import asyncio
from contextlib import aclosing, suppress

from reknit import AsyncClient
from reknit._sdk.operations import AsyncSecrets
from reknit._settings import find_coordinator
from reknit_cli.failures import with_hint
from reknit_cli.transfer import folders
from reknit_cluster.errors import Conflict, NotFound, PreconditionFailed, ReknitError
from reknit_cluster.limits import SHIPPED


async def rewrite(
    client: AsyncSecrets, prefix: str, profile: str | None, *, destroy_old: bool, unsigned: bool
) -> int:
    """Store each secret again, and return how many. One that changes meanwhile is skipped.

    With `unsigned`, only the secrets in format 1 are rewritten, by default under their own
    profiles.
    """
    if unsigned:
        await _require_signing(client)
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
                raise _not_signing()  # An older gateway behind the same address took the put.
            for old in history if destroy_old else ():
                if old.version < new.version and old.state != "destroyed":
                    await client.delete(name, version=old.version, destroy=True)
            return True
        return False

    return sum((await folders.for_each(latest, one, "rewriting", writes=True)).values())


async def _require_signing(client: AsyncSecrets) -> None:
    """Raise, before any put, unless new versions are signed.

    A useless unsigned version could push an older version past `max_versions`, and so destroy it.
    """
    if await _format_written_by(client) == 1:
        # A gateway takes this long to see a new manifest.
        await asyncio.sleep(SHIPPED.roster_fresh_s)
        if await _format_written_by(client) == 1:
            raise _not_signing()


async def _format_written_by(client: AsyncSecrets) -> int:
    if isinstance(client, AsyncClient):
        return int((await client.status()).get("format", 1))
    from reknit_cluster.auth.credentials import Credentials
    from reknit_cluster.model.identity import Role

    await client.groups()  # This brings the latest manifest into the credentials folder.
    _, folder = find_coordinator()
    return Credentials(folder, Role.CLIENT).manifest.payload_format


def _not_signing() -> ReknitError:
    error = Conflict("new versions are not signed yet")
    return with_hint(error, "upgrade every service and gateway, and then run `reknit upgrade`")
