"""A provider's signing keys: from its statement, or fetched over HTTPS and cached (rule 22).

Each provider has at most one fetch under way, in a task of its own, and only that provider's
logins wait for it. A fetch ends by its timeout, so there is nothing to close.
"""

import asyncio
import logging
from collections import OrderedDict
from dataclasses import dataclass
from math import inf
from typing import Any, Literal, NamedTuple

from reknit_cluster import limits
from reknit_cluster.errors import Unavailable
from reknit_cluster.runtime import Background, Runtime
from reknit_cluster.signin import provider_http
from reknit_cluster.signin.jwt_terms import KUBERNETES, algorithms_of, public_keys
from reknit_cluster.signin.terms import Terms

log = logging.getLogger(__name__)

_KEYS_MAX = 128  # Keys kept for one provider. A JWT with no key id is tried with each of them.


class SigningKey(NamedTuple):
    key: Any
    algorithms: tuple[str, ...]
    key_id: str | None = None


class KeySet(NamedTuple):
    """A provider's keys, and the issuer that a JWT signed by them must name."""

    issuer: str
    keys: tuple[SigningKey, ...]


class _Source(NamedTuple):
    """Everything that decides what a fetch returns, and so the cache's key."""

    kind: Literal["jwks", "discovery", "kubernetes"]
    url: str
    ca_pem: str
    issuer: str
    """The issuer in the config. If it is empty, the provider's discovery document gives it."""


@dataclass
class _Cached:
    keys: KeySet | None = None
    fetched_at: float = -inf
    tried_at: float = -inf
    """When the last fetch ended, with or without success."""
    failure: Unavailable | None = None
    """Why the last fetch failed, if it did."""
    fetch: asyncio.Task[None] | None = None


class ProviderKeys:
    """The keys of the providers that this node's most recent logins used."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._cache: OrderedDict[_Source, _Cached] = OrderedDict()
        self._fetches = Background()

    async def current(self, method_type: str, provider: Terms) -> KeySet:
        """Return the provider's keys: stale ones if it is slow or down, or else Unavailable."""
        if (source := _source_of(method_type, provider)) is None:
            return await self._runtime.offload(lambda: _static_keys(method_type, provider))
        cached = self._cached(source)
        if self._age_s(cached.fetched_at) >= limits.PROVIDER_KEYS_FRESH_S:
            await self._refresh(source, cached, self._patience_s(cached))
        if cached.keys and self._age_s(cached.fetched_at) < limits.PROVIDER_KEYS_STALE_S:
            return cached.keys
        raise _last_failure(source, cached)

    async def refetched(self, method_type: str, provider: Terms) -> KeySet | None:
        """Return the newest keys, for a JWT that no current key signed. None if keys are static.

        Raises Unavailable if the provider is down, since the JWT may be by a new key of its own.
        """
        if (source := _source_of(method_type, provider)) is None:
            return None
        cached = self._cached(source)
        await self._refresh(source, cached, None)
        if cached.failure or not cached.keys:
            raise _last_failure(source, cached)
        return cached.keys

    def _cached(self, source: _Source) -> _Cached:
        cached = self._cache.setdefault(source, _Cached())
        self._cache.move_to_end(source)
        if len(self._cache) > self._runtime.limits.providers_cached:
            self._cache.popitem(last=False)
        return cached

    def _age_s(self, then: float) -> float:
        """Return the time since `then`. A clock that is set back must not keep old keys fresh."""
        return abs(self._runtime.now() - then)

    def _patience_s(self, cached: _Cached) -> float | None:
        """Return how long a login waits for a fetch, before it makes do with stale keys."""
        if self._age_s(cached.fetched_at) >= limits.PROVIDER_KEYS_STALE_S:
            return None
        if cached.failure and self._age_s(cached.tried_at) < limits.PROVIDER_KEYS_FRESH_S:
            return 0
        return self._runtime.limits.provider_refetch_s

    async def _refresh(self, source: _Source, cached: _Cached, patience_s: float | None) -> None:
        """Start a fetch, unless one is under way or has just ended, and wait for it."""
        pause_s = self._runtime.limits.provider_refetch_s
        if not cached.fetch and self._age_s(cached.tried_at) >= pause_s:
            cached.fetch = self._fetches.start(self._fetch(source, cached))
        if cached.fetch:
            await asyncio.wait([cached.fetch], timeout=patience_s)  # This never cancels the fetch.

    async def _fetch(self, source: _Source, cached: _Cached) -> None:
        timeout_s = self._runtime.limits.provider_timeout_s
        try:
            issuer, url = await _issuer_and_jwks_url(source, timeout_s)
            jwks = await provider_http.get_json(url, source.ca_pem, timeout_s)
            keys = await self._runtime.offload(lambda: _jwks_keys(url, jwks))
            cached.keys, cached.failure = KeySet(issuer, keys), None
            cached.fetched_at = self._runtime.now()
        except Unavailable as error:
            if str(error) != str(cached.failure):
                log.warning("fetching the keys for JWT logins: %s", error)
            cached.failure = _copy_of(error)
        finally:
            cached.fetch, cached.tried_at = None, self._runtime.now()


