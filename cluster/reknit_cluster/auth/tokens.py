"""Tokens are Biscuits: anyone can narrow one, and nobody can widen it.

A new token is its issuer's with a block of checks appended, so it needs no signing key, and it dies
with any token that it came from. A client never shows such a token to a service as it is. It first
appends one more block, which ties it to that one service and to a few minutes, so a bad node cannot
replay it at the others. An order to move shares or to revoke a token is narrowed to that one act
instead, so that services can pass it on.

Names are percent-encoded inside a token. That keeps prefixes, and lets a pattern check the blocks.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple, TypeAlias
from urllib.parse import quote, unquote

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
from reknit_cluster.auth.revocations import Order, Revocations
from reknit_cluster.auth.token_rights import OPERATIONS, lie_under, prefixes_of
from reknit_cluster.errors import BadRequest, Forbidden, Unauthenticated, Unavailable
from reknit_cluster.model.clocks import span_text, time_text
from reknit_cluster.model.identity import Identity, Role


class Operation(StrEnum):
    READ = "read"
    WRITE = "write"
    ADMIN = "admin"
    STATUS = "status"


Right: TypeAlias = tuple[Operation, str]
"""An operation, on the names that start with a prefix."""

ALL_RIGHTS = ((Operation.READ, ""), (Operation.WRITE, ""), (Operation.ADMIN, ""))

_NARROWING = "check if audience({audience}); check if time($now), $now < {expiry};"
_POLICY = """
audience({audience}); time({now}); operation({operation}); name({name});
allow if operation($operation), name($name), right($operation, $prefix), $name.starts_with($prefix);
allow if operation("status");
"""
# Anyone can append to a token, and the library's time limit does not interrupt a rule that is
# running: a few joins would stall a service for hours. So only these checks may be appended.
_TEXT = r'"[\w.~/%-]*"'
_RIGHT = rf"operation\({_TEXT}\)(?:, name\(\$name\), \$name\.starts_with\({_TEXT}\))?"
_USE = rf"(?:audience|move|revoke)\({_TEXT}\)"
_CHECK = rf"{_USE}|time\(\$\w+\), \$\w+ <=? [0-9TZ:-]+|{_RIGHT}(?: or {_RIGHT})*"
_APPENDED = re.compile(rf"(?:check if (?:{_CHECK});\n)+")
_MENTION = re.compile(
    r'"(read|write|admin)"(?:\), name\(\$name\), \$name\.starts_with\(|, )"([^"]*)"'
)
_EXPIRY = re.compile(r"\$\w+ <=? ([0-9TZ:-]+);")
_NARROWED_UNTIL = re.compile(r"check if audience\(.*\n(check if time.*)")
_REVOKING = re.compile(r'check if revoke\("([0-9a-f]{24})"\);\n')
_FOR_ONE_USE = re.compile(r"check if (audience|move|revoke)\(")
_DATALOG_TIME = timedelta(seconds=1)  # The library's default of 1 ms fails on a busy host.


class Verified(NamedTuple):
    biscuit: Biscuit
    lineage: tuple[str, ...]
    """The ids of the tokens that it came from, the admin's first, and then its own."""
    blocks: tuple[str, ...]
    """The text of the block that each of those ids stands for."""
    is_narrowed: bool
    source: str
    expires_at: float
    """Of the token itself, or of its narrowing if that comes first."""
    granted: dict[tuple[str, Operation], tuple[str, ...]]
    """By audience and operation, the prefixes that the Biscuit has been found to allow."""


def issue(key: PrivateKey, rights: Iterable[Right]) -> str:
    builder = BiscuitBuilder()
    for operation, prefix in rights:
        builder.add_code("right({op}, {prefix});", {"op": operation.value, "prefix": quote(prefix)})
    return _unpadded(builder.build(key))


