"""Checks and narrows tokens. Tokens are Biscuits: anyone can narrow one, and nobody can widen one.

A new token is its issuer's with a block of checks appended, so it needs no signing key, and it dies
with any token that it came from. A client never shows such a token to a service as it is. The
client first appends one more block, which ties the token to that one service and to a few minutes,
so that a bad node cannot replay it at the others. An order to move shares or to revoke a token is
narrowed to that one act instead, so that services can pass the order on.

`parsed_token` reads a token, and `standing` applies its policies and leases. Names are
percent-encoded inside a token. The encoding preserves prefixes, and leaves no quotes, so a regular
expression can parse the blocks.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from typing import Protocol
from urllib.parse import quote

from biscuit_auth import (
    BiscuitBuilder,
    BlockBuilder,
    PrivateKey,
)

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal, Right
from reknit_cluster.auth.grant_tokens import AnyGrant, unpadded
from reknit_cluster.auth.parsed_token import ParsedToken, parse
from reknit_cluster.auth.revocations import Order, Revocations
from reknit_cluster.auth.standing import lease_ends, under_statements
from reknit_cluster.auth.token_blocks import Scope, label_line, policies_line, read_terms
from reknit_cluster.errors import BadRequest, Forbidden, Unauthenticated, Unavailable
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.model import token_ids
from reknit_cluster.model.clocks import span_text, time_text
from reknit_cluster.model.governance import Governance
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
from reknit_cluster.signin.login_grants import Lease, LoginGrant
from reknit_cluster.signin.node_keys import NodeKeys
from reknit_cluster.signin.statements import has_origin
from reknit_cluster.signin.store import Statements

_NARROWING = "check if audience({audience}); check if time($now), $now < {expiry};"


class Holder(Protocol):
    """Whatever knows a cluster's latest manifest, keys and statements, such as `Credentials`."""

    @property
    def manifest(self) -> Manifest: ...

    @property
    def node_keys(self) -> NodeKeys: ...

    @property
    def statements(self) -> Statements: ...


def issue(key: PrivateKey, rights: Iterable[Right]) -> str:
    """Return a root token. `key` is the private token key, which only the admin's folder has."""
    builder = BiscuitBuilder()
    for operation, prefix in rights:
        builder.add_code("right({op}, {prefix});", {"op": operation.value, "prefix": quote(prefix)})
    return unpadded(builder.build(key))


