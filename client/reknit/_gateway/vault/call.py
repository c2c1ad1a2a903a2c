"""One request to the Vault API: its operation, path, token, parameters and body."""

from collections.abc import Awaitable, Callable, Mapping
from functools import cached_property
from typing import TypeAlias, TypeVar
from urllib.parse import parse_qsl, unquote_to_bytes

from fastapi import Request, Response

from reknit._core.admin import token_admin
from reknit._gateway.http.admission import admit_document
from reknit._gateway.http.requests import body_of, client_of
from reknit._gateway.http.vault_errors import PREFIX, VaultError
from reknit._gateway.vault import documents
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Forbidden
from reknit_cluster.model import loose
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.signin.policies import Action
from reknit_protos.coordinator_pb2 import TokenCheck

T = TypeVar("T")
Operations: TypeAlias = Mapping[str, Callable[["VaultCall"], Awaitable[Response]]]

_MERGE_PATCH = "application/merge-patch+json"
_SAME_AS = {"PUT": "POST", "HEAD": "GET"}


class VaultCall:
    """A request to the Vault API. Routing fills in the mount and the key that its path names."""

    mount = ""
    mount_settings = Metadata()
    """The settings of the mount, which apply to every key in the mount."""
    key = ""
    """The part of the path after the route, such as `app/db` in `secret/data/app/db`."""

    def __init__(self, request: Request) -> None:
        self.request, self.client = request, client_of(request)
        path = unquote_to_bytes(request.scope["raw_path"]).decode(errors="surrogateescape")
        self.path = path.removeprefix(PREFIX)
        query = request.scope["query_string"].decode(errors="surrogateescape")
        self._size_held = 0
        self.query = dict(parse_qsl(query, errors="surrogateescape"))
        self.operation = _SAME_AS.get(request.method, request.method)
        if self.operation == "GET" and loose.flag(self.query.get("list", ""), "list"):
            self.operation = "LIST"

    @property
    def name(self) -> str:
        """The secret's full name in Reknit: the mount followed by the key."""
        if not self.key:
            raise BadRequest("missing path")
        return self.mount + self.key

    @property
    def unverified_token(self) -> str:
        """The token as it was sent, or "" if there is none."""
        headers = self.request.headers
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        token = headers.get("x-vault-token") or (bearer if scheme.lower() == "bearer" else "")
        return token.strip()

    @cached_property
    def token(self) -> str:
        if not (token := self.unverified_token):
            # Not Unauthenticated: Vault does not report a missing token as "invalid token".
            raise Forbidden("a token is needed, in the header X-Vault-Token")
        self.client.cluster.tokens.require_genuine(token)
        return token

    async def require_policy(self, action: Action, name: str) -> None:
        """Raise Forbidden if the token's policies refuse an action.

        The services check each action as it is done. This is for a request that may end sooner.
        """
        if (cluster := self.client.cluster).caller(self.token).policies:
            place = TokenCheck.Place(route=action.route, name=name)
            standing = await token_admin.check(cluster, self.token, [place])
            if action.capability not in "".join(standing.capabilities).split(","):
                raise Forbidden(
                    f"the token's policies do not allow `{action.capability}` on {self.path!r}"
                )

    def number(self, parameter: str) -> int:
        """Return a whole number from the query, or 0 if it is absent or below 1."""
        return max(0, loose.integer(self.query.get(parameter, ""), parameter))

    async def run(self, operations: Operations) -> Response:
        """Call the handler for this request's operation, or raise a 405."""
        if self.operation not in operations:
            raise VaultError(405, f"unsupported operation: this path takes {', '.join(operations)}")
        return await operations[self.operation](self)

    async def body(self, bytes_max: int = limits.DOCUMENT_SMALL_BYTES) -> documents.Document:
        kind = self.request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if self.operation == "PATCH" and kind != _MERGE_PATCH:
            raise VaultError(415, f"PATCH requires Content-Type of {_MERGE_PATCH}")
        content = bytearray()
        async for piece in body_of(self.request, bytes_max):
            content += piece
            await self.reserve_memory(len(content))
        try:
            text = content.decode().strip() or "{}"
        except UnicodeDecodeError:
            raise BadRequest("failed to parse JSON input: it is not UTF-8") from None
        return loose.mapping(await self.compute(lambda: documents.parse(text)), "the body")

    async def reserve_memory(self, size: int) -> None:
        """Wait for the permits to keep `size` bytes in memory at once. Raises Overloaded."""
        self._size_held = max(self._size_held, size)
        await admit_document(self.request, size)

    async def compute(self, work: Callable[[], T]) -> T:
        """Run JSON work: on the event loop if the request is small, and otherwise in a thread."""
        return await self.client.cluster.runtime.compute(self._size_held, work)