class Tokens:
    """Checks and narrows one cluster's tokens. It holds only the public key."""

    def __init__(
        self, token_key: str, now: Callable[[], float], revoked: Revocations | None = None
    ) -> None:
        self._key = PublicKey(token_key)
        self._now, self._revoked = now, revoked
        self.verify = lru_cache(limits.TOKENS_CACHED)(self._verify)
        self._narrowed = lru_cache(limits.TOKENS_CACHED)(self._narrow)

    def forget(self) -> None:
        """Drop every token that was seen, so that an idle process holds none."""
        self.verify.cache_clear()
        self._narrowed.cache_clear()

    def narrow(self, token: str, audience: Identity) -> str:
        period = int(self._now() // limits.NARROW_AGAIN_S)
        return self._narrowed(token, audience.audience, period)

    def derive(self, token: str, rights: Iterable[Right], expires_at: float) -> str:
        """Return a token that can do at most this, and at most what `token` can."""
        allowed = [
            f'operation("{operation}"), name($name), $name.starts_with("{quote(prefix)}")'
            for operation, prefix in rights
        ]
        allowed.append(f'operation("{Operation.STATUS}")')
        code = f"check if {' or '.join(allowed)}; check if time($now), $now < {{expiry}};"
        derived = self._append(token, BlockBuilder(code, {"expiry": _moment(expires_at)}))
        if len(derived) > limits.TOKEN_BYTES_MAX - limits.KIB:
            raise BadRequest("the token would be too long: give it fewer or shorter prefixes")
        return derived

    def for_move(self, token: str, terms: str, life_s: float) -> str:
        """Return a token that is good at every service, but only for the move with these terms."""
        code = "check if move({terms}); check if time($now), $now < {expiry};"
        facts = {"terms": terms, "expiry": _moment(self._now() + life_s)}
        return self._append(token, BlockBuilder(code, facts))

    def for_revocation(self, token: str, token_id: str) -> str:
        """Return a token that is good at every service, but only to revoke this id."""
        return self._append(token, BlockBuilder("check if revoke({id});", {"id": token_id}))

    def read_order(self, text: str) -> Order:
        """Return what a result of `for_revocation` orders. Raises if its revoker never could.

        A node has been shown narrowed tokens and other orders, so neither can be made into one.
        """
        verified = self._verify(text)
        *blocks, last = verified.blocks
        revoking = _REVOKING.fullmatch(last)
        if not revoking or verified.is_narrowed or any(map(_FOR_ONE_USE.search, blocks)):
            raise Unauthenticated("the token is no order to revoke another")
        prefixes = tuple(sorted(prefixes_of(blocks, Operation.ADMIN)))
        order = Order(revoking[1], verified.lineage[:-1], prefixes, verified.expires_at, text)
        if not (prefixes or order.is_own):
            raise Forbidden("the token has no admin right, so it can revoke only itself")
        return order

    def require_standing(self, order: Order) -> None:
        """Raise Unauthenticated if the revoker's token is dead. Even then it may revoke itself."""
        if not order.is_own:
            self._require_unrevoked(self._verify(order.text))
            if self._now() >= order.expires_at:
                raise Unauthenticated(f"the token expired at {time_text(order.expires_at)}")

    def is_revoked(self, token: str) -> bool:
        """Say whether a token is revoked for good, and not by a provisional order alone."""
        return self._is_revoked_for_good(self.verify(token))

    def expiry(self, token: str) -> float:
        return self.verify(token).expires_at

    def authorize(
        self, token: str, me: Identity, operation: Operation, name: str = "", *, move: str = ""
    ) -> str:
        """Return the token's id. Raises Unauthenticated if it is no good here, or Forbidden.

        Checks can only ask that a name start with something, and that it be not too late. So a
        prefix that has passed them vouches for every name under it, until the first expiry.
        """
        _, lineage, _, is_narrowed, source, expires_at, granted = verified = self.verify(token)
        if move and f'check if move("{move}");' not in source:
            raise Forbidden("no admin has ordered this move")
        if me.role is not Role.CLIENT and not (is_narrowed or move):
            raise Unauthenticated(f"{me.name} takes only a token that was narrowed for it")
        self._require_unrevoked(verified)
        known = granted.get(key := (me.audience, operation), ())
        if move or not (name.startswith(known) and self._now() < expires_at):
            self._evaluate(verified, me, operation, name, move)
            prefix = max(filter(name.startswith, _prefixes(source, operation)), key=len, default="")
            if not move and prefix not in known:
                with suppress(Forbidden, Unauthenticated, Unavailable):
                    if prefix != name:
                        self._evaluate(verified, me, operation, prefix)
                    granted[key] = (*known, prefix)
        return lineage[-1]

    def _require_unrevoked(self, token: Verified) -> None:
        if self._is_revoked_for_good(token) or self._is_revoked_provisionally(token):
            raise Unauthenticated("the token was revoked")

    def _is_revoked_for_good(self, token: Verified) -> bool:
        if self._revoked is None or self._revoked.named.isdisjoint(token.lineage):
            return False
        return any(
            self._revoked.covers(token_id, prefixes_of(token.blocks[:count], *OPERATIONS))
            for count, token_id in enumerate(token.lineage, 1)
            if token_id in self._revoked.named
        )

    def _is_revoked_provisionally(self, token: Verified) -> bool:
        if self._revoked is None or not (scopes := self._revoked.provisional_scopes):
            return False
        for count, token_id in enumerate(token.lineage, 1):
            if token_id in scopes:
                own = prefixes_of(token.blocks[:count], *OPERATIONS)
                if any(lie_under(own, scope) for scope in scopes[token_id]):
                    return True
        return False

    def _evaluate(
        self, token: Verified, me: Identity, operation: Operation, name: str, move: str = ""
    ) -> None:
        facts = {"audience": me.audience, "operation": operation.value, "name": quote(name)}
        builder = AuthorizerBuilder(_POLICY, facts | {"now": _moment(self._now())})
        if move:
            builder.add_code("move({terms});", {"terms": move})
        budget = builder.limits()  # type: ignore[attr-defined]
        budget.max_time = _DATALOG_TIME
        builder.set_limits(budget)  # type: ignore[attr-defined]
        try:
            builder.build(token.biscuit).authorize()
        except AuthorizationError as failure:
            if "check if audience(" in str(failure):
                raise Unauthenticated("the token was narrowed for another service") from None
            if "check if time(" in str(failure):
                raise self._why_late(token, me) from None
            raise Forbidden(
                f"the token has no {operation} right on {name or 'everything'!r}"
            ) from None

    def _why_late(self, token: Verified, me: Identity) -> Unauthenticated | Unavailable:
        """A client narrows a token just before it shows it. So a token tells the client's time."""
        own_expiry, now = _first_expiry("".join(token.blocks)), self._now()
        lapses_at = _first_expiry("".join(_NARROWED_UNTIL.findall(token.source)))
        narrowed_at = lapses_at - limits.NARROWED_TOKEN_S + limits.NARROW_AGAIN_S / 2
        if now >= lapses_at and narrowed_at < own_expiry:
            return Unavailable(
                f"the clock of {me.name} is about {span_text(now - narrowed_at)} ahead of the "
                "client's, or the request is that old"
            )
        return Unauthenticated(
            f"the token expired at {time_text(own_expiry)}, and {me.name} has {time_text(now)}"
        )

    def may(self, token: str, me: Identity, operation: Operation, name: str) -> bool:
        """For a prefix, this says whether it may act on every name that starts with it."""
        try:
            self.authorize(token, me, operation, name)
        except Forbidden:
            return False
        return True

    def allowed(self, token: str, me: Identity, operation: Operation, prefix: str) -> list[str]:
        """Return, in order and with no overlap, the prefixes within this one that it may act on."""
        mentioned = _prefixes(self.verify(token).source, operation)
        found: list[str] = []
        for candidate in sorted({prefix, *(text for text in mentioned if text.startswith(prefix))}):
            if not candidate.startswith(tuple(found)) and self.may(token, me, operation, candidate):
                found.append(candidate)
        return found

    def _verify(self, token: str) -> Verified:
        if not token:
            raise Unauthenticated("a token is needed")
        if len(token) > limits.TOKEN_BYTES_MAX or not token.isascii():
            raise Unauthenticated("the token is malformed")
        try:
            biscuit = Biscuit.from_base64(token, self._key)
            blocks = [biscuit.block_source(index) for index in range(biscuit.block_count())]
        except BiscuitValidationError:
            raise Unauthenticated("the token is malformed, or from another cluster") from None
        if not all(map(_APPENDED.fullmatch, blocks[1:])):
            raise Unauthenticated("the token was narrowed in a way that Reknit does not accept")
        own = {
            hashlib.sha256(bytes.fromhex(signature)).hexdigest()[:24]: block
            for block, signature in zip(blocks, biscuit.revocation_ids, strict=True)
            if "check if audience(" not in block
        }
        source, is_narrowed = "".join(blocks), len(own) < len(blocks)
        return Verified(
            biscuit, tuple(own), tuple(own.values()), is_narrowed, source, _first_expiry(source), {}
        )

    def _narrow(self, token: str, audience: str, period: int) -> str:
        expiry = _moment(period * limits.NARROW_AGAIN_S + limits.NARROWED_TOKEN_S)
        return self._append(
            token, BlockBuilder(_NARROWING, {"audience": audience, "expiry": expiry})
        )

    def _append(self, token: str, block: BlockBuilder) -> str:
        biscuit = self.verify(token).biscuit
        try:
            return _unpadded(biscuit.append(block))
        except Exception:  # The library does not export the type that it raises here.
            raise Unauthenticated("the token is sealed, so it cannot be narrowed") from None


def _prefixes(source: str, operation: Operation) -> list[str]:
    return [unquote(text) for kind, text in _MENTION.findall(source) if kind == operation]


def _unpadded(biscuit: Biscuit) -> str:
    """`vault login` takes an argument with `=` in it for a setting. Either form is accepted."""
    return biscuit.to_base64().rstrip("=")


def _first_expiry(source: str) -> float:
    return min(map(_seconds, _EXPIRY.findall(source)), default=float("inf"))


def _seconds(date: str) -> float:
    try:
        return datetime.fromisoformat(date).timestamp()
    except ValueError:
        raise Unauthenticated("the token has an expiry that is not a date") from None


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
