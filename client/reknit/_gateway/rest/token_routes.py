"""The routes that issue, list and revoke tokens."""

from typing import Any

from fastapi import Response
from fastapi.responses import JSONResponse

from reknit._core.admin import token_admin
from reknit._core.descriptions import token_json
from reknit._core.signin import leases, token_api
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.request_models import Id, Number, TokenBody, header_docs
from reknit._gateway.rest.routing import ApiRequest, api_router

_REVOKE_DOCS: dict[str, Any] = {
    "status_code": 204,
    "responses": {200: {"model": models.Revocation}},
    "openapi_extra": header_docs({"Prefer": "`return=representation`: report the outcome."}),
}

router = api_router("Tokens")


@router.post("/tokens", status_code=201, response_model=models.NewToken)
async def create_token(request: ApiRequest, body: TokenBody) -> Response:
    """Issue a token with at most the rights and the life of the caller's."""
    new = await token_api.create(request.store.cluster, request.token, body.model_dump())
    return JSONResponse(new, 201)


@router.get("/tokens", response_model=models.TokenList)
async def list_tokens(
    request: ApiRequest,
    limit: Number = None,
    after: str = "",
    subject: str = "",
    issued_by: str = "",
) -> Response:
    """List a page of tokens in the order of their ids. With no `limit`, list all, oldest first."""
    query = subject, issued_by, limit or 0, after
    return JSONResponse(await token_api.listing(request.store.cluster, request.token, *query))


@router.get("/tokens/self", response_model=models.Rights)
async def read_own_token(request: ApiRequest) -> Response:
    standing = await token_admin.check(request.store.cluster, request.token)
    return JSONResponse(token_json(standing.info))


@router.delete("/tokens/self", **_REVOKE_DOCS)
async def revoke_own_token(request: ApiRequest) -> Response:
    token, cluster = request.token, request.store.cluster
    return await revoke_token(request, cluster.tokens.principal_of(token).id)


@router.delete("/tokens/{id}", **_REVOKE_DOCS)
async def revoke_token(request: ApiRequest, token_id: Id) -> Response:
    revoked = await leases.revoke(request.store.cluster, request.token, token_id)
    if "return=representation" in request.headers.get("prefer", ""):
        return JSONResponse(revoked._asdict())
    return Response(status_code=204)
