"""Tokens are Biscuits: anyone can narrow one, and nobody can widen it.

A client never shows the caller's own token to a service. It first appends a block that ties the
token to that one service and to a few minutes, so a bad node cannot replay it at the others.
"""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from functools import lru_cache

from biscuit_auth import (
    AuthorizationError,
    AuthorizerBuilder,
    Biscuit,
    BiscuitBuilder,
    BiscuitValidationError,
    BlockBuilder,
    PrivateKey,
    PublicKey,
)

from reknit_cluster import limits
from reknit_cluster.errors import Forbidden, Unauthenticated
from reknit_cluster.identity import Identity, Role


class Operation(StrEnum):
    READ = "read"
    WRITE = "write"
    ADMIN = "admin"
    STATUS = "status"


ALL_RIGHTS = ((Operation.READ, ""), (Operation.WRITE, ""), (Operation.ADMIN, ""))

_NARROWING = "check if audience({audience}); check if time($now), $now < {expiry};"
_POLICY = """
audience({audience}); time({now}); operation({operation}); name({name});
allow if operation($operation), name($name), right($operation, $prefix), $name.starts_with($prefix);
allow if operation("status");
"""
# Anyone can append to a token, and the library's time limit does not interrupt a rule that is
# running: a few joins would stall a service for hours. So only these checks may be appended.
_APPENDED = re.compile(
    r"""(?:check if (?:audience\("[\w.-]+"\)|time\(\$\w+\), \$\w+ <=? [0-9TZ:-]+);\n)+"""
)
_LAPSED = re.compile(r"check if (audience|time)\(")
_DATALOG_TIME = timedelta(seconds=1)  # The library's default of 1 ms fails on a busy host.


def issue(key: PrivateKey, rights: Iterable[tuple[Operation, str]]) -> str:
    builder = BiscuitBuilder()
    for operation, prefix in rights:
        builder.add_code("right({op}, {prefix});", {"op": operation.value, "prefix": prefix})
    return builder.build(key).to_base64()


class Tokens:
    """Checks and narrows one cluster's tokens. It holds only the public key."""

    def __init__(self, token_key: str, now: Callable[[], float]) -> None:
        self._key = PublicKey(token_key)
        self._now = now
        self.verify = lru_cache(limits.TOKENS_CACHED)(self._verify)
        self._narrowed = lru_cache(limits.TOKENS_CACHED)(self._narrow)

    def forget(self) -> None:
        """Drop every token that was seen, so that an idle process holds none."""
        self.verify.cache_clear()
        self._narrowed.cache_clear()

    def narrow(self, token: str, audience: Identity) -> str:
        period = int(self._now() // limits.NARROW_AGAIN_S)
        return self._narrowed(token, audience.audience, period)

    def authorize(self, token: str, me: Identity, operation: Operation, name: str = "") -> None:
        """Raise Unauthenticated unless the token is good here and now, or else Forbidden."""
        biscuit, is_narrowed = self.verify(token)
        if me.role is not Role.CLIENT and not is_narrowed:
            raise Unauthenticated(f"{me.name} takes only a token that was narrowed for it")
        now = datetime.fromtimestamp(self._now(), UTC)
        builder = AuthorizerBuilder(
            _POLICY,
            {"audience": me.audience, "now": now, "operation": operation.value, "name": name},
        )
        budget = builder.limits()  # type: ignore[attr-defined]
        budget.max_time = _DATALOG_TIME
        builder.set_limits(budget)  # type: ignore[attr-defined]
        try:
            builder.build(biscuit).authorize()
        except AuthorizationError as failure:
            if _LAPSED.search(str(failure)):
                raise Unauthenticated(
                    f"the token has expired by the clock of {me.name}, or is for another service"
                ) from None
            subject = "" if operation is Operation.ADMIN else f" on {name!r}"
            raise Forbidden(f"the token has no {operation} right{subject}") from None

    def _verify(self, token: str) -> tuple[Biscuit, bool]:
        """Return the token, and whether it is tied to an audience."""
        if not token:
            raise Unauthenticated("a token is needed")
        if len(token) > limits.TOKEN_BYTES_MAX or not token.isascii():
            raise Unauthenticated("the token is malformed")
        try:
            biscuit = Biscuit.from_base64(token, self._key)
            appended = [biscuit.block_source(index) for index in range(1, biscuit.block_count())]
        except BiscuitValidationError:
            raise Unauthenticated("the token is malformed, or from another cluster") from None
        if not all(map(_APPENDED.fullmatch, appended)):
            raise Unauthenticated("the token was narrowed in a way that Reknit does not accept")
        return biscuit, any("check if audience(" in block for block in appended)

    def _narrow(self, token: str, audience: str, period: int) -> str:
        expiry_s = period * limits.NARROW_AGAIN_S + limits.NARROWED_TOKEN_S
        terms = {"audience": audience, "expiry": datetime.fromtimestamp(expiry_s, UTC)}
        biscuit, _ = self.verify(token)
        try:
            return biscuit.append(BlockBuilder(_NARROWING, terms)).to_base64()
        except Exception:  # The library does not export the type that it raises here.
            raise Unauthenticated("the token is sealed, so it cannot be narrowed") from None
