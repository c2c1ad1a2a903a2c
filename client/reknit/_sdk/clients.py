"""The clients for asyncio."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from urllib.parse import quote

from reknit._sdk.backend import Document
from reknit._sdk.rest import RestBackend
from reknit._sdk.signin.access import AsyncAccess
from reknit._sdk.signin.logins import Login
from reknit._sdk.transport import Http
from reknit._settings import find_direct_settings, find_settings
from reknit_cluster import limits
from reknit_cluster.model.names import normalise_fragment, normalise_name


class AsyncDirectClient(AsyncAccess):
    """Splits and joins secrets in this process, so that no server ever sees one.

    What is not given comes from REKNIT_COORDINATOR, REKNIT_CREDENTIALS and REKNIT_TOKEN, and then
    from `.reknit/client.env`. Every failure is a ReknitError.

    With a `login` in place of a token, the client logs in and renews its token by itself. So does
    one that finds REKNIT_LOGIN set, and one that finds a token from `reknit login` renews it.
    """

    def __init__(
        self,
        coordinator: str | None = None,
        token: str | None = None,
        *,
        credentials: str | os.PathLike[str] | None = None,
        retry_s: float | None = None,
        login: Login | None = None,
    ) -> None:
        # Imported late, since it loads gRPC and numpy.
        from reknit._sdk.direct import DirectBackend

        coordinator, folder, credential = find_direct_settings(
            coordinator, credentials, token, login
        )
        super().__init__(DirectBackend(coordinator, folder), credential, retry_s)


class AsyncClient(AsyncAccess):
    """Stores and fetches secrets through a gateway, and operates the cluster.

    What is not given comes from REKNIT_ADDR, REKNIT_TOKEN and REKNIT_CACERT, and then from
    `.reknit/client.env`. Every failure is a ReknitError.

    With a `login` in place of a token, the client logs in and renews its token by itself. So does
    one that finds REKNIT_LOGIN set, and one that finds a token from `reknit login` renews it.
    """

    _transport = Http

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        *,
        ca_file: str | None = None,
        retry_s: float | None = None,
        login: Login | None = None,
    ) -> None:
        self.address, credential = find_settings(address, token, login)
        ca_file = ca_file or os.environ.get("REKNIT_CACERT") or None
        self._http = self._transport(self.address, ca_file)
        super().__init__(RestBackend(self._http), credential, retry_s)

    async def status(self) -> dict[str, Any]:
        """Return the cluster's health. This call is never retried, so trouble shows at once."""
        return await self._retrier(retry_s=0).read(partial(self._http.json, "GET", "status"))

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
