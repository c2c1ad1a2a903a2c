"""The clients for asyncio."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from urllib.parse import quote

from reknit._sdk.backend import Document
from reknit._sdk.operations import AsyncSecrets
from reknit._sdk.rest import RestBackend
from reknit._sdk.transport import Http
from reknit._settings import find_direct_settings, find_settings
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.names import normalise_fragment, normalise_name

_TOKEN = re.compile(r"[A-Za-z0-9_-]{100,}=*")


class AsyncDirectClient(AsyncSecrets):
    """Splits and joins secrets in this process, so that no server ever sees one.

    What is not given comes from REKNIT_COORDINATOR, REKNIT_CREDENTIALS and REKNIT_TOKEN, and then
    from `.reknit/client.env`. Every failure is a ReknitError.
    """

    def __init__(
        self,
        coordinator: str | None = None,
        token: str | None = None,
        *,
        credentials: str | os.PathLike[str] | None = None,
        retry_s: float | None = None,
    ) -> None:
        # Imported late, since it loads gRPC and numpy.
        from reknit._sdk.direct import DirectBackend

        settings = find_direct_settings(coordinator, credentials, token)
        super().__init__(DirectBackend(*settings), retry_s)


class AsyncClient(AsyncSecrets):
    """Stores and fetches secrets through a gateway, and operates the cluster.

    What is not given comes from REKNIT_ADDR, REKNIT_TOKEN and REKNIT_CACERT, and then from
    `.reknit/client.env`. Every failure is a ReknitError.
    """

    _transport = Http

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        *,
        ca_file: str | None = None,
        retry_s: float | None = None,
    ) -> None:
        self.address, token = find_settings(address, token)
        ca_file = ca_file or os.environ.get("REKNIT_CACERT") or None
        self._http = self._transport(self.address, token, ca_file)
        super().__init__(RestBackend(self._http), retry_s)

    async def status(self) -> dict[str, Any]:
        """Return the cluster's health. This call is never retried, so trouble shows at once."""
        return await self._http.json("GET", "status")

    async def start_drill(self, nodes: Sequence[str], fault: str) -> dict[str, Any]:
        """Begin a drill, and return its job."""
        return await self._post("drills", {"nodes": list(nodes), "fault": fault})

    async def start_scrub(self, prefix: str = "") -> dict[str, Any]:
        """Begin to check every share of the names with this prefix, and return the job."""
        return await self._post("scrubs", {"prefix": normalise_fragment(prefix, "prefix")})

    async def start_refresh(self, prefix: str = "") -> dict[str, Any]:
        """Begin to re-randomise the shares of the names with this prefix, and return the job."""
        return await self._post("refreshes", {"prefix": normalise_fragment(prefix, "prefix")})

    async def start_move(
        self, source: str, destination: str, *, profile: str = "", prefix: str = ""
    ) -> dict[str, Any]:
        """Begin to move a group's versions to a group, or to a profile, and return the job."""
        prefix = normalise_fragment(prefix, "prefix")
        body = {"from": source, "to": destination, "profile": profile, "prefix": prefix}
        return await self._post("moves", body)

    async def start_rebuild(self) -> dict[str, Any]:
        """Begin to rebuild the catalog from the nodes' records, and return the job."""
        return await self._post("rebuilds", {})

    async def create_token(
        self,
        *,
        read: Sequence[str] = (),
        write: Sequence[str] = (),
        admin: Sequence[str] = (),
        ttl_s: int = limits.TOKEN_TTL_S,
    ) -> dict[str, Any]:
        """Issue a narrower token, and return its "token" and "id". Rights are lists of prefixes."""
        rights = {"read": read, "write": write, "admin": admin}
        if any(isinstance(prefixes, str) for prefixes in rights.values()):
            raise BadRequest("each right is a list of prefixes, and not one string")
        body = {
            right: [normalise_fragment(p, "prefix") for p in texts]
            for right, texts in rights.items()
        }
        return await self._post("tokens", body | {"ttl_s": ttl_s})

    async def tokens(self) -> list[dict[str, Any]]:
        return list((await self._get("tokens"))["tokens"])

    async def own_token(self) -> dict[str, Any]:
        """Return this client's token's id, rights and expiry."""
        return await self._get("tokens/self")

    async def revoke_token(self, token_id: str) -> dict[str, Any]:
        """Revoke a token and every token derived from it, and return what is known of the outcome.

        Give the token's id, the token itself, or "self" for this client's own.
        """
        headers, text = {"Prefer": "return=representation"}, token_id.strip()
        if _TOKEN.fullmatch(text):
            # Given a whole token, have it revoke itself, so that it stays out of the URL.
            headers["Authorization"], text = f"Bearer {text}", "self"
        work = partial(self._http.json, "DELETE", f"tokens/{_path_segment(text)}", headers=headers)
        return await self._retrier().write(work, lambda: True)

    async def jobs(self) -> list[dict[str, Any]]:
        """Return the latest jobs, newest first."""
        return list((await self._get("jobs"))["jobs"])

    async def job(self, job_id: str) -> dict[str, Any]:
        return await self._get(f"jobs/{_path_segment(job_id)}")

    async def wait_for_job(
        self, job_id: str, on_progress: Callable[[dict[str, Any]], object] | None = None
    ) -> dict[str, Any]:
        """Return the job once it has succeeded or failed."""
        while (job := await self.job(job_id))["state"] == "running":
            if on_progress:
                on_progress(job)
            await self._http.waiting.sleep(limits.DRILL_POLL_S)
        return job

    async def _get(self, path: str) -> Document:
        return await self._retrier().read(partial(self._http.json, "GET", path))

    async def _post(self, path: str, body: Document) -> Document:
        return await self._retrier().write(partial(self._http.json, "POST", path, json=body))


def _path_segment(identifier: str) -> str:
    """Validate and quote an id for a URL's path, where httpx would turn `a/../b` into `b`."""
    return quote(normalise_name(identifier), safe="")
