"""Serves `/metrics` over plain HTTP, for the services that otherwise speak only gRPC.

prometheus-client's own server is not used, because it starts a thread for each connection and lets
an idle connection hold that thread for ever.
"""

import asyncio
import json
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from reknit_cluster import limits
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.model.addresses import advertised, split_address
from reknit_cluster.telemetry.metrics import CONTENT_TYPE, Metrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MetricsPort:
    """Where a node or a coordinator serves its metrics. Without `listen`, it serves none."""

    listen: str | None = None
    targets_file: Path | None = None
    """A file to write the address to, for Prometheus's file-based service discovery."""

    @asynccontextmanager
    async def serving(self, metrics: Metrics, service: str) -> AsyncIterator[None]:
        if not self.listen:
            yield
            return
        try:
            server = await asyncio.start_server(
                _Scrapes(metrics).answer, *split_address(self.listen), limit=limits.HEAD_BYTES_MAX
            )
        except OSError as error:
            raise SetupError(f"cannot serve metrics on {self.listen}: {error.strerror}") from None
        with closing(server):
            address = advertised(self.listen, server.sockets[0].getsockname()[1])
            log.info("metrics are at http://%s/metrics", address)
            if self.targets_file:
                write_target(self.targets_file, service, address)
            yield


def write_target(path: Path, service: str, address: str) -> None:
    """Write a service's metrics address to a file, in the format of Prometheus's `file_sd`."""
    target = {"targets": [address], "labels": {"instance": service}}
    with suppress(OSError):  # A full disk must not keep a service from starting.
        write_file(path, json.dumps([target]).encode())


class _Scrapes:
    """Answers one request on each connection, with limits on open connections and on their time."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._open = metrics, 0

    async def answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._open += 1
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                if self._open <= limits.SCRAPES_MAX:
                    async with asyncio.timeout(limits.CALL_TIMEOUT_S):
                        writer.write(self._response(await reader.readuntil(b"\r\n\r\n")))
                        writer.close()
                        await writer.wait_closed()
        finally:
            self._open -= 1
            writer.transport.abort()

    def _response(self, head: bytes) -> bytes:
        if head.startswith((b"GET /metrics ", b"GET /metrics?")):
            status, body = "200 OK", self._metrics.text()
        else:
            status, body = "404 Not Found", b"This port serves only GET /metrics.\n"
        lines = (f"HTTP/1.1 {status}", f"Content-Type: {CONTENT_TYPE}", "Connection: close")
        return "\r\n".join([*lines, f"Content-Length: {len(body)}", "", ""]).encode() + body