def _last_failure(source: _Source, cached: _Cached) -> Unavailable:
    return _copy_of(cached.failure or provider_http.failure(source.url, "has not given its keys"))


def _copy_of(error: Unavailable) -> Unavailable:
    """Return the error without its traceback, which would grow each time that it is raised."""
    return Unavailable(str(error), **error.details)


def _source_of(method_type: str, provider: Terms) -> _Source | None:
    """Return where the provider's keys are fetched from, or None if its statement has them."""
    if method_type == KUBERNETES:
        host, ca_pem = provider["kubernetes_host"].rstrip("/"), provider["kubernetes_ca_cert"]
        if provider["pem_keys"]:
            return None
        return _Source("kubernetes", host, ca_pem, provider["issuer"])
    if url := provider["jwks_url"]:
        return _Source("jwks", url, provider["jwks_ca_pem"], provider["bound_issuer"])
    if url := provider["oidc_discovery_url"]:
        ca_pem = provider["oidc_discovery_ca_pem"]
        return _Source("discovery", url, ca_pem, provider["bound_issuer"])
    return None


def _static_keys(method_type: str, provider: Terms) -> KeySet:
    if method_type == KUBERNETES:
        issuer, pems = provider["issuer"], provider["pem_keys"]
    else:
        issuer, pems = provider["bound_issuer"], provider["jwt_validation_pubkeys"]
    keys = (key for pem in pems for key in public_keys(pem))
    return KeySet(issuer, tuple(SigningKey(key, algorithms_of(key)) for key in keys))


async def _issuer_and_jwks_url(source: _Source, timeout_s: float) -> tuple[str, str]:
    if source.kind == "jwks":
        return source.issuer, source.url
    if source.kind == "kubernetes":
        return source.issuer or await _kubernetes_issuer(
            source, timeout_s
        ), source.url + "/openid/v1/jwks"
    document = await provider_http.discover(source.url, source.ca_pem, timeout_s)
    return source.issuer or document["issuer"], provider_http.endpoint(document, "jwks_uri")


async def _kubernetes_issuer(source: _Source, timeout_s: float) -> str:
    """Ask the API server for its issuer, which is seldom the address that it is reached at."""
    url = source.url + provider_http.DISCOVERY_PATH
    issuer = (await provider_http.get_json(url, source.ca_pem, timeout_s)).get("issuer")
    if not issuer or not isinstance(issuer, str):
        raise provider_http.failure(url, "names no issuer: set issuer in the config")
    return issuer


def _jwks_keys(url: str, jwks: dict[str, Any]) -> tuple[SigningKey, ...]:
    """Return the usable keys of a JWKS. There may be none, if the provider withdrew them all."""
    if not isinstance(listed := jwks.get("keys"), list):
        raise provider_http.failure(url, "did not answer with a JWKS")
    keys = (_jwk_key(jwk) for jwk in listed[:_KEYS_MAX] if _is_public_signing_key(jwk))
    return tuple(key for key in keys if key)


def _is_public_signing_key(jwk: Any) -> bool:
    """Leave out shared secrets and private keys: once they are published, anyone can sign."""
    return (
        isinstance(jwk, dict)
        and jwk.get("kty") in ("RSA", "EC", "OKP")
        and jwk.get("use", "sig") == "sig"
        and "d" not in jwk
    )


def _jwk_key(jwk: dict[str, Any]) -> SigningKey | None:
    from jwt import PyJWK, PyJWTError

    try:
        # Without its `alg`, a JWK is read by its key type alone.
        key = PyJWK({name: value for name, value in jwk.items() if name != "alg"}).key
    except (PyJWTError, ValueError, TypeError, KeyError):
        return None
    algorithms = tuple(each for each in algorithms_of(key) if jwk.get("alg") in (None, each))
    key_id = jwk["kid"] if isinstance(jwk.get("kid"), str) else None
    return SigningKey(key, algorithms, key_id) if algorithms else None
