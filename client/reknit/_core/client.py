"""The direct client. It holds no token of its own: each call brings the caller's."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Collection
from contextlib import aclosing

from blake3 import blake3

from reknit._core import segments
from reknit._core.admin.clock_skew import judge_clocks
from reknit._core.cluster import Cluster
from reknit._core.node_calls import full_among, too_few
from reknit._core.read.download import Download
from reknit._core.write.group_choice import choose_group
from reknit._core.write.upload import Upload
from reknit_cluster import limits
from reknit_cluster.auth.credentials import expiry_warning
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import NotFound
from reknit_cluster.model.manifest import DEFAULT_PROFILE, SIGNED_FORMAT, write_quorum
from reknit_cluster.model.metadata import require_text
from reknit_cluster.model.names import normalise_fragment, normalise_name, require_writable
from reknit_cluster.rpc import methods
from reknit_protos import coordinator_pb2 as wire


class ClusterClient:
    def __init__(self, cluster: Cluster, value_bytes_max: int = limits.VALUE_BYTES_MAX) -> None:
        self.cluster = cluster
        self.value_bytes_max = value_bytes_max

    async def aclose(self) -> None:
        await self.cluster.background.close()
        await self.cluster.aborts.close()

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
        """Store a new version durably, unless the name has one with this idempotency key."""
        require_text(idempotency_key, "the idempotency key", limits.REQUEST_KEY_BYTES_MAX)
        key = blake3(idempotency_key.encode()).hexdigest(16) if idempotency_key else ""
        name = require_writable(normalise_name(name))
        self.cluster.authorize(token, Operation.WRITE, name)
        await self.cluster.refresh(unless_fresh=profile in self.cluster.manifest.profiles)
        group = group or choose_group(self.cluster, profile)
        # The scheme comes from our own manifest: the coordinator has no say in how well we hide.
        scheme = self.cluster.manifest.profile(profile, group)
        upload = Upload(self.cluster, token, name, group, scheme)
        source = _in_pieces(value) if isinstance(value, bytes) else value
        async with aclosing(segments.cut(source, upload.label, self.value_bytes_max)) as cut:
            return await upload.run(cut, wire.CommitRequest(condition=condition, request_key=key))

    async def open(
        self,
        token: str,
        name: str,
        version: int = 0,
        only: Collection[str] = (),
        before_large: Callable[[], Awaitable[None]] | None = None,
    ) -> Download:
        """Begin to read a version, or the latest for 0. `only` limits which nodes are asked."""
        while True:
            download = Download(self.cluster, token, normalise_name(name), only)
            try:
                await download.open(version, before_large)
            except NotFound:
                if version or not download.version:
                    raise
            else:  # Otherwise the latest went while it was read, as when a newer one prunes it.
                return download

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
        """Delete or undelete the latest version, or destroy all, unless `versions` are given."""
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
            self.cluster.hints.forget(request.name)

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
        """Return a name's metadata, with a page of its versions or `only` one; 0 is the latest."""
        request = wire.HistoryRequest(
            token=self.cluster.for_coordinator(token),
            name=normalise_name(name),
            after=after,
            only=only,
            kv=kv,
        )
        return await self.cluster.ask(methods.GET_HISTORY, request)

    async def locate(self, token: str, name: str, version: int = 0) -> wire.Location:
        request = wire.LocateRequest(
            payload_format=SIGNED_FORMAT,
            token=self.cluster.for_coordinator(token),
            name=normalise_name(name),
            version=version,
        )
        location = await self.cluster.ask(methods.LOCATE, request)
        if location.manifest_number > self.cluster.manifest.number:
            await self.cluster.refresh()
        return location

    async def require_unrevoked(self, token: str) -> None:
        """For an answer that needs no other service, though only they know of revocations."""
        await self.cluster.refresh(unless_fresh=True)
        request = wire.StatusRequest(token=self.cluster.for_coordinator(token))
        await self.cluster.ask(methods.CHECK_TOKEN, request)

    async def status(self, token: str) -> wire.Status:
        await self.cluster.refresh(unless_fresh=True)  # For the latest profiles.
        request = wire.StatusRequest(token=self.cluster.for_coordinator(token))
        status = await self.cluster.ask(methods.GET_STATUS, request)
        now, manifest = self.cluster.runtime.now(), self.cluster.manifest
        own = expiry_warning("this gateway", self.cluster.credentials.expires_at, now)
        status.warnings.extend(filter(None, [own]))
        judge_clocks(status, self.cluster)
        if manifest.payload_format < SIGNED_FORMAT:
            status.warnings.append(
                "new versions are not signed by their writers, so a node and a reader together "
                "could replace one: once every service is upgraded, run `reknit upgrade`"
            )
        return status

    async def begin_upkeep(self, token: str, kind: str, prefix: str = "") -> wire.Job:
        """Start a scrub or a refresh, of the names with this prefix, or a rebuild."""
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
        """Raise unless a put would succeed. Returns the nodes that it would miss."""
        await self.cluster.refresh()
        manifest, group = self.cluster.manifest, choose_group(self.cluster, DEFAULT_PROFILE)
        down = self.cluster.absent_from_writes(manifest.members.values())
        lacking = {node: error for node, error in down.items() if node.group == group}
        scheme = manifest.profile(DEFAULT_PROFILE, group)
        if scheme.n - len(lacking) < write_quorum(scheme):
            raise too_few("write", write_quorum(scheme), scheme.n - len(lacking), lacking)
        return {"silent": sorted(node.name for node in down), "full": full_among(down)}


async def _in_pieces(value: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(value), limits.SEGMENT_BYTES):
        yield value[start : start + limits.SEGMENT_BYTES]
