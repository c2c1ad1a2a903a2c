"""The KV routes that touch no value: metadata, listings, deletes and a mount's configuration."""

from contextlib import suppress

from fastapi import Response

from reknit._core.admin import mounts
from reknit._gateway.vault import fields
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.data import version_state_json
from reknit._gateway.vault.documents import Document
from reknit._gateway.vault.responses import duration_text, envelope, no_result, respond, time_text
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import NotFound, TooLarge
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.model.names import normalise_name
from reknit_cluster.signin.policies import Action
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition, MountRequest

_VERSION_JSON_BYTES = 100
"""Roughly what one version adds to the size of a metadata response."""


async def read_config(call: VaultCall) -> Response:
    await call.require_policy(Action.READ_CONFIG, call.mount)
    return respond(envelope(_retention_json(call.mount_settings)))


async def write_config(call: VaultCall) -> Response:
    body, cluster = await call.body(), call.client.cluster
    settings = fields.settings(body)
    await mounts.change(cluster, call.token, call.mount, MountRequest.CONFIGURE, settings)
    warnings = fields.ignored(body, *fields.RETENTION)
    is_lowered = settings.HasField("max_versions") and settings.max_versions < limits.KEEP_ALL
    if is_lowered and call.mount_settings.max_versions == limits.KEEP_ALL:
        kept = settings.max_versions or limits.MOUNT_VERSIONS_KEPT
        warnings.append(
            f"{call.mount} kept every version. Now a key's next write destroys all but {kept}."
        )
    return no_result(warnings)


async def read_metadata(call: VaultCall) -> Response:
    page = await call.client.describe(call.token, call.name, kv=True)
    records = list(page.versions)
    while page.more:
        await _reserve_memory(call, len(records) * _VERSION_JSON_BYTES, "use /api/v1/history/")
        page = await call.client.describe(call.token, call.name, after=records[-1].version, kv=True)
        records += page.versions
    metadata = Metadata.from_json(page.metadata_json)
    versions = {r.version - metadata.erased: r for r in records if r.version > metadata.forgotten}
    times = [metadata.created_at, metadata.updated_at, *(r.created_at for r in records[-1:])]
    data = _retention_json(metadata) | {
        "current_version": max(versions, default=0),
        "oldest_version": min(versions, default=0) if metadata.pruned else 0,
        "created_time": time_text(metadata.created_at),
        "updated_time": time_text(max(times)),
        "custom_metadata": dict(metadata.custom) or None,
        "versions": {
            str(number): version_state_json(record) for number, record in versions.items()
        },
    }
    return await call.compute(lambda: respond(envelope(data)))


async def write_metadata(call: VaultCall) -> Response:
    name, body, is_patch = call.name, await call.body(), call.operation == "PATCH"
    settings = fields.settings(body, custom=True, is_patch=is_patch)
    await call.client.configure(call.token, name, settings, must_exist=is_patch, mount=call.mount)
    warnings = fields.ignored(body, *fields.RETENTION, "custom_metadata")
    if (
        settings.HasField("cas_required")
        and call.mount_settings.cas_required > settings.cas_required
    ):
        warnings.append('"cas_required" set to false, but is mandated by backend config.')
    return no_result(warnings)


async def list_keys(call: VaultCall) -> Response:
    """List a folder's keys. The parameters `after` and `limit` are OpenBao's additions."""
    folder = normalise_name((call.mount + call.key).removesuffix("/")) + "/"
    after = folder + call.query["after"] if "after" in call.query else ""
    limit = call.number("limit")
    keys: list[str] = []
    size = 0
    while not limit or len(keys) < limit:
        wanted = limit - len(keys) if limit else limits.LIST_MAX
        page = await call.client.page(call.token, folder, after, wanted, kv=True)
        keys += [entry.name.removeprefix(folder) for entry in page.entries]
        if not page.more:
            break
        after, size = page.entries[-1].name, size + page.ByteSize()
        await _reserve_memory(call, size, "list it in parts, with ?limit= and ?after=")
    if not keys:
        raise NotFound("")
    return await call.compute(lambda: respond(envelope({"keys": keys})))


async def delete_latest(call: VaultCall) -> Response:
    return await _change(call, ChangeRequest.DELETE, [])


async def erase(call: VaultCall) -> Response:
    return await _change(call, ChangeRequest.DESTROY, [])


async def change_versions(action: ChangeRequest.Action, call: VaultCall) -> Response:
    call.client.cluster.authorize(call.token, Operation.WRITE, normalise_name(call.name))
    versions = fields.versions((await call.body()).get("versions"))
    # The catalog would take an empty list to mean the latest version, or all versions.
    return await _change(call, action, versions) if versions else no_result()


async def _change(call: VaultCall, action: ChangeRequest.Action, versions: list[int]) -> Response:
    with suppress(NotFound):
        condition = Condition(mount=call.mount)
        await call.client.change(call.token, call.name, action, versions, condition, kv=True)
    return no_result()


async def _reserve_memory(call: VaultCall, size: int, advice: str) -> None:
    """Reserve memory for a response that has grown to `size` bytes, or refuse it with `advice`."""
    if size > limits.DOCUMENT_BYTES_MAX:
        raise TooLarge(f"the answer would be over {limits.DOCUMENT_BYTES_MAX:,} bytes: {advice}")
    await call.reserve_memory(size)


def _retention_json(metadata: Metadata) -> Document:
    return {
        "max_versions": metadata.max_versions,
        "cas_required": metadata.cas_required,
        "delete_version_after": duration_text(metadata.delete_after_s),
    }
