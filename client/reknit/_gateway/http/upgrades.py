"""Declines a client's `Upgrade` header, and serves the request in HTTP/1.1.

`curl --http2` and Java's client offer such upgrades. httptools takes whatever follows that
request's head to be the new protocol, so the request would seem to have no body, and its body would
seem to be the next request. The head is therefore parsed again, without the header.
"""

from typing import Any

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser

from reknit._gateway.http.list_method import ListMethodConnection


class NoUpgradeConnection(ListMethodConnection):
    """A connection that skips a head which offers an upgrade, until `_Parser` replays it."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.parser = _Parser(self)

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()


class _Parser(HttpRequestParser):
    """A parser that, on an offer to upgrade, replaces itself and replays the head without it."""

    def __init__(self, connection: NoUpgradeConnection) -> None:
        super().__init__(connection)
        # The same setting as on uvicorn's own parser.
        self.set_dangerous_leniencies(lenient_data_after_close=True)
        self._connection = connection

    def feed_data(self, data: Any) -> None:
        parser = self
        while True:
            try:
                return HttpRequestParser.feed_data(parser, data)
            except HttpParserUpgrade as offer:
                head, data = parser._head_without_offer(), memoryview(data)[offer.args[0] :]
            parser = self._connection.parser = _Parser(self._connection)
            HttpRequestParser.feed_data(parser, head)

    def _head_without_offer(self) -> bytes:
        if (method := self.get_method()) == b"CONNECT":
            raise HttpParserError
        line = b"%s %s HTTP/%s" % (method, self._connection.url, self.get_http_version().encode())
        fields = [b"%s: %s" % field for field in self._connection.headers if field[0] != b"upgrade"]
        return b"\r\n".join([line, *fields, b"", b""])
