"""Lets the method LIST, which Vault's clients send, through a parser that refuses it."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from reknit_cluster.limits import HEAD_BYTES_MAX

_LIST, _STAND_IN = b"LIST ", b"GET "


class ListingConnection(HttpToolsProtocol):
    """The parser is shown a GET, and the application a LIST.

    Bytes are replaced only where the parser has finished one request and not begun the next, so
    never in a body. That misses a LIST with another pipelined behind it, which gets a 400.
    """

    _is_between = True
    _is_list = False
    _undecided = b""

    def data_received(self, data: bytes) -> None:
        if (start := data.rfind(_LIST, -HEAD_BYTES_MAX)) > 0:
            self._feed(data[:start])
            data = data[start:]
        self._feed(data)

    def on_message_begin(self) -> None:
        self._is_between = False
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        if self._is_list:
            self.scope["method"], self._is_list = "LIST", False

    def on_message_complete(self) -> None:
        self._is_between = True
        super().on_message_complete()

    def _feed(self, data: bytes) -> None:
        if self._is_between:
            data, self._undecided = (self._undecided + data).lstrip(b"\r\n"), b""
            if data.startswith(_LIST):
                data, self._is_list = _STAND_IN + data[len(_LIST) :], True
            elif _LIST.startswith(data):
                self._undecided = data
                return
        super().data_received(data)
