"""Turns a login into a token. The token's key is made here, and never shown to any node."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit._core.admin import token_admin
from reknit._core.cluster import Cluster
from reknit._core.signin import oidc, quorum
from reknit._core.signin.statements import Statements
from reknit_cluster import limits
from reknit_cluster.auth import grant_tokens
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import malformed
from reknit_cluster.signin import approle
from reknit_cluster.signin.login_grants import LoginGrant
from reknit_cluster.signin.node_keys import signers_of
from reknit_cluster.signin.statements import Kind
from reknit_cluster.signin.terms import Terms
from reknit_protos.signin_pb2 import LoginRequest, NodeSignature, OidcOptions, OidcRequest

T = TypeVar("T")


async def with_approle(cluster: Cluster, mount: str, role_id: str, secret_id: str) -> str:
    key = _new_key(cluster)
    request = _request(cluster, key, method=mount)
    approle.prove(request, cluster.manifest.cluster, role_id, secret_id)
    return await _log_in(cluster, key, lambda _: request)


async def with_jwt(cluster: Cluster, mount: str, role: str, jwt: str, seed: bytes = b"") -> str:
    """`seed` is the private key that the JWT names, if the JWT is bound to one."""
    if not (0 < len(jwt) <= limits.JWT_BYTES_MAX and jwt.isascii()):
        raise BadRequest(f"give a JWT of at most {limits.JWT_BYTES_MAX:,} characters")
    key = Ed25519PrivateKey.from_private_bytes(seed) if seed else _new_key(cluster)
    request = _request(cluster, key, method=mount, role=role, jwt=jwt)
    return await _log_in(cluster, key, lambda _: request)


async def as_orphan(cluster: Cluster, token: str, name: str, terms: Terms) -> str:
    """Return a token that does not die with `token`, whose holder needs the right `grant`."""
    key = _new_key(cluster)
    common = _request(cluster, key, role=name)

    def request_for(node: Member) -> LoginRequest:
        (request := LoginRequest()).CopyFrom(common)
        request.orphan.token = cluster.tokens.narrow(token, node.identity)
        request.orphan.terms_json = json.dumps(terms)
        return request

    return await _log_in(cluster, key, request_for)


async def oidc_options(cluster: Cluster, mount: str, role: str) -> tuple[str, oidc.OidcOptions]:
    """Return the role's name and its provider. One node could name a provider of its own."""
    request, nodes = OidcRequest(method=mount, role=role), await quorum.find_signers(cluster)

    async def ask(node: Member) -> OidcOptions:
        return await quorum.call(cluster, node, methods.GET_OIDC_OPTIONS, request)

    def agreed(answers: Mapping[Member, OidcOptions]) -> list[OidcOptions]:
        return _agreed(cluster, answers, lambda answer: answer.SerializeToString())

    answers = await quorum.ask_all(cluster, nodes, ask, lambda good: bool(agreed(good)))
    if not (same := agreed(answers.good)):
        raise _failure(cluster, answers)
    found = same[0]
    fields = found.discovery_url, found.ca_pem, found.client_id, found.client_secret
    return found.role, oidc.OidcOptions(*fields, list(found.scopes), list(found.redirect_uris))


async def _log_in(
    cluster: Cluster, key: Ed25519PrivateKey, request_for: Callable[[Member], LoginRequest]
) -> str:
    async def ask(node: Member) -> NodeSignature:
        answer = await quorum.call(cluster, node, methods.LOGIN, request_for(node))
        try:
            grant = LoginGrant.unpacked(answer.grant, b"")
        except (ValueError, TypeError, OverflowError, RecursionError):
            raise malformed(node.identity) from None
        signed = grant.signed_bytes(cluster.manifest), grant.origin(cluster.manifest)
        return quorum.require_own_signature(cluster, node, answer, *signed)

    def agreed(answers: Mapping[Member, NodeSignature]) -> list[NodeSignature]:
        return _agreed(cluster, answers, lambda answer: answer.grant)

    nodes = await quorum.find_signers(cluster)
    answers = await quorum.ask_all(cluster, nodes, ask, lambda good: bool(agreed(good)))
    if not (same := agreed(answers.good)):
        raise _failure(cluster, answers)
    # Signatures to spare let the token outlive a node's replacement, but each makes it longer.
    kept = same[: signers_of(cluster.manifest).quorum + limits.SPARE_SIGNATURES_MAX]
    grant = LoginGrant.unpacked(same[0].grant, b"")
    token = grant_tokens.mint(replace(grant, signatures=b"".join(a.signature for a in kept)), key)
    if len(token) > limits.TOKEN_BYTES_MAX - 2 * limits.KIB:
        raise BadRequest("the token would be too long: give the role fewer policies")
    if sum(answer.is_last_use for answer in same) > len(same) // 2:
        with suppress(ReknitError):  # The count is in the catalog, and a removal outlasts that.
            await Statements(cluster, token).remove(Kind.SECRET_ID, grant.secret_id_name)
    with suppress(Unavailable):  # The token is good whether or not the catalog lists it.
        await token_admin.note(cluster, token, retry_s=0)
    return token


def _agreed(cluster: Cluster, answers: Mapping[Member, T], key: Callable[[T], bytes]) -> list[T]:
    """Return the answers that a quorum has in common, or none."""
    by_key = defaultdict[bytes, dict[Member, T]](dict)
    for node, answer in answers.items():
        by_key[key(answer)][node] = answer
    found = (same for same in by_key.values() if quorum.is_quorum(cluster, same))
    return list(max(found, key=len, default={}).values())


def _failure(cluster: Cluster, answers: quorum.Answers[T]) -> ReknitError:
    if quorum.is_quorum(cluster, answers.good):
        return Unavailable("the nodes disagree on the role, which is being changed: try again")
    return answers.error("log in", signers_of(cluster.manifest).quorum)


def _new_key(cluster: Cluster) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(cluster.runtime.random(32))


def _request(cluster: Cluster, key: Ed25519PrivateKey, **fields: str) -> LoginRequest:
    request = LoginRequest(key=key.public_key().public_bytes_raw())
    request.starts_at = int(cluster.runtime.now())
    for name, text in fields.items():
        setattr(request, name, text)
    return request
