"""Serves the sign-in API (`reknit._core.signin`) over HTTP."""

import json

from fastapi import Response

from reknit._core.signin.api import Route, SigninApi
from reknit._gateway.http.vault_errors import VaultError
from reknit._gateway.vault import documents
from reknit._gateway.vault.call import VaultCall
from reknit._gateway.vault.responses import envelope, no_result, respond
from reknit_cluster import limits
from reknit_cluster.errors import NotFound

_ALSO_OUTSIDE_DATA = ("sys/auth", "sys/mounts/auth", "sys/policy")
"""Older clients expect the results of these paths at the top of the answer."""


def api_of(call: VaultCall) -> SigninApi:
    api: SigninApi = call.request.app.state.signin
    return api


async def serve(route: Route, call: VaultCall) -> Response:
    token = call.token if route.needs_token else ""
    if call.operation in ("GET", "LIST"):
        fields = {key: text for key, text in call.query.items() if key != "list"}
    else:
        size = limits.DOCUMENT_SMALL_BYTES if route.needs_token else 2 * limits.JWT_BYTES_MAX
        # Statements are plain JSON, and a request's document keeps each number as its digits.
        fields = json.loads(documents.encode(await call.body(size)))
    try:
        reply = await api_of(call).serve(route, call.operation, token, fields)
    except NotFound as error:
        if call.operation in ("GET", "LIST"):
            raise
        raise VaultError(404, str(error)) from None
    if reply.data is None and reply.auth is None:
        return no_result(reply.warnings)
    outside = reply.data if call.path.startswith(_ALSO_OUTSIDE_DATA) else None
    return respond((outside or {}) | envelope(reply.data, reply.warnings) | {"auth": reply.auth})
