"""Issues and lists tokens in the shapes of the REST API, for a gateway or a direct client."""

from collections.abc import Mapping
from typing import Any

from reknit._core.admin import token_admin
from reknit._core.cluster import Cluster
from reknit._core.descriptions import listed_token_json
from reknit._core.signin import leases
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.governance.grants import RIGHTS
from reknit_cluster.model.metadata import require_text
from reknit_protos.coordinator_pb2 import TokensRequest


async def create(cluster: Cluster, token: str, body: Mapping[str, Any]) -> dict[str, Any]:
    """`body` has `ttl_s`, and any of `name`, `policies` and the prefixes of each right."""
    prefixes, ttl_s = {Operation(right): body.get(right, ()) for right in RIGHTS}, body["ttl_s"]
    label = body.get("name", ""), body.get("policies", ())
    info, new = await token_admin.create_token(cluster, token, prefixes, ttl_s, *label)
    warnings = leases.life_warnings(cluster, new, ttl_s, info.expires_at - info.created_at)
    return listed_token_json(info) | {"token": new, "warnings": warnings}


async def listing(
    cluster: Cluster, token: str, subject: str, issued_by: str, limit: int, after: str
) -> dict[str, Any]:
    """Return a page of tokens by id. With no `limit` or `after`, return all, oldest first."""
    for name, text in {"after": after, "subject": subject, "issued_by": issued_by}.items():
        require_text(text, name, limits.SUBJECT_BYTES_MAX)
    if not (limit or after):
        found = await token_admin.list_tokens(cluster, token, subject=subject, issued_by=issued_by)
        return {"tokens": list(map(listed_token_json, found)), "next": None}
    query = TokensRequest(after=after, subject=subject, issued_by=issued_by)
    query.limit = min(limit, limits.TOKENS_LISTED)
    page = await token_admin.page(cluster, token, query)
    return {"tokens": list(map(listed_token_json, page.tokens)), "next": page.next or None}
