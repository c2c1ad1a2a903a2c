"""What a request says: its token, name, query and body. No error quotes a token or a body."""

import asyncio
from collections.abc import AsyncIterator
from urllib.parse import unquote_to_bytes

from fastapi import Request
from starlette.convertors import PathConvertor, register_url_convertor

from reknit._core.client import ClusterClient
from reknit._gateway.http.admission import admit_transfer
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, TooLarge, Unauthenticated
from reknit_cluster.model.names import normalise_name
from reknit_cluster.runtime import monotonic

SECRETS = "/api/v1/secrets"


class _AnyText(PathConvertor):
    """`{name:anytext}` in a route. Unlike `path` it matches a line break, so that such a name gets
    the error about names and not a 404."""

    regex = "(?s:.*)"


register_url_convertor("anytext", _AnyText())  # Before any module declares a route.


def client_of(request: Request) -> ClusterClient:
    client: ClusterClient = request.app.state.client
    return client


def token_of(request: Request) -> str:
    """Return the caller's token, if it is one of this cluster's."""
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthenticated("a token is needed, in the header 'Authorization: Bearer TOKEN'")
    client_of(request).cluster.tokens.verify(token := token.strip())
    return token


def name_of(request: Request) -> str:
    """The decoded path will not do: there, bad UTF-8 has become U+FFFD, and two names one."""
    path = unquote_to_bytes(request.scope["raw_path"])
    return normalise_name(
        path.split(b"/", SECRETS.count("/") + 1)[-1].decode(errors="surrogateescape")
    )


async def body_of(request: Request, bytes_max: int) -> AsyncIterator[bytes]:
    """Yield the body. Raises if it breaks off, so that part of a value is never stored."""
    if (declared := int(request.headers.get("content-length", 0))) > bytes_max:
        raise TooLarge(f"the body is {declared:,} bytes, and the limit is {bytes_max:,}")
    size, patience_s, has_more = 0, limits.STALL_S, True
    while has_more:
        try:
            asked_at = monotonic()
            async with asyncio.timeout_at(asked_at + patience_s):
                message = await request.receive()
        except TimeoutError:
            pace = f"{limits.SMALL_BYTES:,} bytes in {limits.STALL_S:.0f} s"
            raise BadRequest(f"the body stalled: it must bring at least {pace}") from None
        if message["type"] != "http.request":
            raise BadRequest("the body broke off before its end")
        piece, has_more = message.get("body", b""), message.get("more_body", False)
        earned_s = limits.STALL_S * len(piece) / limits.SMALL_BYTES
        patience_s = min(limits.STALL_S, patience_s - (monotonic() - asked_at) + earned_s)
        if (size := size + len(piece)) > bytes_max:
            raise TooLarge(f"the body is larger than the limit of {bytes_max:,} bytes")
        if size > limits.SMALL_BYTES:
            await admit_transfer(request)
        yield piece
