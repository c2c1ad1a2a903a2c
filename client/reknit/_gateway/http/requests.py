"""Reads a request's token, secret's name and body. No error quotes a token or a body."""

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
    """Matches `{name:anytext}` in a route.

    Unlike Starlette's `path`, this matches a line break, so that a name with one gets the error
    about names and not a 404.
    """

    regex = "(?s:.*)"


# The convertor must be registered before any route uses it, so route modules import this module.
register_url_convertor("anytext", _AnyText())


def client_of(request: Request) -> ClusterClient:
    client: ClusterClient = request.app.state.client
    return client


def token_of(request: Request) -> str:
    """Return the caller's bearer token. Raises Unauthenticated unless this cluster signed it."""
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise Unauthenticated("a token is needed, in the header 'Authorization: Bearer TOKEN'")
    client_of(request).cluster.tokens.require_genuine(token := token.strip())
    return token


def name_of(request: Request) -> str:
    """Return the secret's name, which is the part of the path after /api/v1/ROUTE/.

    The raw path is used. In the decoded path bad UTF-8 has become U+FFFD, making two names one.
    """
    path = unquote_to_bytes(request.scope["raw_path"])
    return normalise_name(
        path.split(b"/", SECRETS.count("/") + 1)[-1].decode(errors="surrogateescape")
    )


async def body_of(request: Request, bytes_max: int) -> AsyncIterator[bytes]:
    """Yield the body in pieces. Raises if the body is too large, too slow, or breaks off.

    Raising keeps a truncated value from being stored. Each piece earns the sender more time, up to
    `stall_s`, so a sender that only trickles bytes runs out of time.
    """
    if (declared := int(request.headers.get("content-length", 0))) > bytes_max:
        raise TooLarge(f"the body is {declared:,} bytes, and the limit is {bytes_max:,}")
    stall_s = client_of(request).cluster.runtime.limits.stall_s
    size, time_left_s, has_more = 0, stall_s, True
    while has_more:
        try:
            asked_at = monotonic()
            async with asyncio.timeout_at(asked_at + time_left_s):
                message = await request.receive()
        except TimeoutError:
            pace = f"{limits.SMALL_BYTES:,} bytes in {stall_s:.0f} s"
            raise BadRequest(f"the body stalled: it must bring at least {pace}") from None
        if message["type"] != "http.request":
            raise BadRequest("the body broke off before its end")
        piece, has_more = message.get("body", b""), message.get("more_body", False)
        earned_s = stall_s * len(piece) / limits.SMALL_BYTES
        time_left_s = min(stall_s, time_left_s - (monotonic() - asked_at) + earned_s)
        if (size := size + len(piece)) > bytes_max:
            raise TooLarge(f"the body is larger than the limit of {bytes_max:,} bytes")
        if size > limits.SMALL_BYTES:
            await admit_transfer(request)
        yield piece
