"""Requests to a gateway, over httpx's blocking client or its asynchronous one."""

import json
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import httpx

from reknit._sdk.backend import Document
from reknit._sdk.retries import NeverAnswered, NotSent
from reknit._sdk.waiting import AsyncWaiting, BlockingWaiting, iterate
from reknit_cluster import errors, limits
from reknit_cluster.errors import ReknitError, SetupError, Unreachable
from reknit_cluster.model.addresses import is_loopback

OLD_GATEWAY_HINT = "if the gateway is of an older release, upgrade it"
_TIMEOUT = httpx.Timeout(3 * limits.STREAM_TIMEOUT_S, connect=limits.CALL_TIMEOUT_S)
_VAULT_ERRORS: dict[int, type[ReknitError]] = {
    400: errors.BadRequest,
    403: errors.Forbidden,
    404: errors.NotFound,
    405: errors.BadRequest,
    413: errors.TooLarge,
    503: errors.Unavailable,
    507: errors.DiskFull,
}


def client_options(address: str, headers: dict[str, str], ca_file: str | None) -> dict[str, Any]:
    """Return the arguments for an httpx client that will carry secrets to this address."""
    url = httpx.URL(address)
    try:
        # Load CA certificates only if TLS needs them: loading takes longer than a request.
        if url.scheme == "https" or ca_file:
            tls = ssl.create_default_context(cafile=ca_file)
        else:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    except OSError as error:
        raise SetupError(f"cannot use the certificates in {ca_file}: {error.strerror}") from None
    return {
        "base_url": address,
        "headers": headers | {"Accept-Encoding": "identity"},
        "timeout": _TIMEOUT,
        "verify": tls,
        # Use a proxy from the environment only for remote HTTPS, which the proxy cannot read.
        "trust_env": url.scheme == "https" and not is_loopback(url.host),
    }


class Http:
    """A pool of connections to one gateway. Every failure comes out as a ReknitError."""

    waiting = AsyncWaiting()
    _pool_class: Any = httpx.AsyncClient

    def __init__(self, address: str, ca_file: str | None) -> None:
        self.address, self._has_answered, self._is_closed = address, False, False
        self.token = ""
        self._options = client_options(f"{address}/api/v1/", {}, ca_file)
        self._pool, self._pid = self._pool_class(**self._options), os.getpid()

    async def json(self, method: str, path: str, **options: Any) -> Document:
        async with self.request(method, path, **options) as response:
            document = await self._document(response)
            if document is None and response.status_code != 204:
                raise self.not_a_gateway(response)
            return document or {}

    @asynccontextmanager
    async def request(
        self, method: str, path: str, token: str | None = None, **options: Any
    ) -> AsyncIterator[httpx.Response]:
        """Send a request with the pool's token, or with another `token`, or with none for ""."""
        if token := self.token if token is None else token:
            options["headers"] = options.get("headers", {}) | {"Authorization": f"Bearer {token}"}
        if self._is_closed:
            raise SetupError("the client is closed")
        if self._pid != os.getpid():  # After a fork, a shared connection would mix up answers.
            self._pool, self._pid = self._pool_class(**self._options), os.getpid()
        try:
            async with self._exchange(method, path, options) as response:
                if not response.is_success:
                    raise await self._problem(response)
                self._has_answered = True
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout) as error:
            kind = NotSent if self._has_answered else NeverAnswered
            raise kind(f"cannot reach the gateway at {self.address}: {_reason(error)}") from None
        except httpx.HTTPError as error:
            # A server accepted the connection, so the address is right and a retry may succeed.
            self._has_answered = True
            raise Unreachable(
                f"the request to {self.address} broke off: {_reason(error)}"
            ) from None

    def pieces(self, response: httpx.Response) -> AsyncIterator[bytes]:
        return response.aiter_bytes()

    def not_a_gateway(self, response: httpx.Response) -> Unreachable:
        """Return the error for an answer that is not a gateway's.

        It is retried only if the status (5xx, 408 or 429) could come from a proxy in front of one.
        """
        message = f"{self.address} answered {response.status_code}, but not as a gateway"
        is_a_proxy = response.is_server_error or response.status_code in (408, 429)
        return Unreachable(message) if is_a_proxy else NeverAnswered(message)

    async def aclose(self) -> None:
        self._is_closed = True
        if self._pid == os.getpid():
            await self._close_pool()

    async def _close_pool(self) -> None:
        await self._pool.aclose()

    def _exchange(self, method: str, path: str, options: Document) -> Any:
        """Return a context manager that sends the request, and gives the unread response."""
        return self._pool.stream(method, path, **options)

    async def _problem(self, response: httpx.Response) -> ReknitError:
        problem = await self._document(response) or {}
        is_vaults = str(response.url).startswith(str(httpx.URL(f"{self.address}/v1/")))
        if is_vaults and isinstance(texts := problem.get("errors"), list):
            self._has_answered = True
            return _vault_error(response.status_code, "; ".join(map(str, texts)))
        code, detail = problem.get("code"), problem.get("detail")
        if not (isinstance(code, str) and isinstance(detail, str)):
            return self.not_a_gateway(response)
        self._has_answered = True
        standard = ("code", "detail", "type", "title", "status")
        details = {key: value for key, value in problem.items() if key not in standard}
        return ReknitError.from_code(code, detail, details)

    async def _document(self, response: httpx.Response) -> Document | None:
        try:
            document = json.loads(b"".join([piece async for piece in self.pieces(response)]))
        except ValueError:
            return None
        return document if isinstance(document, dict) else None


class BlockingHttp(Http):
    """`Http` over httpx's blocking client. Its coroutines block, and need no event loop."""

    waiting = BlockingWaiting()
    _pool_class = httpx.Client

    async def pieces(self, response: httpx.Response) -> AsyncIterator[bytes]:
        for piece in response.iter_bytes():
            yield piece

    async def _close_pool(self) -> None:
        self._pool.close()

    @asynccontextmanager
    async def _exchange(self, method: str, path: str, options: Document) -> AsyncIterator[Any]:
        if isinstance(content := options.get("content"), AsyncGenerator):
            options = options | {"content": iterate(content)}
        with self._pool.stream(method, path, **options) as response:
            yield response


def _vault_error(status: int, text: str) -> ReknitError:
    """Return the error that an answer under /v1/ stands for. Such an answer has no `code`."""
    if status == 403:
        text = text.removeprefix("permission denied: ")
        if text.startswith("invalid token"):
            return errors.Unauthenticated(text.removeprefix("invalid token: "))
    if status == 404 and text.startswith("no handler for route"):
        return errors.BadRequest(text, hint=OLD_GATEWAY_HINT)
    kind = _VAULT_ERRORS.get(status, errors.Unavailable if status in (502, 504) else ReknitError)
    return kind(text or f"the gateway answered {status}")


def _reason(error: httpx.HTTPError) -> str:
    if "WRONG_VERSION_NUMBER" in str(error):
        return "it does not speak TLS, so try http://"
    return str(error) or type(error).__name__
