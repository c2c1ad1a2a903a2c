"""Limits on HTTP connections, so that no client can hold memory or a connection for ever."""

import asyncio
import logging
import math
from contextlib import suppress
from typing import Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from reknit._gateway.http.coalescing import CoalescingTransport
from reknit._gateway.http.error_responses import error_response, head_too_large
from reknit._gateway.http.upgrades import NoUpgradeConnection
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Overloaded, ReknitError

log = logging.getLogger(__name__)


class BoundedConnection(NoUpgradeConnection):
    """One client's connection, with the limits that uvicorn lacks.

    It caps the number of connections, the size of a request's head and the number of pipelined
    requests, and drops a client that stops sending or stops reading.
    """

    _read_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None
    _deadline = _timer_at = math.inf
    _head_bytes = 0
    _is_refused = False

    def __init__(self, own_limits: limits.Limits, **options: Any) -> None:
        super().__init__(**options)
        self._stall_s, self._connections_max = own_limits.stall_s, own_limits.connections_max

    def connection_made(self, transport: Any) -> None:
        self._writes = CoalescingTransport(transport, self.loop)
        super().connection_made(self._writes)  # type: ignore[arg-type]
        self._expect_within(self._stall_s)
        if len(self.connections) > self._connections_max:
            self._refuse(Overloaded(f"the gateway has {self._connections_max:,} connections"))

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        for timer in (self._read_timer, self._write_timer):
            if timer:
                timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._is_refused:
            return
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > limits.HEAD_BYTES_MAX:
            self._refuse(head_too_large())
        elif len(self.pipeline) > limits.PIPELINED_MAX:
            self.transport.abort()

    def on_message_begin(self) -> None:
        super().on_message_begin()
        if self._is_idle():
            self._expect_within(self._stall_s)

    def on_headers_complete(self) -> None:
        self._head_bytes, self._writes.delays_next_write = 0, True
        self._expect_within(None)
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        super().on_response_complete()
        if self._is_idle():
            self.cycle.body = bytearray()  # Free any body that the endpoint left unread.
            self._expect_within(limits.IDLE_CONNECTION_S)

    def send_400_response(self, msg: str) -> None:
        self._refuse(BadRequest("the request is not valid HTTP"))

    def pause_writing(self) -> None:
        super().pause_writing()
        self._watch_writes(self.transport.get_write_buffer_size() + limits.SMALL_BYTES)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._write_timer:
            self._write_timer.cancel()

    def _watch_writes(self, before: int) -> None:
        """Drop a client that has read less than SMALL_BYTES since `before` bytes were unsent."""
        unsent = self.transport.get_write_buffer_size()
        if before - unsent < limits.SMALL_BYTES:
            log.warning("a client has stopped reading, and is dropped")
            self.transport.abort()
        else:
            self._write_timer = self.loop.call_later(self._stall_s, self._watch_writes, unsent)

    def _is_idle(self) -> bool:
        return not self.cycle or self.cycle.response_complete

    def _expect_within(self, seconds: float | None) -> None:
        """Drop the client unless a request's head arrives within `seconds`. None means no limit.

        This runs for every request, so a timer that will fire early enough is reused.
        """
        self._deadline = deadline = self.loop.time() + seconds if seconds else math.inf
        if deadline < self._timer_at:
            if self._read_timer:
                self._read_timer.cancel()
            self._read_timer, self._timer_at = (
                self.loop.call_at(deadline, self._drop_if_silent),
                deadline,
            )

    def _drop_if_silent(self) -> None:
        left_s, self._timer_at = self._deadline - self.loop.time(), math.inf
        if left_s > 0:
            self._expect_within(left_s)
        # The client is still reading a response, which the write timer watches.
        elif self.flow.write_paused:
            self._expect_within(self._stall_s)
        else:
            self.transport.abort()

    def _refuse(self, error: ReknitError) -> None:
        """Send an error, and discard further input for a moment before closing.

        Closing a socket that has unread bytes resets it, and the client could lose the error.
        """
        if self._is_refused:
            return
        self._is_refused = True
        if self.cycle and self.cycle.response_started and not self.cycle.response_complete:
            self.transport.abort()
            return
        if self.cycle:
            self.cycle.disconnected = True
            self.cycle.message_event.set()
        answer = error_response(getattr(self, "url", b"").decode("latin-1"), error)
        headers = [b"%s: %s\r\n" % h for h in (*answer.raw_headers, (b"connection", b"close"))]
        head = b"".join([STATUS_LINE[answer.status_code], *headers, b"\r\n"])
        self.transport.write(head + answer.body)
        with suppress(NotImplementedError, OSError, RuntimeError):  # TLS has no half close.
            self.transport.write_eof()
        self._expect_within(limits.LINGER_S)
