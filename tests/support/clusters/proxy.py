"""TCP proxies on loopback."""

import socket
import threading
import time
from contextlib import contextmanager, suppress


class CountingProxy:
    """Counts the bytes of a link, TLS and HTTP/2 included."""

    def __init__(self, target_port):
        self.bytes = 0
        self.first_answer = b""
        self.bytes_per_s, self._free_at = 0, 0.0
        """A limit on all that reaches the target, or 0."""
        self._target = ("127.0.0.1", target_port)
        self._lock, self._hold = threading.Lock(), None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    @contextmanager
    def holding_after(self, count):
        """Pass this many more bytes, and then none. Yields an event that is set then."""
        is_holding, released = threading.Event(), threading.Event()
        self._hold = self.bytes + count, is_holding, released
        try:
            yield is_holding
        finally:
            self._hold = None
            released.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._join, args=(near,), daemon=True).start()

    def _join(self, near):
        with near, suppress(OSError), socket.create_connection(self._target) as far:
            back = threading.Thread(target=self._copy, args=(far, near), daemon=True)
            back.start()
            self._copy(near, far)
            back.join()

    def _copy(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                with self._lock:
                    self.bytes += len(data)
                    if not self.first_answer and source.getpeername() == self._target:
                        self.first_answer = data
                if (hold := self._hold) and self.bytes > hold[0]:
                    hold[1].set()
                    hold[2].wait()
                self._pass_on(source, sink, data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _pass_on(self, source, sink, data):
        if self.bytes_per_s and sink.getpeername() == self._target:
            with self._lock:
                start = max(self._free_at, time.monotonic())
                self._free_at = due = start + len(data) / self.bytes_per_s
            time.sleep(max(0, due - time.monotonic()))
        sink.sendall(data)


class BreakingProxy(CountingProxy):
    """Closes a connection while its answer is on the way."""

    breaks = ()

    def break_answers_after(self, *counts):
        self.breaks = list(counts)

    def _pass_on(self, source, sink, data):
        if self.breaks and source.getpeername() == self._target:
            if len(data) > self.breaks[0]:
                sink.sendall(data[: self.breaks.pop(0)])
                raise ConnectionAbortedError
            self.breaks[0] -= len(data)
        sink.sendall(data)
