"""What a client's request may ask. A name under lost+found/ goes by the rights on its own name."""

from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.tokens import ALL_RIGHTS, Operation, Tokens
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.names import LOST_AND_FOUND


class Rights:
    def __init__(self, tokens: Tokens, me: Identity) -> None:
        self._tokens, self._me = tokens, me

    def require(self, token: str, operation: Operation, name: str = "") -> str:
        """Return the token's lineage of ids, as a record gives it."""
        self._tokens.authorize(token, self._me, operation, name.removeprefix(LOST_AND_FOUND))
        return " ".join(self._tokens.verify(token).lineage)

    def may(self, token: str, operation: Operation, name: str) -> bool:
        return self._tokens.may(token, self._me, operation, name)

    def readable(self, token: str, prefix: str) -> list[str]:
        readable = partial(self._tokens.allowed, token, self._me, Operation.READ)
        parts = [part for part in readable(prefix) if not part.startswith(LOST_AND_FOUND)]
        if prefix.startswith(LOST_AND_FOUND) or LOST_AND_FOUND.startswith(prefix):
            parts += [LOST_AND_FOUND + part for part in readable(prefix[len(LOST_AND_FOUND) :])]
        return parts

    def reach_into(self, token: str, prefix: str) -> bool:
        """Say whether the token has any right on any name with this prefix."""
        return any(self._tokens.allowed(token, self._me, right, prefix) for right, _ in ALL_RIGHTS)


def require_versions(*versions: int) -> None:
    """The bound leaves room for a number in the Vault API's count to be added to its base."""
    if len(versions) > limits.PAGE_ROWS or any(v > limits.VERSION_MAX // 2 for v in versions):
        raise BadRequest(f"give up to {limits.PAGE_ROWS} versions, each below 2**62")
