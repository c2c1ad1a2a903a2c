"""The backend that goes through a gateway."""

import json
import re
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any
from urllib.parse import quote

from reknit._sdk.backend import Document, OpenedValue
from reknit._sdk.source import Source
from reknit._sdk.trail import TrailQuery
from reknit._sdk.transport import OLD_GATEWAY_HINT, Http
from reknit_cluster.errors import BadRequest


class RestBackend:
    """Implements `Backend` with requests to a gateway's REST API."""

    def __init__(self, http: Http) -> None:
        self._http, self.waiting = http, http.waiting

    def use_token(self, token: str) -> None:
        self._http.token = token

    async def put(
        self, name: str, source: Source, profile: str | None, if_version: int | None, key: str
    ) -> int:
        headers = _condition(if_version) | {"Idempotency-Key": key}
        if source.size is not None:
            headers["Content-Length"] = str(source.size)
        answer = await self._http.json(
            "PUT",
            f"secrets/{quote(name)}",
            params=_given(profile=profile),
            headers=headers,
            content=source.pieces(),
        )
        return int(answer["version"])

    @asynccontextmanager
    async def open(self, name: str, version: int, start: int) -> AsyncIterator[OpenedValue]:
        headers = {"Range": f"bytes={start}-"} if start else {}
        async with self._http.request(
            "GET", f"secrets/{quote(name)}", params=_given(version=version), headers=headers
        ) as response:
            tag = re.fullmatch(r'(?:W/)?"([0-9]{1,18})"', response.headers.get("etag", ""))
            length = response.headers.get("content-length", "")
            if not (tag and length.isdigit() and response.status_code == (206 if start else 200)):
                raise self._http.not_a_gateway(response)
            yield OpenedValue(int(tag[1]), start + int(length), self._http.pieces(response))

    async def delete(
        self, name: str, version: int, if_version: int | None, *, destroy: bool
    ) -> None:
        query, headers = _given(version=version, destroy=bool(destroy)), _condition(if_version)
        await self._http.json("DELETE", f"secrets/{quote(name)}", params=query, headers=headers)

    async def undelete(self, name: str, version: int) -> int:
        path, query = f"undelete/{quote(name)}", _given(version=version)
        return int((await self._http.json("POST", path, params=query))["version"])

    async def page(self, prefix: str, after: str) -> Document:
        return await self._http.json("GET", "secrets", params=_given(prefix=prefix, after=after))

    async def history(self, name: str, after: int) -> Document:
        return await self._http.json("GET", f"history/{quote(name)}", params=_given(after=after))

    async def metadata(self, name: str) -> Document:
        return await self._http.json("GET", f"metadata/{quote(name)}")

    async def configure(self, name: str, fields: Mapping[str, Any]) -> None:
        await self._http.json("PATCH", f"metadata/{quote(name)}", json=fields)

    async def groups(self) -> list[Document]:
        return list((await self._http.json("GET", "status"))["groups"])

    async def shares(
        self, node: str, prefix: str, after: int, *, exact: bool, fates: bool
    ) -> Document:
        query = _given(prefix=prefix, after=after, exact=exact, fates=fates)
        return await self._http.json("GET", f"nodes/{quote(node, safe='')}/shares", params=query)

    async def trail(self, query: TrailQuery) -> Document:
        return await self._http.json("GET", "trail", params=query.parameters())

    async def signin(
        self, operation: str, path: str, fields: Mapping[str, Any], token: str | None = None
    ) -> Document:
        options: Document
        if operation in ("GET", "LIST"):
            # A proxy in front of the gateway may not know the method LIST.
            options = {"params": dict(fields) | _given(list=operation == "LIST")}
            operation = "GET"
        else:
            options = {"content": _encoded(fields), "headers": {"Content-Type": "application/json"}}
        url = f"{self._http.address}/v1/{path}"
        answer = await self._http.json(operation, url, token=token, **options)
        warnings = answer.get("warnings") or []
        return {"data": answer.get("data"), "auth": answer.get("auth"), "warnings": warnings}

    async def own_token(self) -> Document:
        return await self._http.json("GET", "tokens/self")

    async def create_token(self, body: Document) -> Document:
        with _noting_old_gateway():
            return await self._http.json("POST", "tokens", json=body)

    async def tokens(self, subject: str, issued_by: str, limit: int, after: str) -> Document:
        query = _given(subject=subject, issued_by=issued_by, limit=limit, after=after)
        with _noting_old_gateway():
            return await self._http.json("GET", "tokens", params=query)

    async def revoke_token(self, token_id: str, token: str | None = None) -> Document:
        path, headers = f"tokens/{quote(token_id, safe='')}", {"Prefer": "return=representation"}
        return await self._http.json("DELETE", path, token=token, headers=headers)

    async def aclose(self) -> None:
        await self._http.aclose()


def _given(**parameters: Any) -> Document:
    """Return the query parameters that are not empty, zero or false."""
    return {key: value for key, value in parameters.items() if value}


@contextmanager
def _noting_old_gateway() -> Iterator[None]:
    """Add a hint if the gateway refuses a field or a parameter that it does not know."""
    try:
        yield
    except BadRequest as error:
        if str(error).startswith(("unknown parameter", "the body must be a JSON object with")):
            error.details["hint"] = OLD_GATEWAY_HINT
        raise


def _encoded(fields: Mapping[str, Any]) -> bytes:
    try:
        return json.dumps(dict(fields), allow_nan=False).encode()
    except (ValueError, TypeError):
        raise BadRequest("the fields must be text, numbers, lists and dicts, as in JSON") from None


def _condition(if_version: int | None) -> dict[str, str]:
    if if_version is None:
        return {}
    return {"If-Match": f'"{if_version}"'} if if_version else {"If-None-Match": "*"}
