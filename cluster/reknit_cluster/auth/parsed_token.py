"""Checks a token's own signatures, and reads from its blocks whom the token names.

A token's first block is signed by the admin's token key, or else carries a grant that the operators
or a quorum of nodes signed: see `grant_tokens`. Whether that grant is good is for `tokens` to say.
"""

import hashlib
from typing import NamedTuple

from biscuit_auth import Biscuit, PublicKey, UnverifiedBiscuit

from reknit_cluster import limits
from reknit_cluster.auth import grant_tokens
from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.auth.grant_tokens import AnyGrant
from reknit_cluster.auth.token_blocks import Scope, label_in, read_terms
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.governance.grants import Grant
from reknit_cluster.model import token_ids
from reknit_cluster.signin.login_grants import Lease, LoginGrant


class ParsedToken(NamedTuple):
    """A token whose signatures have been checked. It may have expired, or been revoked."""

    biscuit: Biscuit
    grant: AnyGrant | None
    """The grant in the first block, with unchecked signatures. None if the token key signed it."""
    principal: Principal
    blocks: tuple[str, ...]
    """The text of the block that each id in the lineage stands for."""
    scopes: tuple[Scope, ...]
    """The scope of each token in the lineage."""
    narrowings: tuple[str, ...]
    """The text of the blocks that tie the token to one service. They add no id to the lineage."""
    uses: dict[str, set[str]]
    """The service, move or revocation that the token is restricted to: see `Terms.uses`."""


class _Link(NamedTuple):
    """One token of a lineage."""

    id: str
    dated_id: str = ""
    name: str = ""
    lease: Lease | None = None


def parse(token: str, token_key: str) -> ParsedToken:
    """Raises Unauthenticated unless the token is whole, and has only blocks that Reknit accepts."""
    biscuit, grant, blocks = _verified(token, token_key)
    narrowings = tuple(block for block in blocks[1:] if "check if audience(" in block)
    own = [at for at, block in enumerate(blocks) if not at or block not in narrowings]
    if grant:
        blocks[0] = grant_tokens.as_first_block(grant)
    elif all('operation("grant")' in blocks[at] for at in own[1:]):
        # An admin's root token has the right `grant`. A token from it has that right only if it
        # says so, since older releases let people narrow a token with no thought of logins.
        admin = read_terms(blocks[:1]).prefixes[Operation.ADMIN]
        blocks[0] += "".join(f'right("grant", "{prefix}");\n' for prefix in admin)
    terms, texts = read_terms(blocks), tuple(blocks[at] for at in own)
    own_terms = [read_terms(texts[: index + 1]) for index in range(len(texts))]
    links, signatures = list[_Link](), biscuit.revocation_ids
    for at, each in zip(own, own_terms, strict=True):
        parent, signature = links[-1].id if links else "", bytes.fromhex(signatures[at])
        links.append(
            _link_of_grant(grant)
            if grant and not at
            else _link_of_block(blocks[at] if at else "", signature, parent, each.expires_at)
        )
    login = grant if isinstance(grant, LoginGrant) else None
    is_brief = isinstance(grant, Grant) and grant.is_brief
    principal = Principal(
        lineage=tuple(link.id for link in links),
        prefixes=terms.prefixes,
        expires_at=terms.expires_at,
        subject=grant.subject if grant else "",
        brief_prefixes=grant_tokens.prefixes_of(grant) if grant and is_brief else {},
        name=links[-1].name,
        dated_id=links[-1].dated_id,
        own_expires_at=own_terms[-1].expires_at,
        is_governed=login.is_governed if login else grant is not None,
        login=login,
        policies=terms.policies,
        leases={link.id: link.lease for link in links if link.lease and link.lease.ttl_s},
    )
    scopes = tuple(each.scope for each in own_terms)
    return ParsedToken(biscuit, grant, principal, texts, scopes, narrowings, terms.uses)


def _verified(token: str, token_key: str) -> tuple[Biscuit, AnyGrant | None, list[str]]:
    if not token:
        raise Unauthenticated("a token is needed")
    if len(token) > limits.TOKEN_BYTES_MAX or not token.isascii():
        raise Unauthenticated("the token is malformed")
    try:
        grant = grant_tokens.grant_in(UnverifiedBiscuit.from_base64(token).block_source(0))
        key = grant_tokens.holder_key(grant) if grant else PublicKey(token_key)
        biscuit = Biscuit.from_base64(token, key)
        return biscuit, grant, [biscuit.block_source(at) for at in range(biscuit.block_count())]
    except Exception:  # A signed but malformed block raises a type that is not exported.
        raise Unauthenticated("the token is malformed, or from another cluster") from None


def _link_of_grant(grant: AnyGrant) -> _Link:
    """The holder can sign any number of first blocks, so the id comes from the grant."""
    if isinstance(grant, LoginGrant):
        return _Link(grant.id, grant.dated_id, grant.role, grant.lease)
    return _Link(grant.id)


def _link_of_block(block: str, signature: bytes, parent: str, expires_at: float) -> _Link:
    if not (label := label_in(block)):
        return _Link(hashlib.sha256(signature).hexdigest()[:24])
    # A block keeps its signature under another first block, so a named token's id has its parent's.
    dated_id = token_ids.dated(hashlib.sha256(parent.encode() + signature).hexdigest(), expires_at)
    return _Link(token_ids.plain(dated_id), dated_id, *label)
