"""The routes that issue, list and revoke tokens."""

from math import isfinite
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from reknit._core.admin import revoking, token_admin
from reknit._core.descriptions import timestamp
from reknit._gateway.http.requests import client_of, json_of, plain_token_of
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import TOKEN_TTL_S
from reknit_protos.coordinator_pb2 import TokenInfo

_RIGHTS = (Operation.READ, Operation.WRITE, Operation.ADMIN)


def token_routes() -> APIRouter:
    router = APIRouter(prefix="/api/v1/tokens")
    router.add_api_route("", _create, methods=["POST"])
    router.add_api_route("", _list, methods=["GET"])
    router.add_api_route("/self", _own, methods=["GET"])
    router.add_api_route("/{token_id}", _revoke, methods=["DELETE"])
    return router


async def _create(request: Request) -> Response:
    token, body = plain_token_of(request), await json_of(request, optional=(*_RIGHTS, "ttl_s"))
    if isinstance(body.get("admin"), bool):
        body["admin"] = [""] * body["admin"]
    prefixes, ttl_s = (
        {right: body.get(right, []) for right in _RIGHTS},
        body.get("ttl_s", TOKEN_TTL_S),
    )
    for right, texts in prefixes.items():
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            raise BadRequest(f'{right} must be a list of prefixes, such as ["app/"]')
    if isinstance(ttl_s, bool) or not isinstance(ttl_s, int | float):
        raise BadRequest("ttl_s must be a number of seconds")
    info, new = await token_admin.create_token(client_of(request).cluster, token, prefixes, ttl_s)
    return JSONResponse(_token_json(info) | {"token": new}, 201)


async def _list(request: Request) -> Response:
    found = await token_admin.list_tokens(client_of(request).cluster, plain_token_of(request))
    return JSONResponse({"tokens": [_token_json(info) for info in found]})


async def _own(request: Request) -> Response:
    token, client = plain_token_of(request), client_of(request)
    await client.require_unrevoked(token)
    tokens, me = client.cluster.tokens, client.cluster.credentials.identity
    expiry = tokens.expiry(token)
    return JSONResponse(
        {
            "id": tokens.verify(token).lineage[-1],
            **{right.value: tokens.allowed(token, me, right, "") for right in _RIGHTS},
            "expires_at": timestamp(expiry) if isfinite(expiry) else None,
        }
    )


async def _revoke(request: Request, token_id: str) -> Response:
    token, cluster = plain_token_of(request), client_of(request).cluster
    if token_id == "self":
        token_id = cluster.tokens.verify(token).lineage[-1]
    revoked = await revoking.revoke_token(cluster, token, token_id)
    if "return=representation" in request.headers.get("prefer", ""):
        return JSONResponse(revoked._asdict())
    return Response(status_code=204)


def _token_json(info: TokenInfo) -> dict[str, Any]:
    return {
        "id": info.id,
        **{right.value: list(getattr(info, right)) for right in _RIGHTS},
        "created_at": timestamp(info.created_at),
        "expires_at": timestamp(info.expires_at),
        "revoked": info.revoked,
    }
