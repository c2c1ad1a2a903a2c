"""The routes that take no token, and give one: AppRole, JWT, Kubernetes and OIDC."""

import base64
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit._core.cluster import Cluster
from reknit._core.signin import logins, oidc
from reknit._core.signin.call import Call, Reply
from reknit._core.signin.token_routes import auth_json
from reknit_cluster import limits
from reknit_cluster.auth.token_info import info_of
from reknit_cluster.errors import BadRequest, Overloaded
from reknit_cluster.signin.key_binding import binding_of
from reknit_cluster.signin.terms import require_name


class _Secrets(NamedTuple):
    """What one OIDC login keeps from the provider and from the nodes."""

    seed: bytes
    """The private key of the token."""
    verifier: str
    """PKCE's code verifier."""


class LoginRoutes:
    """Serves logins. It keeps nothing between the two steps of an OIDC login.

    That login's secrets are derived from its `state` and from the caller's `client_nonce`, which
    the provider never sees. So any gateway can finish a login that another began.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._under_way = cluster, Counter[str]()
        self._own_nonce = cluster.runtime.random(32).hex()
        """Stands in for the nonce of a caller who gives none, and must then come back here."""

    async def log_in(self, call: Call) -> Reply:
        with self._turn(call) as mount:
            if "jwt" in call.fields:
                jwt, role = call.required("jwt"), call.text("role")
                token = await logins.with_jwt(self._cluster, mount, role, jwt, _seed_in(call))
            elif "role_id" in call.fields:
                ids = call.required("role_id"), call.required("secret_id")
                token = await logins.with_approle(self._cluster, mount, *ids)
            else:
                raise BadRequest("give role_id and secret_id, or else role and jwt")
        return self._reply(token)

    async def begin_oidc(self, call: Call) -> Reply:
        with self._turn(call) as mount:
            role, options = await logins.oidc_options(self._cluster, mount, call.text("role"))
            redirect_uri, runtime = call.required("redirect_uri"), self._cluster.runtime
            begun = [role, redirect_uri, int(runtime.now()), runtime.random(16).hex()]
            secrets = self._secrets(call, state := _encoded(json.dumps(begun).encode()))
            key = Ed25519PrivateKey.from_private_bytes(secrets.seed).public_key()
            nonce = binding_of(key.public_bytes_raw())
            url = await oidc.authorization_url(
                options, redirect_uri, state, nonce, secrets.verifier
            )
        return Reply({"auth_url": url})

    async def finish_oidc(self, call: Call) -> Reply:
        if problem := call.text("error"):
            raise BadRequest(f"the provider refused the login: {problem[:64]!a}")
        role, redirect_uri = self._begun(state := call.required("state"))
        with self._turn(call) as mount:
            seed, verifier = self._secrets(call, state)
            _, options = await logins.oidc_options(self._cluster, mount, role)
            jwt = await oidc.id_token(options, call.required("code"), redirect_uri, verifier)
            return self._reply(await logins.with_jwt(self._cluster, mount, role, jwt, seed))

    def _begun(self, state: str) -> tuple[str, str]:
        """Return the role and the redirect of a login. A changed `state` gives other secrets."""
        try:
            role, redirect_uri, began_at, _ = json.loads(base64.urlsafe_b64decode(state + "=="))
            if abs(self._cluster.runtime.now() - began_at) < limits.OIDC_LOGIN_S:
                return require_name(role, "a role"), str(redirect_uri)
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            pass
        raise BadRequest("expired or missing OAuth state: begin the login again")

    def _secrets(self, call: Call, state: str) -> _Secrets:
        given = json.dumps([call.text("client_nonce") or self._own_nonce, call.mount, state])
        derived = blake3(given.encode(), derive_key_context="reknit 2 oidc login").digest(64)
        return _Secrets(derived[:32], _encoded(derived[32:]))

    @contextmanager
    def _turn(self, call: Call) -> Iterator[str]:
        """Bound the logins at one method, so that a slow provider cannot use up the gateway."""
        mount = require_name(call.mount, "an auth method")
        if self._under_way[mount] >= limits.LOGINS_AT_ONCE_MAX:
            raise Overloaded(f"too many logins at auth/{mount} are under way")
        self._under_way[mount] += 1
        try:
            yield mount
        finally:
            self._under_way -= Counter([mount])

    def _reply(self, token: str) -> Reply:
        now = self._cluster.runtime.now()
        info = info_of(self._cluster.tokens.principal_of(token), now)
        return Reply(auth=auth_json(token, info, info.lease_s))


def _seed_in(call: Call) -> bytes:
    """Return the private key that the caller's JWT is bound to, if the caller gave one."""
    if not re.fullmatch("(?:[0-9a-f]{64})?", text := call.text("key")):
        raise BadRequest("key must be an Ed25519 private key, as 64 hex digits")
    return bytes.fromhex(text)


def _encoded(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")
