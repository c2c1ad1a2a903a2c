"""Checks the token of a client's request. Rights on a name also cover lost+found/<name>."""

from collections.abc import Iterable
from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.access import ALL_RIGHTS, Operation, Principal
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.names import LOST_AND_FOUND
from reknit_cluster.signin.policies import Action
from reknit_coordinator.catalog.write_rules import Refusals


class Rights:
    """Answers what a token may do at this coordinator."""

    def __init__(self, tokens: Tokens, credentials: Credentials) -> None:
        self._tokens, self._credentials = tokens, credentials
        self._me = credentials.manifest.coordinator

    def require(self, token: str, operation: Operation, name: str = "") -> str:
        """Raise unless the token allows the operation on the name.

        Returns the ids of the token and its ancestors, which a change records as `changed_by`.
        """
        caller = self._tokens.authorize(
            token, self._me, operation, name.removeprefix(LOST_AND_FOUND)
        )
        return " ".join(caller.lineage)

    def caller(self, token: str) -> Principal:
        return self._tokens.authenticate(token, self._me)

    def require_any(self, token: str, actions: Iterable[Action], name: str) -> str:
        """Like `require`, for a token that must be allowed one of these actions on the one name."""
        (caller := self.caller(token)).require_any(actions, name.removeprefix(LOST_AND_FOUND))
        return " ".join(caller.lineage)

    def may(self, token: str, operation: Operation, name: str) -> bool:
        return self._tokens.authenticate(token, self._me).may(operation, name)

    def require_pass(self, token: str, name: str) -> None:
        """Raise if the name is under a guard that does not let the token destroy it."""
        manifest = self._credentials.manifest
        while name.startswith(LOST_AND_FOUND):
            name = name.removeprefix(LOST_AND_FOUND)
        self._tokens.authenticate(token, self._me).require_pass(manifest, Operation.WRITE, name)

    def may_destroy(self, token: str, name: str) -> bool:
        return self._tokens.authenticate(token, self._me).may_destroy(
            self._credentials.manifest, name
        )

    def readable(self, token: str, prefix: str) -> list[str]:
        """Return the prefixes, within `prefix`, that cover the names which the token may list."""
        readable = partial(self._tokens.authenticate(token, self._me).allowed_under, Operation.READ)
        parts = [part for part in readable(prefix) if not part.startswith(LOST_AND_FOUND)]
        if prefix.startswith(LOST_AND_FOUND) or LOST_AND_FOUND.startswith(prefix):
            parts += [LOST_AND_FOUND + part for part in readable(prefix[len(LOST_AND_FOUND) :])]
        return parts

    def reach_into(self, token: str, prefix: str) -> bool:
        """Say whether the token has any right on any name with this prefix."""
        caller = self._tokens.authenticate(token, self._me)
        return any(caller.allowed_under(right, prefix) for right, _ in ALL_RIGHTS)


def refusals(caller: Principal, name: str, if_new: Action, if_listed: Action) -> Refusals:
    """Return why the caller may not write the name while it is new, and once it exists."""
    return Refusals(
        *(None if caller.can(a, name) else caller.refusal(a, name) for a in (if_new, if_listed))
    )


def require_versions(*versions: int) -> None:
    """Refuse too many version numbers, or one that could overflow a 64-bit column.

    A number from the Vault API has the count of the name's erased versions added to it.
    """
    if len(versions) > limits.PAGE_ROWS or any(v > limits.VERSION_MAX // 2 for v in versions):
        raise BadRequest(f"give up to {limits.PAGE_ROWS} versions, each below 2**62")
