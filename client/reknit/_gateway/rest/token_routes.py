"""The routes that issue, list and revoke tokens."""

from math import isfinite
from typing import Any

from fastapi import Response
from fastapi.responses import JSONResponse

from reknit._core.admin import revoking, token_admin
from reknit._core.descriptions import timestamp
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.request_models import Id, TokenBody, header_docs
from reknit._gateway.rest.routing import ApiRequest, api_router
from reknit_cluster.auth.access import Operation
from reknit_protos.coordinator_pb2 import TokenInfo

_RIGHTS = (Operation.READ, Operation.WRITE, Operation.ADMIN)
_REVOKE_DOCS: dict[str, Any] = {
    "status_code": 204,
    "responses": {200: {"model": models.Revocation}},
    "openapi_extra": header_docs({"Prefer": "`return=representation`: report the outcome."}),
}

router = api_router("Tokens")


@router.post("/tokens", status_code=201, response_model=models.NewToken)
async def create_token(request: ApiRequest, body: TokenBody) -> Response:
    """Issue a token with at most the rights and the life of the caller's."""
    cluster, prefixes = request.store.cluster, {op: getattr(body, op) for op in _RIGHTS}
    info, new = await token_admin.create_token(cluster, request.token, prefixes, body.ttl_s)
    return JSONResponse(_token_json(info) | {"token": new}, 201)


@router.get("/tokens", response_model=models.TokenList)
async def list_tokens(request: ApiRequest) -> Response:
    found = await token_admin.list_tokens(request.store.cluster, request.token)
    return JSONResponse({"tokens": [_token_json(info) for info in found]})


@router.get("/tokens/self", response_model=models.Rights)
async def read_own_token(request: ApiRequest) -> Response:
    token, client = request.token, request.store
    await client.require_unrevoked(token)
    caller = client.cluster.caller(token)
    return JSONResponse(
        {
            "id": caller.id,
            **{right.value: caller.allowed_under(right, "") for right in _RIGHTS},
            "expires_at": timestamp(caller.expires_at) if isfinite(caller.expires_at) else None,
            **({"subject": caller.subject} if caller.subject else {}),
        }
    )


@router.delete("/tokens/self", **_REVOKE_DOCS)
async def revoke_own_token(request: ApiRequest) -> Response:
    token, cluster = request.token, request.store.cluster
    return await revoke_token(request, cluster.tokens.principal_of(token).id)


@router.delete("/tokens/{id}", **_REVOKE_DOCS)
async def revoke_token(request: ApiRequest, token_id: Id) -> Response:
    revoked = await revoking.revoke_token(request.store.cluster, request.token, token_id)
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
        **({"subject": info.subject} if info.subject else {}),
    }
