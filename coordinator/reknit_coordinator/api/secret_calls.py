"""The calls by which clients commit or abort a put, and list names, versions and mounts."""

from functools import partial

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Forbidden, ReknitError, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.metadata import require_text
from reknit_cluster.model.names import normalise_fragment, require_normal
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Gatherer, Service
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.api.rights import require_versions
from reknit_coordinator.api.vault_numbering import expected_count
from reknit_coordinator.catalog import commits, lookups, write_rules
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class SecretCalls(Calls):
    """Handles commits and listings. Commits that arrive together share one transaction."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.COMMIT, Gatherer(self._admit_commit, self._commit))
        service.unary(methods.ABORT, self._abort)
        service.unary(methods.GET_MOUNTS, self._get_mounts)
        service.unary(methods.LIST, self._list)
        service.unary(methods.GET_HISTORY, self._history)

    def _admit_commit(self, request: wire.CommitRequest) -> commits.Put:
        by = self._rights.require(request.token, Operation.WRITE, request.extent.label.name)
        require_text(request.request_key, "a request's key", limits.REQUEST_KEY_BYTES_MAX)
        if (group := request.extent.label.group) in self._roster.manifest.retired:
            raise Unavailable(f"{group} was drained during the write, and takes no more")
        extent = Extent.from_wire(request.extent, self._roster.manifest)
        if extent.label.epoch:
            raise BadRequest("a version begins in its first epoch")
        is_guarded = self._roster.manifest.is_guarded(extent.label.name)
        return commits.Put(extent, request, by, expected_count(request.condition), is_guarded)

    async def _commit(self, puts: list[commits.Put]) -> list[wire.CommitReply | Exception]:
        def commit(put: commits.Put, db: sa.Connection) -> commits.Committed | ReknitError:
            return commits.commit(db, put, self._runtime.now())

        self._database.require_room()
        outcomes = await self._database.write_each([partial(commit, put) for put in puts])
        for put, outcome in zip(puts, outcomes, strict=True):
            missing = () if isinstance(outcome, Exception) else outcome.missing
            if missing and set(missing) & set(self._roster.slots_up(put.extent.label.group)):
                self._roster.repair_wakeup.set()
        return [o if isinstance(o, Exception) else o.reply for o in outcomes]

    async def _abort(self, _: Identity, request: wire.AbortRequest) -> Empty:
        self._rights.require(request.token, Operation.WRITE, request.label.name)
        label = Label.from_wire(request.label, self._roster.manifest)
        abort = partial(commits.abort, keep_found=self._roster.manifest.is_guarded(label.name))
        await self._database.write(abort, label, self._runtime.now())
        return Empty()

    async def _list(self, _: Identity, request: wire.ListRequest) -> wire.Page:
        prefix = normalise_fragment(request.prefix, "prefix")
        readable = self._rights.readable(request.token, prefix)
        if request.kv and not readable:
            self._rights.require(request.token, Operation.READ, prefix)
        after, now = normalise_fragment(request.after, "page marker"), self._runtime.now()
        limit = min(request.limit or limits.LIST_DEFAULT, limits.LIST_MAX)

        def names_in(db: sa.Connection, part: str) -> list[tuple[str, int, bool]]:
            if request.kv:
                return lookups.children(db, prefix, part, after, limit + 1, now)
            return [(*row, False) for row in lookups.live_names(db, part, after, limit + 1, now)]

        rows = await self._database.scan(
            lambda db: {row for part in readable for row in names_in(db, part)}
        )
        found = sorted(rows, key=lambda entry: entry[0].encode())
        entries = [wire.Page.Entry(name=n, version=v, hidden=h) for n, v, h in found[:limit]]
        return wire.Page(entries=entries, more=len(found) > limit)

    async def _history(self, _: Identity, request: wire.HistoryRequest) -> wire.History:
        self._rights.require(request.token, Operation.READ, require_normal(request.name))
        require_versions(request.after, request.only)
        run = self._database.read if request.HasField("only") else self._database.scan
        return await run(lookups.history, request, self._runtime.now(), since_erase=request.kv)

    async def _get_mounts(self, _: Identity, request: wire.MountsRequest) -> wire.Mounts:
        self._rights.require(request.token, Operation.STATUS)
        # Cut an over-long path, and do not refuse it: no mount's path is longer than a name, so the
        # start is enough to find the mount.
        cut = request.holding[: limits.NAME_BYTES_MAX + 1]
        holding = cut if request.HasField("holding") else None
        found = await self._database.read(write_rules.mounts, holding)
        shown = [path for path in found if self._rights.reach_into(request.token, path)]
        if holding and found and not shown:
            raise Forbidden("the token has no right in the mount that holds this path")
        return wire.Mounts(metadata_json={path: found[path].to_json() for path in shown})
