"""The calls by which clients commit or abort a put, and list names, versions and mounts."""

from functools import partial

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.errors import BadRequest, Forbidden, ReknitError, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.metadata import require_text
from reknit_cluster.model.names import LOST_AND_FOUND, normalise_fragment, require_normal
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Gatherer, Service
from reknit_cluster.signin.policies import PUTS, Action
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.api.rights import refusals, require_versions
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
        caller, name = self._rights.caller(request.token), request.extent.label.name
        caller.require_any(PUTS, name := name.removeprefix(LOST_AND_FOUND))
        require_text(request.request_key, "a request's key", limits.REQUEST_KEY_BYTES_MAX)
        if (group := request.extent.label.group) in self._roster.manifest.retired:
            raise Unavailable(f"{group} was drained during the write, and takes no more")
        extent = Extent.from_wire(request.extent, self._roster.manifest)
        if extent.label.epoch:
            raise BadRequest("a version begins in its first epoch")
        is_guarded = self._roster.manifest.is_guarded(extent.label.name)
        by, count = " ".join(caller.lineage), expected_count(request.condition)
        put = commits.Put(extent, request, by, count, is_guarded)
        if not caller.acls:
            return put
        actions = (Action.CREATE, Action.PATCH if request.condition.is_patch else Action.UPDATE)
        may_destroy = caller.may_destroy(self._roster.manifest, name)
        return put._replace(refusals=refusals(caller, name, *actions), may_destroy=may_destroy)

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
        self._rights.require_any(request.token, PUTS, request.label.name)
        label = Label.from_wire(request.label, self._roster.manifest)
        manifest, caller = self._roster.manifest, self._rights.caller(request.token)
        keep_found = manifest.is_guarded(label.name) or not caller.may_destroy(manifest, label.name)
        abort = partial(commits.abort, keep_found=keep_found)
        await self._database.write(abort, label, self._runtime.now())
        return Empty()

    async def _list(self, _: Identity, request: wire.ListRequest) -> wire.Page:
        prefix = normalise_fragment(request.prefix, "prefix")
        caller = self._rights.caller(request.token)
        readable = self._rights.readable(request.token, prefix)
        if request.kv and (caller.acls or not readable):
            # As in Vault, a policy that lets a folder be listed shows all that is in the folder.
            self._rights.require_any(request.token, [Action.LIST], prefix)
            readable = [prefix]
        after = normalise_fragment(request.after, "page marker")
        limit = min(request.limit or limits.LIST_DEFAULT, limits.LIST_MAX)
        if request.kv or not caller.acls:
            return await self._page(prefix, readable, after, limit, kv=request.kv)
        page = wire.Page(more=True)
        while page.more and len(page.entries) < limit:
            found = await self._page(prefix, readable, after, limits.LIST_MAX, kv=False)
            shown = [entry for entry in found.entries if _may_list(caller, entry.name)]
            room, after = limit - len(page.entries), found.entries[-1].name if found.more else ""
            page.entries.extend(shown[:room])
            page.more = found.more or len(shown) > room
        return page

    async def _page(
        self, prefix: str, readable: list[str], after: str, limit: int, *, kv: bool
    ) -> wire.Page:
        now = self._runtime.now()

        def names_in(db: sa.Connection, part: str) -> list[tuple[str, int, bool]]:
            if kv:
                return lookups.children(db, prefix, part, after, limit + 1, now)
            return [(*row, False) for row in lookups.live_names(db, part, after, limit + 1, now)]

        rows = await self._database.scan(
            lambda db: {row for part in readable for row in names_in(db, part)}
        )
        found = sorted(rows, key=lambda entry: entry[0].encode())
        entries = [wire.Page.Entry(name=n, version=v, hidden=h) for n, v, h in found[:limit]]
        return wire.Page(entries=entries, more=len(found) > limit)

    async def _history(self, _: Identity, request: wire.HistoryRequest) -> wire.History:
        # As in Vault, a read of a value comes with that one version's metadata.
        actions = [Action.READ] * request.HasField("only")
        if not (actions and request.kv):
            actions.insert(0, Action.READ_METADATA)
        self._rights.require_any(request.token, actions, require_normal(request.name))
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


def _may_list(caller: Principal, name: str) -> bool:
    """Say whether the caller's policies let it list the folder that a name is in."""
    name = name.removeprefix(LOST_AND_FOUND)
    return caller.can(Action.LIST, name[: name.rfind("/") + 1])
