"""A blocking client for the gateway's REST API."""

import os
import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO, NamedTuple, Self
from urllib.parse import quote

import httpx

from reknit._settings import find_settings
from reknit_cluster import limits
from reknit_cluster.addresses import is_loopback
from reknit_cluster.errors import BadRequest, ReknitError, SetupError, Unavailable, Unreachable
from reknit_cluster.names import normalise_fragment, normalise_name

_TIMEOUT = httpx.Timeout(3 * limits.STREAM_TIMEOUT_S, connect=limits.CALL_TIMEOUT_S)


class Secret(NamedTuple):
    name: str
    version: int


class Client:
    """Stores and fetches secrets through a gateway. Every failure is a ReknitError.

    What is not given comes from REKNIT_ADDR, REKNIT_TOKEN and REKNIT_CACERT, and then from
    `.reknit/client.env`.
    """

    def __init__(
        self, address: str | None = None, token: str | None = None, *, ca_file: str | None = None
    ) -> None:
        self.address, token = find_settings(address, token)
        ca_file = ca_file or os.environ.get("REKNIT_CACERT") or None
        try:
            tls = ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise SetupError(
                f"cannot use the certificates in {ca_file}: {error.strerror}"
            ) from None
        url = httpx.URL(self.address)
        self._http = httpx.Client(
            base_url=f"{self.address}/api/v1/",
            headers={"Authorization": f"Bearer {token}"},
            timeout=_TIMEOUT,
            verify=tls,
            # A proxy from the environment is used only where it cannot read what passes.
            trust_env=url.scheme == "https" and not is_loopback(url.host),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def put(
        self,
        name: str,
        value: bytes | BinaryIO,
        *,
        profile: str | None = None,
        if_version: int | None = None,
    ) -> Secret:
        """Store a new version. With `if_version`, only on top of that one; 0 means none."""
        headers = {}
        if if_version is not None:
            headers = {"If-Match": f'"{if_version}"'} if if_version else {"If-None-Match": "*"}
        content: bytes | Iterable[bytes]
        if isinstance(value, bytes):
            content = value
        else:
            content = iter(partial(value.read, limits.SEGMENT_BYTES), b"")
        query = {"profile": profile} if profile else {}
        answer = self._json("PUT", _path(name), params=query, headers=headers, content=content)
        return Secret(answer["name"], answer["version"])

    def get(self, name: str, *, version: int | None = None) -> bytes:
        return b"".join(self.stream(name, version=version))

    def stream(self, name: str, *, version: int | None = None) -> Iterator[bytes]:
        """Yield a value in pieces. Each is verified; a read that breaks off raises."""
        query = {} if version is None else {"version": version}
        with self._request("GET", _path(name), params=query) as response:
            yield from response.iter_bytes()

    def delete(self, name: str, *, destroy: bool = False) -> None:
        """Hide the latest version or, with `destroy`, erase every version for good."""
        with self._request("DELETE", _path(name), params={"destroy": destroy}) as response:
            response.read()

    def secrets(self, prefix: str = "") -> Iterator[Secret]:
        """Yield the secrets whose names start with `prefix`, by name."""
        prefix = normalise_fragment(prefix, "prefix")
        after: str | None = ""
        while after is not None:
            page = self._json("GET", "secrets", params={"prefix": prefix, "after": after})
            yield from (Secret(entry["name"], entry["version"]) for entry in page["secrets"])
            after = page["next"]

    def status(self) -> dict[str, Any]:
        return self._json("GET", "status")

    def start_drill(self, nodes: Sequence[str], fault: str) -> dict[str, Any]:
        """Begin a drill, and return its job."""
        return self._json("POST", "drills", json={"nodes": list(nodes), "fault": fault})

    def start_scrub(self, prefix: str = "") -> dict[str, Any]:
        """Begin to check every share of these names, and return the job."""
        return self._json("POST", "scrubs", json={"prefix": normalise_fragment(prefix, "prefix")})

    def start_refresh(self, prefix: str = "") -> dict[str, Any]:
        """Begin to re-randomise every share of these names, and return the job."""
        return self._json(
            "POST", "refreshes", json={"prefix": normalise_fragment(prefix, "prefix")}
        )

    def start_rebuild(self) -> dict[str, Any]:
        """Begin to bring what the nodes know into the catalog, and return the job."""
        return self._json("POST", "rebuilds")

    def create_token(
        self,
        *,
        read: Sequence[str] = (),
        write: Sequence[str] = (),
        admin: Sequence[str] = (),
        ttl_s: int = limits.TOKEN_TTL_S,
    ) -> dict[str, Any]:
        """Return a narrower token, as "token" and "id". Each right is a list of prefixes."""
        rights = {"read": read, "write": write, "admin": admin}
        if any(isinstance(prefixes, str) for prefixes in rights.values()):
            raise BadRequest("each right is a list of prefixes, and not one string")
        body = {
            right: [normalise_fragment(p, "prefix") for p in texts]
            for right, texts in rights.items()
        }
        return self._json("POST", "tokens", json=body | {"ttl_s": ttl_s})

    def tokens(self) -> list[dict[str, Any]]:
        return list(self._json("GET", "tokens")["tokens"])

    def revoke_token(self, token_id: str) -> None:
        with self._request(
            "DELETE", f"tokens/{quote(normalise_name(token_id), safe='')}"
        ) as response:
            response.read()

    def jobs(self) -> list[dict[str, Any]]:
        """Return the latest jobs, newest first."""
        return list(self._json("GET", "jobs")["jobs"])

    def job(self, job_id: str) -> dict[str, Any]:
        return self._json("GET", f"jobs/{quote(normalise_name(job_id), safe='')}")

    def wait_for_job(
        self, job_id: str, on_progress: Callable[[dict[str, Any]], object] | None = None
    ) -> dict[str, Any]:
        """Return the job once it has succeeded or failed."""
        while (job := self.job(job_id))["state"] == "running":
            if on_progress:
                on_progress(job)
            time.sleep(limits.DRILL_POLL_S)
        return job

    def _json(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        with self._request(method, path, **options) as response:
            return self._document(response)

    @contextmanager
    def _request(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **options) as response:
                if not response.is_success:
                    raise self._problem(response)
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise _NoGateway(f"cannot reach the gateway at {self.address}: {error}") from None
        except httpx.HTTPError as error:
            reason = str(error) or type(error).__name__
            raise Unreachable(f"the request to {self.address} broke off: {reason}") from None

    def _problem(self, response: httpx.Response) -> ReknitError:
        problem = self._document(response)
        code, detail = problem.pop("code", ""), problem.pop("detail", None)
        return ReknitError.from_code(code, detail or str(self._stranger(response)), problem)

    def _document(self, response: httpx.Response) -> dict[str, Any]:
        response.read()
        try:
            return dict(response.json())
        except (ValueError, TypeError):
            raise self._stranger(response) from None

    def _stranger(self, response: httpx.Response) -> Unavailable:
        return _NoGateway(f"{self.address} answered {response.status_code}, but not as a gateway")


class _NoGateway(Unreachable):
    hint = "start a cluster with `reknit up`, or set REKNIT_ADDR"


def _path(name: str) -> str:
    """Checked here, because a URL library would quietly turn `a/../b` into `b`."""
    return f"secrets/{quote(normalise_name(name))}"