class Tokens:
    """Checks and narrows one cluster's tokens with the public key alone, and caches the results."""

    def __init__(
        self, holder: Holder, now: Callable[[], float], revoked: Revocations | None = None
    ) -> None:
        """A client has no revocations or statements, and leaves those checks to the services."""
        self._holder, self._now, self._revoked = holder, now, revoked
        self.on_grant: Callable[[Grant], object] = lambda _: None
        """Called with an approved grant when a token of that grant is first shown."""
        self._is_approved = lru_cache(limits.TOKENS_CACHED)(self._judge)
        self._is_signed = lru_cache(limits.TOKENS_CACHED)(self._judge_login)
        self._standing = lru_cache(limits.TOKENS_CACHED)(self._apply_statements)
        self._parsed = lru_cache(limits.TOKENS_CACHED)(self._parse)
        self._narrowed = lru_cache(limits.TOKENS_CACHED)(self._narrow)

    def forget(self) -> None:
        """Clear the caches of parsed and narrowed tokens, so that an idle process holds none."""
        self._parsed.cache_clear()
        self._narrowed.cache_clear()

    def principal_of(self, token: str) -> Principal:
        """Return whom a token names, even if it is dead, or its grant is unsigned."""
        return self._parsed(token).principal

    def require_genuine(self, token: str) -> None:
        """Raise Unauthenticated unless keys that still count have issued the token."""
        self._require_issued(self._parsed(token).grant)

    def holder_of(self, token: str, me: Identity) -> Principal:
        """Return whom a genuine token names, even if it is dead. Raises Unauthenticated.

        Any node may have an order, or a token that was narrowed for another service. Showing one
        proves nothing, so both are refused.
        """
        parsed = self._parsed(token)
        self._require_issued(parsed.grant)
        is_elsewhere = parsed.uses.get("audience", {me.audience}) != {me.audience}
        if is_elsewhere or parsed.uses.keys() & {"revoke", "move"}:
            raise Unauthenticated("the token is an order, or is for another service")
        return parsed.principal

    def authenticate(self, token: str, me: Identity, *, move: str = "") -> Principal:
        """Return the caller, if the token is good at this service now. Raises Unauthenticated.

        With `move`, the token must be an order for the move whose terms have that digest.
        """
        parsed = self._parsed(token)
        uses, principal = parsed.uses, parsed.principal
        if move and move not in uses.get("move", ()):
            raise Forbidden("no admin has ordered this move")
        if me.role is not Role.CLIENT and not (parsed.narrowings or move):
            raise Unauthenticated(f"{me.name} takes only a token that was narrowed for it")
        self._require_issued(grant := parsed.grant)
        if isinstance(grant, Grant) and grant.kind is not Kind.GRANT:
            raise Unauthenticated("the token is one operator's, and can only revoke others")
        if move and isinstance(grant, Grant) and not (grant.move and grant.move.digest == move):
            raise Forbidden(
                "in a governed cluster, the operators must agree on each move",
                hint="reknit propose move --help",
            )
        self._require_unrevoked(principal.lineage, parsed.scopes)
        if "audience" in uses and uses["audience"] != {me.audience}:
            raise Unauthenticated("the token was narrowed for another service")
        if self._now() >= principal.expires_at:
            raise self._why_late(parsed, me)
        if self._revoked is not None and (principal.policies or principal.leases):
            principal = self._require_standing_now(token, me)
        if "revoke" in uses or ("move" in uses and not (move and uses["move"] == {move})):
            # A move or revocation order grants no other right.
            return replace(principal, prefixes={})
        return principal

    def authorize(
        self, token: str, me: Identity, operation: Operation, name: str = ""
    ) -> Principal:
        """Authenticate the caller, and raise Forbidden unless the caller has this right."""
        return self.authenticate(token, me).require(operation, name)

    def narrow(self, token: str, audience: Identity) -> str:
        """Return a token that only the service `audience` accepts, and only for a few minutes."""
        period = int(self._now() // limits.NARROW_AGAIN_S)
        return self._narrowed(token, audience.audience, period)

    def derive(
        self,
        token: str,
        rights: Iterable[Right],
        expires_at: float,
        label: tuple[str, Lease] | None = None,
        policies: Sequence[str] = (),
    ) -> str:
        """Return a token that has at most these rights, and at most those of `token`.

        Release 0.1 refuses a token with a `label` (a name and a lease) or with `policies`.
        """
        allowed = [
            f'operation("{operation}"), name($name), $name.starts_with("{quote(prefix)}")'
            for operation, prefix in rights
        ]
        allowed.append(f'operation("{Operation.STATUS}")')
        code = f"check if {' or '.join(allowed)}; check if time($now), $now < {{expiry}};"
        code = (label_line(*label) if label else "") + code
        code += policies_line(policies) if policies else ""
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
        """Return a token that is good at every service, but only to revoke this id or dated id."""
        return self._append(token, BlockBuilder("check if revoke({id});", {"id": token_id}))

    def read_order(self, text: str) -> Order:
        """Parse a token that `for_revocation` made. Raises if its revoker has no right to revoke.

        A token that is already tied to a service or to another order is refused. Nodes see such
        tokens, and must not be able to turn them into revocations.
        """
        parsed = self._parse(text)
        *blocks, last = parsed.blocks
        named = min(parsed.uses.get("revoke", [""]))
        is_order = last == f'check if revoke("{named}");\n' and token_ids.EITHER_FORM.fullmatch(
            named
        )
        if not is_order or not blocks or parsed.narrowings or (own := read_terms(blocks)).uses:
            raise Unauthenticated("the token is no order to revoke another")
        revoker, prefixes = parsed.principal.lineage[:-1], own.prefixes[Operation.ADMIN]
        # Stored orders count against a limit in bytes, so encoding the order afresh drops any
        # filler that a node added in order to crowd out other orders.
        text, token_id = unpadded(parsed.biscuit), token_ids.plain(named)
        # Release 0.1 cannot hold a dated id.
        is_dated = named != token_id and self._holder.manifest.payload_format >= SIGNED_FORMAT
        order = Order(token_id, revoker, prefixes, own.expires_at, text, parsed.scopes[:-1])
        order = order._replace(
            grant=parsed.grant,
            dated_id=named * is_dated,
            leases=parsed.principal.leases,
        )
        if not (prefixes or order.is_own):
            raise Forbidden("the token has no admin right, so it can revoke only itself")
        return order

    def require_standing(self, order: Order) -> None:
        """Raise Unauthenticated if the revoker is expired or revoked, unless it revokes itself."""
        self._require_issued(order.grant)
        if not order.is_own:
            self._require_unrevoked(order.revoker, order.revoker_scopes)
            if self._now() >= (ended_at := self.revoker_ends_at(order)):
                raise Unauthenticated(f"the token expired at {time_text(ended_at)}")

    def revoker_ends_at(self, order: Order) -> float:
        """Return when the revoker's token expires, or any lease in its lineage ends."""
        leases = lease_ends(self._holder.statements, order.leases) if order.leases else ()
        return min([order.expires_at, *leases])

    def is_issued(self, order: Order) -> bool:
        """Say whether the keys that issued the revoker's token still count."""
        try:
            self._require_issued(order.grant)
        except (Unauthenticated, Unavailable):
            return False
        return True

    def _require_issued(self, grant: AnyGrant | None) -> None:
        """Raise unless the present manifest accepts a token's grant, or else its token key."""
        manifest, now = self._holder.manifest, self._now()
        if not isinstance(grant, Grant):
            if not has_origin(manifest, grant.origin(manifest) if grant else "", now):
                raise Unauthenticated(
                    "the token is from before the cluster was converted, and has ended",
                    hint="ask the operators for a grant: reknit propose grant --help",
                )
            if grant:
                self._require_signed(grant, manifest)
        elif not (grant.is_for(manifest) and self._is_approved(grant, manifest.governance)):
            raise Unauthenticated(
                "the token's grant is not signed by enough of this cluster's present operators"
            )
        elif now < grant.starts_at - limits.CLOCK_AHEAD_MAX_S:
            raise Unauthenticated(f"the token's grant starts at {time_text(grant.starts_at)}")

    def _require_signed(self, login: LoginGrant, manifest: Manifest) -> None:
        keys = self._holder.node_keys
        if self._is_signed(login, manifest.digest, keys.digest):
            return
        if not keys.knows_a_quorum():
            raise Unavailable(
                "the nodes' keys, which a login's token needs, are not known here yet"
            )
        raise Unauthenticated(
            "the token's login is not signed by enough of this cluster's present nodes",
            hint="log in again",
        )

    def _judge_login(self, login: LoginGrant, *_cache_key: str) -> bool:
        manifest = self._holder.manifest
        signed_bytes, origin = login.signed_bytes(manifest), login.origin(manifest)
        return self._holder.node_keys.has_quorum(login.signatures, signed_bytes, origin)

    def _require_standing_now(self, token: str, me: Identity) -> Principal:
        held, now = self._holder.statements, self._now()
        if not held.is_current:
            raise Unavailable(f"{me.name} has reached too few nodes to know the present policies")
        manifest = self._holder.manifest
        caller = self._standing(token, held.sequence, manifest.number, manifest.takes_old_keys(now))
        if now >= caller.lease_ends_at:
            ended = time_text(caller.lease_ends_at)
            raise Unauthenticated(f"the token's lease ended at {ended}, and was not renewed")
        return caller

    def _apply_statements(self, token: str, *_cache_key: int) -> Principal:
        return under_statements(self._parsed(token).principal, self._holder.statements)

    def _judge(self, grant: Grant, rules: Governance) -> bool:
        if is_approved := grant.is_approved_by(rules):
            self.on_grant(grant)
        return is_approved

    def _require_unrevoked(self, lineage: tuple[str, ...], scopes: tuple[Scope, ...]) -> None:
        if self._revoked and self._revoked.is_revoked(lineage, scopes):
            raise Unauthenticated("the token was revoked")

    def _why_late(self, token: ParsedToken, me: Identity) -> Unauthenticated | Unavailable:
        """Return the error for a token that looks expired: real expiry, or clock skew.

        A client narrows a token just before sending it, so the narrowing's expiry gives the
        client's time. If the token was still valid by that time, this service's clock is to blame.
        """
        own_expiry, now = read_terms(token.blocks).expires_at, self._now()
        lapses_at = read_terms(["", *token.narrowings]).expires_at
        narrowed_at = lapses_at - limits.NARROWED_TOKEN_S + limits.NARROW_AGAIN_S / 2
        if now >= lapses_at and narrowed_at < own_expiry:
            return Unavailable(
                f"the clock of {me.name} is about {span_text(now - narrowed_at)} ahead of the "
                "client's, or the request is that old"
            )
        expiry = time_text(own_expiry)
        return Unauthenticated(f"the token expired at {expiry}, and {me.name} has {time_text(now)}")

    def _parse(self, token: str) -> ParsedToken:
        return parse(token, self._holder.manifest.token_key)  # The token key never changes.

    def _narrow(self, token: str, audience: str, period: int) -> str:
        expiry = _moment(period * limits.NARROW_AGAIN_S + limits.NARROWED_TOKEN_S)
        return self._append(
            token, BlockBuilder(_NARROWING, {"audience": audience, "expiry": expiry})
        )

    def _append(self, token: str, block: BlockBuilder) -> str:
        biscuit = self._parsed(token).biscuit
        try:
            return unpadded(biscuit.append(block))
        except Exception:  # The library does not export the type that it raises here.
            raise Unauthenticated("the token is sealed, so it cannot be narrowed") from None


def _moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
