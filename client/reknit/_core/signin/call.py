"""A request to the sign-in API, and its answer. Both have the shapes of Vault's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from reknit._core.cluster import Cluster
from reknit._core.signin.statements import Statements
from reknit_cluster.errors import BadRequest, Forbidden
from reknit_cluster.model import loose

Document: TypeAlias = dict[str, Any]


@dataclass
class Call:
    """One request. `fields` are those of its JSON body, or of its query."""

    cluster: Cluster
    unverified_token: str
    fields: Document
    mount: str = ""
    """The auth method that the path names."""
    name: str = ""
    """The policy or the role that the path names."""

    @cached_property
    def token(self) -> str:
        if not self.unverified_token:
            # Not Unauthenticated: Vault does not report a missing token as "invalid token".
            raise Forbidden("a token is needed, in the header X-Vault-Token")
        self.cluster.tokens.require_genuine(self.unverified_token)
        return self.unverified_token

    @cached_property
    def statements(self) -> Statements:
        return Statements(self.cluster, self.token)

    def text(self, field: str) -> str:
        """Return a field, or "" if it is absent."""
        value = self.fields.get(field)
        return "" if value is None else loose.text(value, field)

    def required(self, field: str) -> str:
        if not (text := self.text(field).strip()):
            raise BadRequest(f"missing {field}")
        return text


class Reply(NamedTuple):
    """An answer. One with no `data`, `auth` or `warnings` has no body."""

    data: Document | None = None
    auth: Document | None = None
    warnings: Sequence[str] = ()
