"""The KV routes that read and write values.

Vault numbers a key's versions from 1 again once the key is erased. The catalog never uses a number
twice, so these routes subtract `Metadata.erased`, the last number that was erased.
"""

import asyncio
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from fastapi import Response

from reknit._gateway.http.admission import admit_transfer
from reknit._gateway.vault import documents, fields
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.documents import Document
from reknit._gateway.vault.responses import envelope, respond, time_text
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import (
    BadRequest,
    NotFound,
    PreconditionFailed,
    PreconditionRequired,
    Unavailable,
)
from reknit_cluster.model import loose
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.model.names import normalise_name
from reknit_cluster.signin.policies import Action
from reknit_protos.coordinator_pb2 import Condition
from reknit_protos.shares_pb2 import Record

# Concurrent patches to one key conflict, and all but one must retry. So within a gateway they take
# turns, under one lock for each name.
_patch_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


class _Version(NamedTuple):
    """One version of a key as it was read, with the key's metadata."""

    record: Record
    metadata: Metadata
    document: Document | None
    """The version's value, or None if the version is deleted or destroyed."""


def version_state_json(record: Record) -> Document:
    """Return when a version was created and deleted, and whether it is destroyed."""
    deleted_at = record.deleted_at if record.HasField("deleted_at") else record.expires_at
    return {
        "created_time": time_text(record.created_at),
        "deletion_time": time_text(deleted_at),
        "destroyed": record.destroyed,
    }


async def read(call: VaultCall) -> Response:
    found = await _read(call, call.number("version"))
    return await _answer(call, found, "data", found.document)


async def read_subkeys(call: VaultCall) -> Response:
    depth, found = call.number("depth"), await _read(call, call.number("version"))
    keys = await call.compute(lambda: documents.subkeys(found.document or {}, depth))
    return await _answer(call, found, "subkeys", None if found.document is None else keys)


async def write(call: VaultCall) -> Response:
    data, condition, warnings = await _write_request(call)
    return respond(envelope(await _store(call, data, condition), warnings))


async def patch(call: VaultCall) -> Response:
    """Merge a patch into the latest version, and start again if another write came between."""
    data, condition, warnings = await _write_request(call)
    await call.require_policy(Action.PATCH, normalise_name(call.name))
    has_cas, condition.is_patch = condition.HasField("kv_version"), True
    async with _patch_locks.setdefault(normalise_name(call.name), asyncio.Lock()):
        for _ in range(limits.KV_TRIES_MAX):
            old = await _read(call, 0)
            if not has_cas and (old.metadata.cas_required or call.mount_settings.cas_required):
                raise PreconditionRequired("")
            if has_cas and condition.kv_version != old.record.version - old.metadata.erased:
                raise PreconditionFailed("")
            if old.document is None:
                return respond(envelope(_version_json(old.record, old.metadata)), 404)
            condition.one_of[:] = [old.record.version]
            try:
                new = await _store(call, documents.merged(old.document, data), condition)
            except PreconditionFailed:
                continue
            return respond(envelope(new, warnings))
    raise _too_busy()


async def _write_request(call: VaultCall) -> tuple[Document, Condition, list[str]]:
    call.client.cluster.authorize(call.token, Operation.WRITE, normalise_name(call.name))
    body = await call.body(limits.DOCUMENT_BYTES_MAX)
    if body.get("data") is None:
        raise BadRequest("no data provided")
    condition = Condition(mount=call.mount)
    if (cas := loose.mapping(body.get("options"), "options").get("cas")) is not None:
        if (number := loose.integer(cas, "the check-and-set parameter")) < 0:
            raise PreconditionFailed("")
        condition.kv_version = number
    return loose.mapping(body["data"], "data"), condition, fields.ignored(body, "data", "options")


async def _store(call: VaultCall, data: Document, condition: Condition) -> Document:
    value = await call.compute(lambda: documents.require_storable(documents.encode(data)))
    reply = await call.client.put(call.token, call.name, value, condition=condition)
    record = Record(version=reply.version, created_at=reply.created_at, expires_at=reply.expires_at)
    return _version_json(record, Metadata.from_json(reply.metadata_json))


async def _read(call: VaultCall, number: int) -> _Version:
    """Read the version that Vault calls `number`. 0 means the latest."""
    for _ in range(limits.KV_TRIES_MAX):
        history = await call.client.describe(call.token, call.name, only=number, kv=True)
        if not history.versions:
            raise NotFound("")
        record, metadata = history.versions[0], Metadata.from_json(history.metadata_json)
        if record.destroyed or record.HasField("deleted_at"):
            return _Version(record, metadata, None)
        try:
            value = await _value(call, record.version)
        except NotFound:  # The version was deleted after the catalog described it.
            continue
        document = await call.compute(partial(documents.of_value, value))
        return _Version(record, metadata, document)
    raise _too_busy()


async def _value(call: VaultCall, version: int) -> bytes:
    download = await call.client.open(
        call.token, call.name, version, before_large=partial(admit_transfer, call.request)
    )
    if download.size > limits.DOCUMENT_BYTES_MAX:
        raise documents.too_large(download.size)
    await call.reserve_memory(download.size)
    return b"".join([piece async for piece in download.read(0, download.size)])


async def _answer(call: VaultCall, found: _Version, key: str, content: Document | None) -> Response:
    data = {key: content, "metadata": _version_json(found.record, found.metadata)}
    status = 404 if content is None else 200
    return await call.compute(lambda: respond(envelope(data), status))


def _version_json(record: Record, metadata: Metadata) -> Document:
    return version_state_json(record) | {
        "version": record.version - metadata.erased,
        "custom_metadata": dict(metadata.custom) or None,
    }


def _too_busy() -> Unavailable:
    return Unavailable(
        f"the key changed {limits.KV_TRIES_MAX} times meanwhile; nothing was written"
    )
