"""The interface between the clients and a cluster. Answers have the shapes of the REST API's."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

from reknit._sdk.source import Source
from reknit._sdk.trail import TrailQuery
from reknit._sdk.waiting import AsyncWaiting

Document: TypeAlias = dict[str, Any]


class OpenedValue(NamedTuple):
    """A read that has begun. `size` is the whole value's, even if `pieces` starts midway."""

    version: int
    size: int
    pieces: AsyncIterator[bytes]


class Backend(Protocol):
    """Makes one try at each operation. Names arrive normalised, and version 0 is the latest."""

    waiting: AsyncWaiting

    def use_token(self, token: str) -> None:
        """Send this token with every later call."""

    async def put(
        self, name: str, source: Source, profile: str | None, if_version: int | None, key: str
    ) -> int: ...

    def open(
        self, name: str, version: int, start: int
    ) -> AbstractAsyncContextManager[OpenedValue]: ...

    async def delete(
        self, name: str, version: int, if_version: int | None, *, destroy: bool
    ) -> None: ...

    async def undelete(self, name: str, version: int) -> int: ...

    async def page(self, prefix: str, after: str) -> Document: ...

    async def history(self, name: str, after: int) -> Document: ...

    async def metadata(self, name: str) -> Document: ...

    async def configure(self, name: str, fields: Mapping[str, Any]) -> None: ...

    async def groups(self) -> list[Document]:
        """Return each group's nodes and profiles, according to the signed manifest."""

    async def shares(
        self, node: str, prefix: str, after: int, *, exact: bool, fates: bool
    ) -> Document: ...

    async def trail(self, query: TrailQuery) -> Document: ...

    async def signin(
        self, operation: str, path: str, fields: Mapping[str, Any], token: str | None = None
    ) -> Document:
        """Call one of Vault's paths under auth/ or sys/. Returns "data", "auth" and "warnings".

        `token` stands in for the backend's own. A login gives "", and so sends none.
        """

    async def own_token(self) -> Document: ...

    async def create_token(self, body: Document) -> Document: ...

    async def tokens(self, subject: str, issued_by: str, limit: int, after: str) -> Document:
        """Return a page of tokens, or with a `limit` of 0, all of them."""

    async def revoke_token(self, token_id: str, token: str | None = None) -> Document:
        """`token` stands in for the backend's own, and the id "self" names the token in use."""

    async def aclose(self) -> None: ...
