"""What a request says: its token, name, query and body. No error quotes a token or a body."""

import asyncio
import json
import re
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

from fastapi import Request

from reknit._core.client import ClusterClient
from reknit._gateway.http.admission import admit_transfer
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, TooLarge, Unauthenticated
from reknit_cluster.model.names import normalise_name
from reknit_cluster.runtime import monotonic

SECRETS = "/api/v1/secrets"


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


def plain_token_of(request: Request) -> str:
    """Return the token of a request that takes no parameters."""
    token = token_of(request)
    Query(request)
    return token


def name_of(request: Request) -> str:
    """The decoded path will not do: there, bad UTF-8 has become U+FFFD, and two names one."""
    path = unquote_to_bytes(request.scope["raw_path"])
    return normalise_name(
        path.split(b"/", SECRETS.count("/") + 1)[-1].decode(errors="surrogateescape")
    )


class Query:
    """A request's parameters. One that is unknown or repeated is an error, and never ignored."""

    def __init__(self, request: Request, *known: str) -> None:
        self._values: dict[str, str] = {}
        if not (text := request.scope["query_string"].decode(errors="surrogateescape")):
            return
        for key, value in parse_qsl(text, keep_blank_values=True, errors="surrogateescape"):
            if key not in known:
                takes = ", ".join(known) or "none"
                raise BadRequest(f"unknown parameter {key[:40]!a}: this route takes {takes}")
            if key in self._values:
                raise BadRequest(f"the parameter {key} is given twice")
            self._values[key] = value

    def text(self, key: str, default: str = "") -> str:
        return self._values.get(key) or default

    def number(self, key: str) -> int:
        """Return a whole number from 1, or 0 if the parameter is absent or empty."""
        text = self.text(key)
        if text and not (re.fullmatch("[0-9]{1,18}", text) and int(text)):
            raise BadRequest(f"{key} must be a whole number, from 1")
        return int(text or 0)

    def versions(self) -> list[int]:
        """Return the version to change, if one is named. An unset variable must not mean all."""
        if self._values.get("version") == "":
            raise BadRequest("version is empty: give a number, or leave the parameter out")
        return [self.number("version")] if "version" in self._values else []

    def flag(self, key: str) -> bool:
        text = self._values.get(key, "false").lower()
        if text not in ("true", "false", "1", "0"):
            raise BadRequest(f"{key} must be true or false")
        return text in ("true", "1")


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


async def json_of(
    request: Request,
    *fields: str,
    optional: tuple[str, ...] = (),
    bytes_max: int = limits.SMALL_BYTES,
) -> dict[str, Any]:
    """Return the body's JSON object, whatever its Content-Type, if it has no other fields."""
    body = b"".join([piece async for piece in body_of(request, bytes_max)])
    try:
        document = json.loads(body or b"{}")
        json.dumps(document, ensure_ascii=False).encode()  # JSON can spell a lone surrogate.
    except (ValueError, RecursionError):
        raise BadRequest("the body is not valid JSON") from None
    if not isinstance(document, dict) or not set(fields) <= set(document) <= {*fields, *optional}:
        takes = f"the fields {', '.join(fields + optional)}" if fields or optional else "no fields"
        raise BadRequest(f"the body must be a JSON object with {takes}")
    return document
