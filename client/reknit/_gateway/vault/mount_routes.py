"""The routes under sys/ that show and manage mounts. Every mount is KV version 2."""

import uuid
from contextlib import suppress

from fastapi import Response

from reknit._core.admin import mounts
from reknit._gateway.http.vault_errors import VaultError
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.documents import Document, Number
from reknit._gateway.vault.responses import envelope, no_result, respond
from reknit_cluster.errors import BadRequest, NotFound
from reknit_cluster.limits import CUSTOM_VALUE_BYTES_MAX
from reknit_cluster.model import loose
from reknit_cluster.model.metadata import Metadata, require_text
from reknit_cluster.model.names import normalise_fragment, normalise_name
from reknit_protos.coordinator_pb2 import MountRequest, Settings

_LEASES = {"default_lease_ttl": 0, "max_lease_ttl": 0, "force_no_cache": False}
_OPTIONS = {"version": "2"}


async def find_mount(call: VaultCall, path: str) -> tuple[str, Metadata] | None:
    """Return the mount that a path is in, and its settings."""
    path = normalise_fragment(path, "path", slack_bytes=len("undelete/"))
    found = await mounts.find(call.client.cluster, call.token, path.removesuffix("/") + "/")
    return next(iter(found.items()), None)


async def list_all(call: VaultCall) -> Response:
    found = await _all(call)
    return respond(found | envelope(found))  # Older clients expect the mounts outside `data`.


async def list_for_ui(call: VaultCall) -> Response:
    return respond(envelope({"secret": await _all(call), "auth": {}}))


async def find_for_ui(call: VaultCall) -> Response:
    if not (found := await find_mount(call, call.key)):
        # Send 403, since a 404 would make the `vault` command assume a KV version 1 mount.
        raise VaultError(403, "no KV mount holds this path: `vault secrets list` shows them")
    return respond(envelope(_mount_json(call, *found) | {"path": found[0]}))


async def read(call: VaultCall) -> Response:
    mount = _mount_json(call, *await _existing(call))
    return respond(mount | envelope(mount))


async def read_tuning(call: VaultCall) -> Response:
    _, metadata = await _existing(call)
    tuning = _LEASES | {"description": metadata.description, "options": _OPTIONS}
    return respond(tuning | envelope(tuning))


async def add(call: VaultCall) -> Response:
    token, path, body = call.token, _path(call), await call.body()
    if body.get("type") not in ("kv", "kv-v2"):
        raise BadRequest("Reknit has one kind of secrets engine: give the type kv-v2")
    _require_version_2(body, "1" if body["type"] == "kv" else "2")
    warnings = _not_kept(body.get("config"))
    reply = await mounts.change(call.client.cluster, token, path, MountRequest.ADD, _settings(body))
    adopted = (
        f"{path} has secrets already. The mount keeps all their versions until its "
        "max_versions is lowered, and removing the mount destroys them."
    )
    return no_result([adopted] * reply.adopted + warnings)


async def tune(call: VaultCall) -> Response:
    (path, _), body = await _existing(call), await call.body()
    _require_version_2(body, "2")
    cluster = call.client.cluster
    await mounts.change(cluster, call.token, path, MountRequest.CONFIGURE, _settings(body))
    return no_result(_not_kept(body))


async def remove(call: VaultCall) -> Response:
    with suppress(NotFound):
        await mounts.change(call.client.cluster, call.token, _path(call), MountRequest.REMOVE)
    return no_result()


def _path(call: VaultCall) -> str:
    return normalise_name(call.key.removesuffix("/")) + "/"


async def _existing(call: VaultCall) -> tuple[str, Metadata]:
    found = await find_mount(call, path := _path(call))
    if not found or found[0] != path:
        raise BadRequest(f"No secret engine mount at {path}")
    return found


async def _all(call: VaultCall) -> Document:
    found = await mounts.find(call.client.cluster, call.token)
    return {path: _mount_json(call, path, metadata) for path, metadata in found.items()}


def _require_version_2(body: Document, default: str) -> None:
    version = loose.mapping(body.get("options"), "options").get("version") or default
    if loose.text(version, "the version") != "2":
        raise BadRequest("Reknit offers only version 2 of KV: give the type kv-v2")


def _settings(body: Document) -> Settings:
    if (description := body.get("description")) is not None:
        require_text(description, "the description", CUSTOM_VALUE_BYTES_MAX)
    return Settings(description=description)


def _not_kept(tuning: object) -> list[str]:
    """Return a warning about the tuning that is given a value, since a mount keeps none."""
    unset: tuple[object, ...] = (None, False, "", "0", "0s", "system", [], {})
    names = [
        name[:64]
        for name, value in sorted(loose.mapping(tuning, "config").items())
        if name not in ("description", "options")
        and (loose.text(value, name) if isinstance(value, Number) else value) not in unset
    ]
    return [f"Reknit keeps no such setting of a mount: {', '.join(names[:20])}"] * bool(names)


def _mount_json(call: VaultCall, path: str, metadata: Metadata) -> Document:
    seed = f"{call.client.cluster.manifest.cluster} {metadata.created_at} {path}"
    identifier = uuid.uuid5(uuid.NAMESPACE_OID, seed)
    return {
        "type": "kv",
        "options": _OPTIONS,
        "description": metadata.description,
        "uuid": str(identifier),
        "accessor": f"kv_{identifier.hex[:8]}",
        "config": _LEASES,
        "local": False,
        "seal_wrap": False,
        "external_entropy_access": False,
    }
