"""The routes that Vault's clients call first: the server's state, and what their token may do."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from importlib import metadata

from fastapi import Response

from reknit._core.admin import mounts, token_admin
from reknit._core.signin.token_routes import as_bad_token, policies_of
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.documents import Document
from reknit._gateway.vault.responses import envelope, respond
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Unavailable
from reknit_cluster.limits import NAMED_MAX
from reknit_cluster.model import loose
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.signin.policy_rules import ALWAYS_ALLOWED
from reknit_cluster.signin.terms import ROOT_POLICY
from reknit_protos.coordinator_pb2 import TokenCheck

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


async def own_capabilities(call: VaultCall) -> Response:
    return await _capabilities(call, call.token, await call.body())


async def capabilities(call: VaultCall) -> Response:
    """Whoever holds a token may ask about it, so the token in the body asks for itself."""
    await token_admin.check(call.client.cluster, call.token)
    body = await call.body()
    if not (token := loose.text(body.get("token") or "", "token").strip()):
        raise BadRequest("no token found")
    with as_bad_token():
        call.client.cluster.tokens.require_genuine(token)
        return await _capabilities(call, token, body)


async def _capabilities(call: VaultCall, token: str, body: Document) -> Response:
    paths = body.get("paths") or body.get("path")
    paths = paths if isinstance(paths, list) else loose.text(paths or "", "paths").split(",")
    if not any(paths) or len(paths) > NAMED_MAX:
        raise BadRequest(f"give 1 to {NAMED_MAX} paths")
    paths = [loose.text(path, "a path") for path in paths]
    cluster = call.client.cluster
    reached = await mounts.find(cluster, token)
    places = [_place_of(path, reached) for path in paths]
    caller, standing = cluster.caller(token), await token_admin.check(cluster, token, places)
    found = {}
    for index, (path, place) in enumerate(zip(paths, places, strict=True)):
        if policies_of(standing.info) == [ROOT_POLICY]:
            words = [ROOT_POLICY]
        elif not place.name:
            words = list(ALWAYS_ALLOWED.get(path, ()))
        elif caller.policies:
            words = "".join(standing.capabilities[index : index + 1]).replace(",", " ").split()
        else:
            rights = [op for op in _CAPABILITIES if caller.may(op, place.name)]
            words = [word for right in rights for word in _CAPABILITIES[right]]
            words += ["patch"] * (len(rights) == 2)
        found[path] = sorted(words) or ["deny"]
    if len(found) == 1:
        found["capabilities"] = next(iter(found.values()))
    return respond(found | envelope(found))


def _place_of(path: str, reached: Iterable[str]) -> TokenCheck.Place:
    """Return the route and the secret's name that a path stands for. Empty outside the mounts."""
    path = unicodedata.normalize("NFC", path)
    if not (mount := next(filter(path.startswith, reached), "")):
        return TokenCheck.Place()
    rest = normalise_fragment(path[len(mount) :], "path", slack_bytes=len("undelete/"))
    route, _, key = rest.partition("/")
    return TokenCheck.Place(route="data" if route == "subkeys" else route, name=mount + key)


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
