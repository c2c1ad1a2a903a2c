"""Checks a login, and works out the grant that it has earned.

The grant depends only on the request and on the statements, so every honest node gets the same one.
"""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from reknit_cluster import limits
from reknit_cluster.auth.access import Principal
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.standing import is_cut_off
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Forbidden, NotFound
from reknit_cluster.model.gateways import is_gateway
from reknit_cluster.model.identity import Identity
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin import approle, auth_methods, terms
from reknit_cluster.signin.login_grants import ORPHAN, LoginGrant
from reknit_cluster.signin.statements import Kind, Rights, Statement, common_prefixes
from reknit_cluster.signin.terms import Terms
from reknit_node.signin.jwt_check import JwtChecker
from reknit_protos.signin_pb2 import LoginRequest, OidcOptions, OidcRequest

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Earned(NamedTuple):
    """What a login has earned."""

    grant: LoginGrant
    is_last_use: bool = False
    maker: Principal | None = None
    """For a token with no parent, the caller who asked for it."""


class Logins:
    """Judges the logins that clients bring to one node."""

    def __init__(
        self,
        credentials: Credentials,
        tokens: Tokens,
        runtime: Runtime,
        count_use: Callable[[LoginRequest], Awaitable[int]],
    ) -> None:
        """`count_use` has the coordinator count a secret id's use, and returns the uses left."""
        self._credentials, self._held, self._tokens = credentials, credentials.statements, tokens
        self._runtime, self._count_use, self._jwts = runtime, count_use, JwtChecker(runtime)

    async def judge(self, peer: Identity, request: LoginRequest) -> Earned:
        """Raises BadRequest for a login that proves nothing, as Vault answers 400."""
        if len(request.key) != 32:
            raise BadRequest("a login names an Ed25519 key")
        if abs(request.starts_at - self._runtime.now()) > limits.CLOCK_AHEAD_MAX_S:
            raise BadRequest("the client's clock and the node's are more than four minutes apart")
        if request.HasField("orphan"):
            return self._orphan(request)
        method = self._method(request.method)
        if (method.terms["type"] == approle.TYPE) != request.HasField("approle"):
            raise BadRequest(f"auth/{method.name} takes {method.terms['type']} logins")
        if request.HasField("approle"):
            return await self._approle(request, method)
        provider, role = self._provider_and_role(method, request.role)
        subject = await self._jwts.subject_of(
            method.terms["type"],
            provider.terms,
            role.terms,
            request.jwt,
            request.key,
            from_gateway=is_gateway(peer, self._credentials.manifest),
        )
        return Earned(self._grant(request, subject, method, role, provider))

    def oidc_options(self, peer: Identity, request: OidcRequest) -> OidcOptions:
        method = self._method(request.method)
        provider, role = self._provider_and_role(method, request.role)
        found = provider.terms
        if role.terms.get("role_type") != "oidc" or not found.get("oidc_client_id"):
            raise BadRequest("OIDC needs a role of type oidc, and a provider with a client id")
        may_know = is_gateway(peer, self._credentials.manifest)
        return OidcOptions(
            role=role.name.removeprefix(method.child_name()),
            discovery_url=found["oidc_discovery_url"],
            ca_pem=found["oidc_discovery_ca_pem"],
            client_id=found["oidc_client_id"],
            client_secret=found["oidc_client_secret"] if may_know else "",
            scopes=role.terms["oidc_scopes"],
            redirect_uris=role.terms["allowed_redirect_uris"],
        )

    async def _approle(self, request: LoginRequest, method: Statement) -> Earned:
        cluster = self._credentials.manifest.cluster
        role, secret_id = approle.verified(request, cluster, method, self._held)
        is_counted, name = bool(secret_id.terms["num_uses"]), secret_id.terms["role"]
        accessor = secret_id.name.removeprefix(method.child_name()) * is_counted
        grant = self._grant(request, name, method, role, secret_id, accessor)
        return Earned(grant, is_counted and not await self._count_use(request))

    def _orphan(self, request: LoginRequest) -> Earned:
        caller = self._tokens.authenticate(request.orphan.token, self._credentials.identity)
        if not caller.giveable["grant"]:
            raise Forbidden("a token with no parent takes the right `grant`, which this one lacks")
        try:
            role = terms.merged(terms.TOKEN_FIELDS, None, json.loads(request.orphan.terms_json))
        except (ValueError, AttributeError, RecursionError):
            raise BadRequest("the new token's terms are malformed") from None
        name = terms.require_name(request.role, "a token")
        grant = self._new_grant(
            request, (ORPHAN, 0, name, 0, ""), name, role, {}, [caller.giveable], caller.is_governed
        )
        return Earned(grant, maker=caller)

    def _grant(
        self,
        request: LoginRequest,
        subject: str,
        method: Statement,
        role: Statement,
        proof: Statement,
        accessor: str = "",
    ) -> LoginGrant:
        """`proof` is the provider or the secret id that vouched for the login."""
        behind, name = (method, role, proof), role.name.removeprefix(method.child_name())
        return self._new_grant(
            request,
            (method.name, method.since, name, role.since, accessor),
            subject,
            role.terms,
            method.terms,
            [each.rights for each in behind],
            all(each.origin for each in behind),
        )

    def _new_grant(
        self,
        request: LoginRequest,
        source: tuple[str, int, str, int, str],
        subject: str,
        role: Terms,
        method: Terms,
        writers: Sequence[Rights],
        is_governed: bool,
    ) -> LoginGrant:
        """`source` has the grant's fields from `method` to `secret_id`."""
        subject = f"{source[0]}/{subject}"
        if _CONTROL.search(subject) or len(subject.encode()) > limits.SUBJECT_BYTES_MAX:
            raise BadRequest(
                f"the subject has a control character, or over {limits.SUBJECT_BYTES_MAX} bytes"
            )
        if is_cut_off(self._held, subject, request.starts_at):
            raise Forbidden("the subject's logins were revoked less than four minutes ago")
        # A login gets no more than the writer of every statement behind it had.
        read, write = (common_prefixes(*(w[right] for w in writers)) for right in ("read", "write"))
        policies = tuple(sorted(set(role["token_policies"]) - {terms.DEFAULT_POLICY}))
        lease, expires_at = auth_methods.life_of(request.starts_at, role, method)
        return LoginGrant(
            subject,
            *source,
            policies or (terms.DEFAULT_POLICY,),
            tuple(read),
            tuple(write),
            lease,
            expires_at,
            is_governed,
            request.key,
        )

    def _method(self, mount: str) -> Statement:
        if not (method := self._held.live(Kind.METHOD, mount[:256].lower())):
            raise NotFound(f"no auth method is enabled at auth/{mount[:64]}")
        return method

    def _provider_and_role(self, method: Statement, name: str) -> tuple[Statement, Statement]:
        if not (provider := self._held.live(Kind.PROVIDER, method.child_name())):
            raise BadRequest(f"auth/{method.name} has no provider: write auth/{method.name}/config")
        if not (name := name[:256].lower() or provider.terms.get("default_role", "").lower()):
            raise BadRequest("missing role")
        if not (role := self._held.live(Kind.ROLE, method.child_name(name))):
            raise BadRequest(f"role {name[:64]!r} could not be found")
        return provider, role
