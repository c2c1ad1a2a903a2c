"""Sends a response's head and a small body in one packet, where uvicorn would send two."""

import asyncio
from typing import Any

from reknit_cluster.limits import SMALL_BYTES


class CoalescingTransport:
    """Wraps a transport, and can delay one write until the next write or the loop's next turn."""

    def __init__(self, transport: asyncio.Transport, loop: asyncio.AbstractEventLoop) -> None:
        self._transport, self._loop, self._head = transport, loop, b""
        self.is_closing = transport.is_closing
        self.delays_next_write = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(data) > SMALL_BYTES:
            self._flush()
        elif self._head:
            data, self._head = self._head + data, b""
        elif self.delays_next_write:
            self._head, self.delays_next_write = bytes(data), False
            self._loop.call_soon(self._flush)
            return
        self._transport.write(data)

    def write_eof(self) -> None:
        self._flush()
        self._transport.write_eof()

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        head, self._head = self._head, b""
        if head and not self._transport.is_closing():
            self._transport.write(head)
