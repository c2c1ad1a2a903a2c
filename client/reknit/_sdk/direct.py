"""The backend that splits and joins in this process, and talks to the nodes itself."""

from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import Any

from reknit._core.admin import token_admin
from reknit._core.admin.node_shares import shares_page
from reknit._core.admin.trail import read_trail
from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit._core.descriptions import (
    group_json,
    history_json,
    metadata_json,
    page_json,
    token_json,
)
from reknit._core.signin import leases, token_api
from reknit._core.signin.api import SigninApi
from reknit._core.write.settings import settings_of
from reknit._sdk.backend import Document, OpenedValue
from reknit._sdk.retries import NeverAnswered
from reknit._sdk.source import Source
from reknit._sdk.trail import TrailQuery
from reknit._sdk.waiting import AsyncWaiting
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import BadRequest, SetupError, Unreachable
from reknit_cluster.model.identity import Role
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import request_ids
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition


class DirectBackend:
    """Implements `Backend` with a `ClusterClient` of its own, and the caller's one token."""

    waiting = AsyncWaiting()
    _has_answered = False

    def __init__(self, coordinator: str, folder: Path) -> None:
        credentials = Credentials(folder, Role.CLIENT)
        self._token, self._network = "", GrpcNetwork(credentials)
        cluster = Cluster(credentials, coordinator, self._network, Runtime())
        self._open_client: ClusterClient | None = ClusterClient(cluster)
        self._signin = SigninApi(cluster)

    def use_token(self, token: str) -> None:
        self._token = token

    async def put(
        self, name: str, source: Source, profile: str | None, if_version: int | None, key: str
    ) -> int:
        client = await self._client()
        profile, condition = profile or DEFAULT_PROFILE, _condition(if_version)
        async with aclosing(source.pieces()) as pieces:
            reply = await client.put(self._token, name, pieces, profile, condition, key)
        return reply.version

    @asynccontextmanager
    async def open(self, name: str, version: int, start: int) -> AsyncIterator[OpenedValue]:
        client = await self._client()
        download = await client.open(self._token, name, version)
        async with aclosing(download.read(start, download.size)) as pieces:
            yield OpenedValue(download.version, download.size, pieces)

    async def delete(
        self, name: str, version: int, if_version: int | None, *, destroy: bool
    ) -> None:
        client = await self._client()
        action = ChangeRequest.DESTROY if destroy else ChangeRequest.DELETE
        versions = [version] if version else []
        await client.change(self._token, name, action, versions, _condition(if_version))

    async def undelete(self, name: str, version: int) -> int:
        client = await self._client()
        versions = [version] if version else []
        return (await client.change(self._token, name, ChangeRequest.UNDELETE, versions))[0]

    async def page(self, prefix: str, after: str) -> Document:
        client = await self._client()
        return page_json(await client.page(self._token, prefix, after))

    async def history(self, name: str, after: int) -> Document:
        client = await self._client()
        return history_json(await client.describe(self._token, name, after=after))

    async def metadata(self, name: str) -> Document:
        client = await self._client()
        return metadata_json(await client.describe(self._token, name, only=0))

    async def configure(self, name: str, fields: Mapping[str, Any]) -> None:
        client = await self._client()
        await client.configure(self._token, name, settings_of(fields))

    async def groups(self) -> list[Document]:
        await (cluster := (await self._client()).cluster).refresh(unless_fresh=True)
        return [group_json(cluster.manifest, group) for group in cluster.manifest.groups]

    async def shares(
        self, node: str, prefix: str, after: int, *, exact: bool, fates: bool
    ) -> Document:
        cluster = (await self._client()).cluster
        return await shares_page(
            cluster, self._token, node, prefix, after, exact=exact, fates=fates
        )

    async def trail(self, query: TrailQuery) -> Document:
        return await read_trail((await self._client()).cluster, self._token, *query)

    async def signin(
        self, operation: str, path: str, fields: Mapping[str, Any], token: str | None = None
    ) -> Document:
        await (await self._client()).cluster.refresh(unless_fresh=True)
        if not ((route := self._signin.find(path)) and operation in route.handlers):
            raise BadRequest(f"a direct client has no {operation} for {path[:200]!r}")
        token = self._token if token is None else token
        reply = await self._signin.serve(route, operation, token, dict(fields))
        return {"data": reply.data, "auth": reply.auth, "warnings": list(reply.warnings)}

    async def own_token(self) -> Document:
        cluster = (await self._client()).cluster
        return token_json((await token_admin.check(cluster, self._token)).info)

    async def create_token(self, body: Document) -> Document:
        return await token_api.create((await self._client()).cluster, self._token, body)

    async def tokens(self, subject: str, issued_by: str, limit: int, after: str) -> Document:
        cluster = (await self._client()).cluster
        return await token_api.listing(cluster, self._token, subject, issued_by, limit, after)

    async def revoke_token(self, token_id: str, token: str | None = None) -> Document:
        cluster, token = (await self._client()).cluster, token or self._token
        token_id = cluster.tokens.principal_of(token).id if token_id == "self" else token_id
        return (await leases.revoke(cluster, token, token_id))._asdict()

    async def aclose(self) -> None:
        if client := self._open_client:
            self._open_client = None
            await client.aclose()
            await self._network.aclose()

    async def _client(self) -> ClusterClient:
        """Return the client, first checking that a coordinator answers if none has yet."""
        if self._open_client is None:
            raise SetupError("the client is closed")
        # Each operation gets an id, by which the nodes' audit lines of it are merged.
        request_ids.current.set(self._open_client.cluster.runtime.random(8).hex())
        if not self._has_answered:
            cluster = self._open_client.cluster
            try:
                try:
                    await cluster.refresh()
                except Unreachable:  # The coordinator may have a key that only the nodes know of.
                    known = cluster.manifest
                    await cluster.manifests.pull()
                    if cluster.manifest is known:
                        raise
                    await cluster.refresh()
            except Unreachable as error:
                hint = "start a cluster with `reknit up`, or set REKNIT_COORDINATOR"
                raise NeverAnswered(str(error), hint=hint) from None
            if not self._has_answered:
                cluster.background.start(cluster.manifests.follow())
            self._has_answered = True
        return self._open_client


def _condition(if_version: int | None) -> Condition:
    return Condition(one_of=[if_version]) if if_version else Condition(absent=if_version == 0)
