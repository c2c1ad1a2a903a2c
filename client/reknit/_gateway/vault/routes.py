"""Finds the handler for a path under /v1/.

Mounts are added and removed at run time, so these paths cannot be in FastAPI's fixed table.
"""

import unicodedata
from contextlib import suppress
from functools import partial

from fastapi import APIRouter, Request, Response

from reknit._core.admin import mounts
from reknit._core.signin.api import Route
from reknit._gateway.http.error_responses import METHODS
from reknit._gateway.http.vault_errors import PREFIX, VaultError
from reknit._gateway.vault import data, keys, mount_routes, signin, system
from reknit._gateway.vault.call import Operations, VaultCall
from reknit_cluster.errors import BadRequest, Forbidden, Unavailable
from reknit_protos.coordinator_pb2 import ChangeRequest

_WITHOUT_TOKEN: dict[str, Operations] = {
    "sys/health": {"GET": system.health},
    "sys/seal-status": {"GET": system.seal_status},
    "sys/init": {"GET": system.initialized},
    "sys/leader": {"GET": system.leader},
}
_EXACT: dict[str, Operations] = {
    "sys/capabilities": {"POST": system.capabilities},
    "sys/capabilities-self": {"POST": system.own_capabilities},
    "sys/mounts": {"GET": mount_routes.list_all},
    "sys/internal/ui/mounts": {"GET": mount_routes.list_for_ui},
}
_BY_START: dict[str, Operations] = {
    "sys/internal/ui/mounts/": {"GET": mount_routes.find_for_ui},
    "sys/mounts/": {
        "GET": mount_routes.read,
        "POST": mount_routes.add,
        "DELETE": mount_routes.remove,
    },
}
_TUNE: Operations = {"GET": mount_routes.read_tuning, "POST": mount_routes.tune}
_IN_A_MOUNT: dict[str, Operations] = {
    "config": {"GET": keys.read_config, "POST": keys.write_config},
    "data": {
        "GET": data.read,
        "POST": data.write,
        "PATCH": data.patch,
        "DELETE": keys.delete_latest,
    },
    "subkeys": {"GET": data.read_subkeys},
    "metadata": {
        "GET": keys.read_metadata,
        "LIST": keys.list_keys,
        "POST": keys.write_metadata,
        "PATCH": keys.write_metadata,
        "DELETE": keys.erase,
    },
    "delete": {"POST": partial(keys.change_versions, ChangeRequest.DELETE)},
    "undelete": {"POST": partial(keys.change_versions, ChangeRequest.UNDELETE)},
    "destroy": {"POST": partial(keys.change_versions, ChangeRequest.DESTROY)},
}
_NOT_OFFERED = {
    "auth/": "Reknit offers tokens, AppRole, JWT, OIDC and Kubernetes, and not this part of auth/",
    "sys/": "Reknit offers mounts, policies and auth methods, and not this part of sys/",
}

router = APIRouter(include_in_schema=False)


@router.api_route(PREFIX + "{path:anytext}", methods=list(METHODS))
async def _serve(request: Request) -> Response:
    _refuse_unsupported_headers(request)
    call = VaultCall(request)
    if operations := _WITHOUT_TOKEN.get(call.path.removesuffix("/")):
        return await call.run(operations)
    # As in Vault, a login ignores the token of a client that has one, which may be dead.
    if (route := signin.api_of(call).find(call.path)) and not route.needs_token:
        return await _sign_in(route, call)
    try:
        return await (_sign_in(route, call) if route else _route(call))
    except (BadRequest, VaultError):
        # Vault reports a bad token ahead of a bad request. The gateway does not know of
        # revocations, so it asks the coordinator, which raises Unauthenticated for a revoked token.
        if call.unverified_token:
            with suppress(Unavailable, Forbidden):
                await mounts.find(call.client.cluster, call.token, "")
        raise


async def _sign_in(route: Route, call: VaultCall) -> Response:
    return await call.run(dict.fromkeys(route.handlers, partial(signin.serve, route)))


async def _route(call: VaultCall) -> Response:
    if operations := _EXACT.get(call.path.removesuffix("/")):
        return await call.run(operations)
    for start, operations in _BY_START.items():
        if call.path.startswith(start):
            call.key = call.path.removeprefix(start)
            if start == "sys/mounts/" and call.key.endswith("/tune"):
                call.key, operations = call.key.removesuffix("/tune"), _TUNE
            return await call.run(operations)
    for start, reason in _NOT_OFFERED.items():
        if call.path.startswith(start):
            raise _no_handler(call, reason)
    if not (found := await mount_routes.find_mount(call, call.path)):
        raise _no_handler(call, "no KV mount holds it")
    call.mount, call.mount_settings = found
    rest = unicodedata.normalize("NFC", call.path)[len(call.mount) :]
    route, _, call.key = rest.partition("/")
    if route not in _IN_A_MOUNT or (route == "config" and call.key):
        raise _no_handler(call, f"this is KV version 2, so values are under {call.mount}data/")
    return await call.run(_IN_A_MOUNT[route])


def _refuse_unsupported_headers(request: Request) -> None:
    """Refuse the headers for Vault features that would be unsafe to ignore.

    Ignoring them would send a secret unwrapped, or merge the keys of two namespaces.
    """
    if request.headers.get("x-vault-wrap-ttl", "") not in ("", "0", "0s"):
        raise BadRequest("Reknit does not offer response wrapping")
    if request.headers.get("x-vault-namespace", "").strip("/") not in ("", "root"):
        raise BadRequest("Reknit has no namespaces: use a mount for each instead")


def _no_handler(call: VaultCall, reason: str) -> VaultError:
    return VaultError(404, f"no handler for route {call.path[:200]!r}: {reason}")
