"""The routes that Vault's clients call first: the server's state, and their own token's."""

import math
from collections import Counter
from contextlib import suppress
from importlib import metadata

from fastapi import Response

from reknit._core.admin import mounts
from reknit._gateway.vault import mount_routes
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.documents import Document
from reknit._gateway.vault.responses import envelope, respond, time_text
from reknit_cluster.auth.access import ALL_RIGHTS, Operation
from reknit_cluster.errors import BadRequest, Forbidden, Unavailable
from reknit_cluster.limits import NAMED_MAX
from reknit_cluster.model import loose
from reknit_cluster.model.manifest import DEFAULT_PROFILE

# Clients choose features by the server's version. This API follows the KV API of Vault 1.15.
_VERSION = f"1.15.0+reknit.{metadata.version('reknit')}"
_CAPABILITIES = {Operation.READ: ("read", "list"), Operation.WRITE: ("create", "update", "delete")}


async def health(call: VaultCall) -> Response:
    state = await _state(call) | {
        "standby": False,
        "performance_standby": False,
        "replication_performance_mode": "disabled",
        "replication_dr_mode": "disabled",
        "server_time_utc": int(call.client.cluster.runtime.now()),
    }
    parameter, usual = ("sealedcode", 503) if state["sealed"] else ("activecode", 200)
    status = call.number(parameter) or usual
    if not 200 <= status <= 599:
        raise BadRequest(f"{parameter} must be from 200 to 599")
    return Response(status_code=status) if status in (204, 304) else respond(state, status)


async def seal_status(call: VaultCall) -> Response:
    scheme = call.client.cluster.manifest.profile(DEFAULT_PROFILE)
    seal = {"type": "shamir", "t": scheme.need, "n": scheme.n, "progress": 0, "nonce": ""}
    flags = {"migration": False, "recovery_seal": False, "storage_type": "reknit"}
    return respond(await _state(call) | seal | flags)


async def initialized(call: VaultCall) -> Response:
    return respond({"initialized": True})


async def leader(call: VaultCall) -> Response:
    addresses = {"leader_address": "", "leader_cluster_address": ""}
    return respond(
        {"ha_enabled": False, "is_self": False, "performance_standby": False} | addresses
    )


async def look_up_token(call: VaultCall) -> Response:
    cluster = call.client.cluster
    # Called only so that the coordinator can refuse a revoked token.
    await mounts.find(cluster, call.token, "")
    caller = cluster.caller(call.token)
    expiry, is_root = caller.expires_at, all(caller.may(*right) for right in ALL_RIGHTS)
    expires = math.isfinite(expiry)
    data = {
        "id": call.token,
        "accessor": caller.id,
        "policies": ["root" if is_root else "default"],
        "ttl": max(1, int(expiry - cluster.runtime.now())) if expires else 0,
        "expire_time": time_text(expiry) if expires else None,
        "renewable": False,
        "type": "service",
        "display_name": "token",
        "entity_id": "",
        "explicit_max_ttl": 0,
        "meta": None,
        "num_uses": 0,
        "orphan": False,
        "path": "auth/token/create",
    }
    return respond(envelope(data))


async def renew_token(call: VaultCall) -> Response:
    await mounts.find(call.client.cluster, call.token, "")
    raise BadRequest("lease is not renewable: issue a new token with `reknit token create`")


async def capabilities(call: VaultCall) -> Response:
    token, body = call.token, await call.body()
    paths = body.get("paths") or body.get("path")
    paths = paths if isinstance(paths, list) else loose.text(paths or "", "paths").split(",")
    if not any(paths) or len(paths) > NAMED_MAX:
        raise BadRequest(f"give 1 to {NAMED_MAX} paths")
    cluster, found = call.client.cluster, {}
    for path in (loose.text(path, "a path") for path in paths):
        mount = ""
        with suppress(Forbidden):
            mount, _ = await mount_routes.find_mount(call, path) or ("", None)
        name = mount + path.removeprefix(mount).partition("/")[2]
        rights = [op for op in _CAPABILITIES if mount and cluster.caller(token).may(op, name)]
        words = [word for right in rights for word in _CAPABILITIES[right]]
        found[path] = sorted(words + ["patch"] * (len(rights) == 2)) or ["deny"]
    if len(found) == 1:
        found["capabilities"] = next(iter(found.values()))
    return respond(found | envelope(found))


async def _state(call: VaultCall) -> Document:
    """Return the fields that health and seal status share.

    Reknit has no seal, so a cluster reports itself as sealed when it can serve no read.
    """
    cluster = call.client.cluster
    try:
        await cluster.refresh()
        up = Counter(n.group for n in cluster.manifest.members.values() if cluster.state(n).up)
    except Unavailable:
        up = Counter()
    manifest = cluster.manifest
    can_read = any(up[g] >= manifest.profile(DEFAULT_PROFILE, g).need for g in manifest.groups)
    return {
        "initialized": True,
        "sealed": not can_read or bool(cluster.problem),
        "version": _VERSION,
        "cluster_name": "reknit",
        "cluster_id": manifest.cluster,
    }
