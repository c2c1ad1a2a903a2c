"""The operations on secrets, as the gateway and the direct clients call them.

A put and a get move shares to or from the nodes. The other operations only call the coordinator.
"""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Collection
from contextlib import aclosing

from blake3 import blake3

from reknit._core import segments
from reknit._core.clock_skew import judge_clocks
from reknit._core.cluster import Cluster
from reknit._core.node_calls import full_among, require_write_quorum
from reknit._core.read.download import Download, Downloads
from reknit._core.read.location import locate
from reknit._core.write.group_choice import choose_group
from reknit._core.write.upload import Upload, Uploads
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import expiry_warning
from reknit_cluster.errors import NotFound
from reknit_cluster.model.clocks import time_text
from reknit_cluster.model.manifest import DEFAULT_PROFILE, SIGNED_FORMAT
from reknit_cluster.model.metadata import require_text
from reknit_cluster.model.names import normalise_fragment, normalise_name, require_writable
from reknit_cluster.rpc import methods
from reknit_protos import coordinator_pb2 as wire


class ClusterClient:
    """One process's client of a cluster. It holds no token: each call brings the caller's.

    Several methods take `kv`, which they pass on to the coordinator unread. That flag asks for the
    view of Vault's KV API: its version numbers, and its listing by folder.
    """

    def __init__(self, cluster: Cluster, value_bytes_max: int = limits.VALUE_BYTES_MAX) -> None:
        self.cluster, self.value_bytes_max = cluster, value_bytes_max
        self.downloads, self.uploads = Downloads(cluster), Uploads(cluster)

    async def aclose(self) -> None:
        await self.cluster.background.close()
        await self.uploads.aborts.close()

    async def put(
        self,
        token: str,
        name: str,
        value: bytes | AsyncIterable[bytes],
        profile: str = DEFAULT_PROFILE,
        condition: wire.Condition | None = None,
        idempotency_key: str = "",
        group: str = "",
    ) -> wire.CommitReply:
        """Store a new version durably. A repeated idempotency key returns the earlier version."""
        require_text(idempotency_key, "the idempotency key", limits.REQUEST_KEY_BYTES_MAX)
        key = blake3(idempotency_key.encode()).hexdigest(16) if idempotency_key else ""
        name = require_writable(normalise_name(name))
        self.cluster.authorize(token, Operation.WRITE, name)
        await self.cluster.refresh(unless_fresh=profile in self.cluster.manifest.profiles)
        group = group or choose_group(self.cluster, profile)
        # The scheme comes from this client's signed manifest, so a coordinator cannot weaken it.
        scheme = self.cluster.manifest.profile(profile, group)
        upload = Upload(self.uploads, token, name, group, scheme)
        piece_bytes = self.cluster.runtime.limits.segment_bytes
        source = _in_pieces(value, piece_bytes) if isinstance(value, bytes) else value
        terms = wire.CommitRequest(condition=condition, request_key=key)
        try:
            async with aclosing(segments.cut(source, upload.label, self.value_bytes_max)) as cut:
                return await upload.run(cut, terms)
        finally:
            self.downloads.hints.forget(name)

    async def open(
        self,
        token: str,
        name: str,
        version: int = 0,
        only: Collection[str] = (),
        before_large: Callable[[], Awaitable[None]] | None = None,
    ) -> Download:
        """Begin to read a version (0 means the latest). `only` limits which nodes are asked."""
        while True:
            download = Download(self.downloads, token, normalise_name(name), only)
            try:
                await download.open(version, before_large)
                return download
            except NotFound:
                # Try again if the latest version was found and then removed, as by a newer put.
                if version or not download.version:
                    raise

    async def get(
        self, token: str, name: str, version: int = 0, only: Collection[str] = ()
    ) -> bytes:
        download = await self.open(token, name, version, only)
        return b"".join([data async for data in download.read(0, download.size)])

    async def change(
        self,
        token: str,
        name: str,
        action: wire.ChangeRequest.Action,
        versions: Collection[int] = (),
        condition: wire.Condition | None = None,
        *,
        kv: bool = False,
    ) -> list[int]:
        """Delete, undelete or destroy `versions`, and return the numbers of those affected.

        With no `versions`, a delete or undelete takes the latest version, and a destroy takes all.
        """
        request = wire.ChangeRequest(
            token=self.cluster.for_coordinator(token),
            name=normalise_name(name),
            action=action,
            versions=versions,
            condition=condition,
            kv=kv,
        )
        try:
            return list((await self.cluster.ask_once(methods.CHANGE, request)).versions)
        finally:
            self.downloads.hints.forget(request.name)

    async def configure(
        self,
        token: str,
        name: str,
        settings: wire.Settings,
        *,
        must_exist: bool = False,
        mount: str = "",
    ) -> None:
        request = wire.ConfigureRequest(
            token=self.cluster.for_coordinator(token),
            name=normalise_name(name),
            settings=settings,
            must_exist=must_exist,
            mount=mount,
        )
        await self.cluster.ask_once(methods.CONFIGURE, request)

    async def page(
        self, token: str, prefix: str = "", after: str = "", limit: int = 0, *, kv: bool = False
    ) -> wire.Page:
        request = wire.ListRequest(
            token=self.cluster.for_coordinator(token),
            prefix=normalise_fragment(prefix, "prefix"),
            after=normalise_fragment(after, "page marker"),
            limit=min(limit, limits.LIST_MAX),
            kv=kv,
        )
        return await self.cluster.ask(methods.LIST, request)

    async def describe(
        self, token: str, name: str, *, after: int = 0, only: int | None = None, kv: bool = False
    ) -> wire.History:
        """Return a name's metadata, and a page of its versions or just version `only`.

        `only=0` asks for the latest version.
        """
        request = wire.HistoryRequest(
            token=self.cluster.for_coordinator(token),
            name=normalise_name(name),
            after=after,
            only=only,
            kv=kv,
        )
        return await self.cluster.ask(methods.GET_HISTORY, request)

    async def locate(self, token: str, name: str, version: int = 0) -> wire.Location:
        return await locate(self.cluster, token, normalise_name(name), version)

    async def require_unrevoked(self, token: str) -> None:
        """Raise if the coordinator knows the token to be revoked.

        A client keeps no list of revocations. So a request that the gateway answers by itself,
        without showing the token to any service, must call this.
        """
        await self.cluster.refresh(unless_fresh=True)
        request = wire.TokenCheck(token=self.cluster.for_coordinator(token))
        await self.cluster.ask(methods.CHECK_TOKEN, request)

    async def status(self, token: str) -> wire.Status:
        await self.cluster.refresh(unless_fresh=True)  # A newer manifest may add profiles.
        request = wire.StatusRequest(token=self.cluster.for_coordinator(token))
        status = await self.cluster.ask(methods.GET_STATUS, request)
        now, manifest = self.cluster.runtime.now(), self.cluster.manifest
        if (rules := manifest.governance) and rules.conversion and rules.is_converting(now):
            ends = time_text(rules.conversion.ends_at)
            status.warnings.append(f"the old admin's folder and its tokens work until {ends}")
            if not self.cluster.credentials.trust.own:
                status.warnings.append(
                    f"this gateway has no key in the manifest, and stops at {ends}"
                )
        elif warning := expiry_warning("this gateway", self.cluster.credentials.expires_at, now):
            status.warnings.append(warning)
        judge_clocks(status, self.cluster)
        if manifest.payload_format < SIGNED_FORMAT:
            status.warnings.append(
                "new versions are not signed by their writers, so a node and a reader together "
                "could replace one: once every service is upgraded, run `reknit upgrade`"
            )
        return status

    async def begin_upkeep(self, token: str, kind: str, prefix: str = "") -> wire.Job:
        """Start a job: a "scrub" or "refresh" of the names with this prefix, or a "rebuild"."""
        request = wire.UpkeepRequest(
            token=self.cluster.for_coordinator(token),
            kind=kind,
            prefix=normalise_fragment(prefix, "prefix"),
        )
        return await self.cluster.ask_once(methods.BEGIN_UPKEEP, request)

    async def jobs(self, token: str, job_id: str = "") -> list[wire.Job]:
        request = wire.JobsRequest(token=self.cluster.for_coordinator(token), id=job_id)
        return list((await self.cluster.ask(methods.GET_JOBS, request)).jobs)

    async def require_writable(self) -> dict[str, list[str]]:
        """Raise unless a put would succeed. Returns the nodes that a put would miss."""
        await self.cluster.refresh()
        manifest, group = self.cluster.manifest, choose_group(self.cluster, DEFAULT_PROFILE)
        down = self.cluster.roster.absent_from_writes(manifest.members.values())
        lacking = {node: error for node, error in down.items() if node.group == group}
        require_write_quorum(manifest.profile(DEFAULT_PROFILE, group), lacking)
        return {"silent": sorted(node.name for node in down), "full": full_among(down)}


async def _in_pieces(value: bytes, piece_bytes: int) -> AsyncIterator[bytes]:
    for start in range(0, len(value), piece_bytes):
        yield value[start : start + piece_bytes]
