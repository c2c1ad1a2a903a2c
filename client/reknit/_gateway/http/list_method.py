"""Accepts the HTTP method LIST, which Vault's clients send and the httptools parser refuses."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from reknit_cluster.limits import HEAD_BYTES_MAX

_LIST, _STAND_IN = b"LIST ", b"GET "


class ListMethodConnection(HttpToolsProtocol):
    """A connection that shows the parser a GET, and the application a LIST.

    Bytes are replaced only where the parser has finished one request and not begun the next, so
    never in a body. A pipelined LIST can be missed if another LIST follows it, and then gets a 400.
    """

    _is_between_requests = True
    _is_list = False
    _undecided = b""
    """The first bytes of a request, kept while they are too few to tell whether it is a LIST."""

    def data_received(self, data: bytes) -> None:
        if (start := data.rfind(_LIST, -HEAD_BYTES_MAX)) > 0:
            self._feed(data[:start])
            data = data[start:]
        self._feed(data)

    def on_message_begin(self) -> None:
        self._is_between_requests = False
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        if self._is_list:
            self.scope["method"], self._is_list = "LIST", False

    def on_message_complete(self) -> None:
        self._is_between_requests = True
        super().on_message_complete()

    def _feed(self, data: bytes) -> None:
        if self._is_between_requests:
            data, self._undecided = (self._undecided + data).lstrip(b"\r\n"), b""
            if data.startswith(_LIST):
                data, self._is_list = _STAND_IN + data[len(_LIST) :], True
            elif _LIST.startswith(data):
                self._undecided = data
                return
        super().data_received(data)
