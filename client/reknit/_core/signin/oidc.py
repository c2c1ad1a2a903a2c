"""The client's side of OpenID Connect: the authorization code flow, with PKCE.

Nothing here believes the ID token. Each node checks it, and its nonce, for itself.
"""

import base64
import hashlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode

from reknit_cluster.errors import BadRequest, Unavailable
from reknit_cluster.signin import provider_http

_LOOPBACK_PORT = re.compile(
    r"\A(https?://(?:localhost|127\.0\.0\.1|\[::1\])):[0-9]{1,5}(?=[/?]|\Z)"
)


class OidcOptions(NamedTuple):
    """What a provider's config and a role say about a login in a browser."""

    discovery_url: str
    ca_pem: str
    client_id: str
    client_secret: str
    """Empty for a public client."""
    scopes: list[str]
    redirect_uris: list[str]

    def __repr__(self) -> str:
        """Leave out the client secret."""
        return f"OidcOptions({self.discovery_url!r}, client_id={self.client_id!r})"


async def authorization_url(
    options: OidcOptions, redirect_uri: str, state: str, nonce: str, verifier: str
) -> str:
    """Return the provider's page at which a person signs in. `verifier` is PKCE's secret."""
    document = await _discover(options, redirect_uri)
    url = provider_http.endpoint(document, "authorization_endpoint")
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
    query = {
        "response_type": "code",
        "client_id": options.client_id,
        "redirect_uri": redirect_uri,
        "scope": " ".join(dict.fromkeys(["openid", *options.scopes])),
        "state": state,
        "nonce": nonce,
        "code_challenge": challenge.decode().rstrip("="),
        "code_challenge_method": "S256",
    }
    return url + ("&" if "?" in url else "?") + urlencode(query)


async def id_token(options: OidcOptions, code: str, redirect_uri: str, verifier: str) -> str:
    """Exchange the code of a redirect for an ID token. Raises BadRequest if the code is refused."""
    document = await _discover(options, redirect_uri)
    url = provider_http.endpoint(document, "token_endpoint")
    form, headers = _client_credentials(options, document)
    form |= {
        "grant_type": "authorization_code",
        "code": code,
        "redirect_uri": redirect_uri,
        "code_verifier": verifier,
    }
    try:
        answer = await provider_http.post_form(url, options.ca_pem, form, headers)
    except Unavailable as error:
        if error.details.get("oauth_error") == "invalid_grant":
            raise BadRequest("the provider refused the login's code: sign in again") from None
        raise
    if not isinstance(token := answer.get("id_token"), str) or not token:
        raise provider_http.failure(url, "gave no ID token: let the client use the scope openid")
    return token


async def _discover(options: OidcOptions, redirect_uri: str) -> dict[str, Any]:
    """Return the provider's discovery document, if a login may redirect to `redirect_uri`."""
    if not options.discovery_url or not options.client_id:
        raise BadRequest("an OIDC login needs oidc_discovery_url and oidc_client_id in the config")
    allowed = {_without_loopback_port(uri) for uri in options.redirect_uris}
    if _without_loopback_port(redirect_uri) not in allowed:
        raise BadRequest(f"{redirect_uri[:200]!a} is not among the role's allowed_redirect_uris")
    return await provider_http.discover(options.discovery_url, options.ca_pem)


def _without_loopback_port(uri: str) -> str:
    """Drop a loopback URI's port, since a command listens on whichever is free (RFC 8252)."""
    return _LOOPBACK_PORT.sub(r"\1", uri)


def _client_credentials(
    options: OidcOptions, document: Mapping[str, Any]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the form fields and the headers by which the client identifies itself."""
    if not options.client_secret:
        return {"client_id": options.client_id}, {}
    methods = document.get("token_endpoint_auth_methods_supported")
    if isinstance(methods, list) and "client_secret_basic" not in methods:
        return {"client_id": options.client_id, "client_secret": options.client_secret}, {}
    pair = f"{quote_plus(options.client_id)}:{quote_plus(options.client_secret)}"
    return {}, {"Authorization": "Basic " + base64.b64encode(pair.encode()).decode()}
