"""Requests to an identity provider: JSON over HTTPS, bounded in time and in size.

HTTPS is all that vouches for a provider's keys, so no redirect is followed and no proxy is used.
"""

import asyncio
import json
import re
import ssl
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from reknit_cluster import limits
from reknit_cluster.errors import Unavailable

if TYPE_CHECKING:
    import httpx

DISCOVERY_PATH = "/.well-known/openid-configuration"
# A compressed answer could grow far beyond the limit on its size.
_HEADERS = {"Accept": "application/json, */*", "Accept-Encoding": "identity"}


def is_https(url: object) -> bool:
    """Return whether this is an https URL with a host, and with no password or fragment."""
    if not isinstance(url, str) or not re.fullmatch(r"https://[!-~]+", url) or "#" in url:
        return False
    try:
        parts = urlsplit(url)
        return bool(parts.hostname) and parts.port != 0 and not set("@\\") & set(parts.netloc)
    except ValueError:
        return False


def failure(url: str, problem: str, **details: Any) -> Unavailable:
    """Build the error for a provider's fault. `problem` continues "the provider at HOST"."""
    host = urlsplit(url).netloc
    return Unavailable(f"the provider at {host} {problem}", provider=host, **details)


async def get_json(url: str, ca_pem: str, timeout_s: float) -> dict[str, Any]:
    """Return the JSON object at `url`. A `ca_pem` is trusted in place of the system's CAs."""
    return await _request("GET", url, ca_pem, None, {}, timeout_s)


async def post_form(
    url: str, ca_pem: str, form: Mapping[str, str], headers: Mapping[str, str]
) -> dict[str, Any]:
    """Post a form, and return the JSON answer. An OAuth error is in `details["oauth_error"]`."""
    return await _request("POST", url, ca_pem, form, headers, limits.PROVIDER_TIMEOUT_S)


async def discover(
    url: str, ca_pem: str = "", timeout_s: float = limits.PROVIDER_TIMEOUT_S
) -> dict[str, Any]:
    """Return the discovery document of the issuer at `url`, which must name that issuer."""
    document = await get_json(url.rstrip("/") + DISCOVERY_PATH, ca_pem, timeout_s)
    issuer = document.get("issuer")
    if not isinstance(issuer, str) or issuer.rstrip("/") != url.rstrip("/"):
        raise failure(url, "names an issuer other than oidc_discovery_url: make the two the same")
    return document


def endpoint(document: Mapping[str, Any], name: str) -> str:
    """Return one of the URLs in a document that `discover` gave."""
    if not is_https(url := document.get(name)):
        raise failure(document["issuer"], f"has no https URL as its {name}")
    return str(url)


async def _request(
    method: str,
    url: str,
    ca_pem: str,
    form: Mapping[str, str] | None,
    headers: Mapping[str, str],
    timeout_s: float,
) -> dict[str, Any]:
    if not is_https(url):
        raise Unavailable("a provider's address must be an https URL")
    try:
        async with asyncio.timeout(timeout_s):
            status, body = await _exchange(method, url, ca_pem, form, headers)
    except TimeoutError:
        raise failure(url, f"did not answer in {timeout_s:g} seconds") from None
    except (OSError, ValueError) as error:
        raise failure(url, _connection_problem(error)) from None
    answer = _json_object(body)
    if status != 200:
        raise _status_failure(url, status, answer or {})
    if answer is None:
        raise failure(url, "did not answer with a JSON object")
    return answer


async def _exchange(
    method: str, url: str, ca_pem: str, form: Mapping[str, str] | None, headers: Mapping[str, str]
) -> tuple[int, bytes]:
    client = await asyncio.to_thread(_new_client, ca_pem)
    import httpx

    try:
        async with client, client.stream(method, url, data=form, headers=headers) as response:
            return response.status_code, await _bounded_body(url, response)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise failure(url, _connection_problem(error)) from None


def _new_client(ca_pem: str) -> "httpx.AsyncClient":
    """Import httpx and load the CAs, both of which block. Most nodes never need httpx's memory."""
    import httpx

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca_pem:
        context.load_verify_locations(cadata=ca_pem.encode("ascii", "ignore").decode())
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # The CA need not be a root.
    else:
        context.load_default_certs()
    return httpx.AsyncClient(
        verify=context, trust_env=False, follow_redirects=False, timeout=None, headers=_HEADERS
    )


async def _bounded_body(url: str, response: "httpx.Response") -> bytes:
    body = bytearray()
    async for chunk in response.aiter_raw():
        body += chunk
        if len(body) > limits.PROVIDER_ANSWER_BYTES_MAX:
            raise failure(url, f"answered with more than {limits.PROVIDER_ANSWER_BYTES_MAX} bytes")
    return bytes(body)


def _json_object(body: bytes) -> dict[str, Any] | None:
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return None
    return answer if isinstance(answer, dict) else None


def _connection_problem(error: Exception) -> str:
    """Describe a failed connection without the error's text, which may quote the answer."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return (
            "has a certificate that is not trusted: check its name, its dates and the config's CA"
        )
    return f"could not be reached ({type(error).__name__})"


def _status_failure(url: str, status: int, answer: Mapping[str, Any]) -> Unavailable:
    problem = f"answered {urlsplit(url).path[:100]} with status {status}"
    if isinstance(code := answer.get("error"), str) and re.fullmatch(r"[a-z_]{1,40}", code):
        return failure(url, f"{problem} ({code})", status=status, oauth_error=code)
    if 300 <= status < 400:
        problem += ", and redirects are not followed"
    return failure(url, problem, status=status)
