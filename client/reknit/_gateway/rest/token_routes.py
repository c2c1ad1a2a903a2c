"""The routes that issue, list and revoke tokens."""

from typing import Any

from fastapi import Response
from fastapi.responses import JSONResponse

from reknit._core.admin import token_admin
from reknit._core.descriptions import listed_token_json, token_json
from reknit._core.signin import leases
from reknit._gateway.rest import response_models as models
from reknit._gateway.rest.request_models import Id, Number, TokenBody, header_docs
from reknit._gateway.rest.routing import ApiRequest, api_router
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.governance.grants import RIGHTS
from reknit_cluster.model.metadata import require_text
from reknit_protos.coordinator_pb2 import TokensRequest

_REVOKE_DOCS: dict[str, Any] = {
    "status_code": 204,
    "responses": {200: {"model": models.Revocation}},
    "openapi_extra": header_docs({"Prefer": "`return=representation`: report the outcome."}),
}

router = api_router("Tokens")


@router.post("/tokens", status_code=201, response_model=models.NewToken)
async def create_token(request: ApiRequest, body: TokenBody) -> Response:
    """Issue a token with at most the rights and the life of the caller's."""
    prefixes = {Operation(right): getattr(body, right) for right in RIGHTS}
    info, new = await token_admin.create_token(
        request.store.cluster, request.token, prefixes, body.ttl_s, body.name, body.policies
    )
    warnings = leases.cut_short(body.ttl_s, info.expires_at - info.created_at)
    return JSONResponse(listed_token_json(info) | {"token": new, "warnings": warnings}, 201)


@router.get("/tokens", response_model=models.TokenList)
async def list_tokens(
    request: ApiRequest,
    limit: Number = None,
    after: str = "",
    subject: str = "",
    issued_by: str = "",
) -> Response:
    """List a page of tokens in the order of their ids. With no `limit`, list all, oldest first."""
    cluster, token, last = request.store.cluster, request.token, ""
    for name, text in {"after": after, "subject": subject, "issued_by": issued_by}.items():
        require_text(text, name, limits.SUBJECT_BYTES_MAX)
    if limit or after:
        query = TokensRequest(after=after, subject=subject, issued_by=issued_by)
        query.limit = min(limit or limits.TOKENS_LISTED, limits.TOKENS_LISTED)
        page = await token_admin.page(cluster, token, query)
        found, last = list(page.tokens), page.next
    else:
        found = await token_admin.list_tokens(cluster, token, subject=subject, issued_by=issued_by)
    return JSONResponse({"tokens": list(map(listed_token_json, found)), "next": last or None})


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
