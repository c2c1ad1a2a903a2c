"""The calls that change what is already stored: deletes, destroys, settings and mounts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, Forbidden, NotFound
from reknit_cluster.limits import KEEP_ALL
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import DEFAULT_PROFILE, write_quorum
from reknit_cluster.model.names import (
    LOST_AND_FOUND,
    require_mount_path,
    require_normal,
    require_writable,
)
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.signin.policies import Action
from reknit_cluster.telemetry.audit_lines import Actor, Fields
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.api.rights import refusals, require_versions
from reknit_coordinator.api.vault_numbering import expected_count
from reknit_coordinator.catalog import changes, mounts, version_rows
from reknit_coordinator.nodes import audit_feed
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.recovery.strays import Strays
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty

T = TypeVar("T")

_ACTIONS = {
    wire.ChangeRequest.DELETE: (Action.DELETE_LATEST, Action.DELETE),
    wire.ChangeRequest.UNDELETE: (Action.UNDELETE, Action.UNDELETE),
    wire.ChangeRequest.DESTROY: (Action.ERASE, Action.DESTROY),
}
"""What each kind of change is to a policy: when it names no version, and when it names some."""
_CHANGE_EVENTS = {
    wire.ChangeRequest.DELETE: "delete",
    wire.ChangeRequest.UNDELETE: "undelete",
    wire.ChangeRequest.DESTROY: "destroy-ordered",
}
_MOUNT_EVENTS = {
    wire.MountRequest.ADD: "mount-added",
    wire.MountRequest.CONFIGURE: "mount-changed",
    wire.MountRequest.REMOVE: "mount-removed",
}


@dataclass
class ChangeCalls(Calls):
    """Handles changes, answering only once a quorum of nodes has the catalog's record of each."""

    _feed: RecordFeed
    _strays: Strays

    def add_to(self, service: Service) -> None:
        service.unary(methods.CHANGE, self._change)
        service.unary(methods.CONFIGURE, self._configure)
        service.unary(methods.CHANGE_MOUNT, self._change_mount)

    async def _change(self, _: Identity, request: wire.ChangeRequest) -> wire.ChangeReply:
        if request.action not in _ACTIONS:
            self._rights.require(request.token, Operation.WRITE, request.name)
            raise BadRequest("a change is a delete, an undelete or a destroy")
        action = _ACTIONS[request.action][bool(request.versions)]
        by = self._rights.require_any(request.token, [action], require_normal(request.name))
        require_versions(*request.versions)
        if request.action == request.DESTROY:
            self._rights.require_pass(request.token, request.name)
        is_whole = request.action == request.DESTROY and not request.versions
        is_destroyed = (lambda name: name == request.name) if is_whole else None
        since_erase, count = request.kv, expected_count(request.condition)
        event = self._event(_CHANGE_EVENTS[request.action], request.token, request.name)

        def change(db: sa.Connection) -> list[int]:
            versions = changes.change(db, request, self._runtime.now(), by, since_erase, count)
            event["versions"] = versions
            return versions

        versions = await self._record(request.name, change, is_destroyed, event)
        return wire.ChangeReply(versions=versions)

    async def _configure(self, _: Identity, request: wire.ConfigureRequest) -> Empty:
        name = require_writable(require_normal(request.name))
        actions = [Action.CREATE_METADATA, Action.UPDATE_METADATA]
        actions = [Action.PATCH_METADATA] * 2 if request.must_exist else actions
        (caller := self._rights.caller(request.token)).require_any(actions, name)
        if 0 < request.settings.max_versions < KEEP_ALL and self._roster.manifest.is_guarded(name):
            raise Forbidden(f"{name!r} is under a guard, where every version is kept")
        request.settings.ClearField("description")
        self._database.require_room()
        now, refused = self._runtime.now(), refusals(caller, name, *actions)
        configure = partial(changes.configure, request=request, now=now, refusals=refused)
        event = self._event("metadata-changed", request.token, name, request.settings)
        await self._record(name, configure, event=event)
        return Empty()

    async def _change_mount(self, _: Identity, request: wire.MountRequest) -> wire.MountReply:
        path, now = require_mount_path(request.path), self._runtime.now()
        by = self._rights.require_any(request.token, [Action.CONFIGURE_MOUNT], path)
        if request.action != request.CONFIGURE:
            self._rights.require(request.token, Operation.ADMIN, path)
        for guard in self._roster.manifest.guards if request.action == request.REMOVE else ():
            if guard.startswith(path) or path.startswith(guard):
                raise Forbidden(f"removing the mount would destroy what the guard {guard!r} holds")
        page_names = self._runtime.limits.erased_at_once
        works: dict[int, Callable[[sa.Connection], wire.MountReply]] = {
            request.ADD: partial(mounts.add, request=request, now=now),
            request.CONFIGURE: partial(mounts.configure, request=request, now=now),
            request.REMOVE: partial(mounts.remove, request=request, by=by, page_names=page_names),
        }
        if request.action not in works:
            raise BadRequest("a mount is added, configured or removed")
        event = self._event(_MOUNT_EVENTS[request.action], request.token, path, request.settings)
        reply = await self._record(path, works[request.action], event=event)
        if request.action == request.REMOVE and not reply.more:
            await self._record(path, lambda _: None, lambda name: name.startswith(path))
        return reply

    def _event(
        self, event: str, token: str, name: str, settings: wire.Settings | None = None
    ) -> Fields:
        """Describe a change for the audit logs. Settings are named, and their values left out."""
        actor = Actor.of(self._rights.caller(token))
        fields = {"event": event, **actor.fields(), "name": name.removeprefix(LOST_AND_FOUND)}
        if name.startswith(LOST_AND_FOUND):
            fields["detail"] = f"in {LOST_AND_FOUND}"
        if settings is not None:
            fields["settings"] = [field.name for field, _ in settings.ListFields()]
        return fields

    async def _record(
        self,
        name: str,
        work: Callable[[sa.Connection], T],
        is_destroyed: Callable[[str], bool] | None = None,
        event: Fields | None = None,
    ) -> T:
        """Run `work` in the catalog, and deliver the resulting records to a quorum of nodes.

        `is_destroyed` selects the names whose uncommitted puts must be aborted as well. `event`
        goes to the nodes' audit logs once the catalog has the change, even if delivery then fails.
        """
        for group, quorum in (await self._database.read(self._quorums, name)).items():
            down = [node for node in self._roster.of_group(group) if not node.up]
            self._roster.require_quorum(group, quorum, "record a change", down, "is down")

        def write(db: sa.Connection) -> tuple[T, int, dict[str, int]]:
            # Compute the quorums again, because a put may have committed since the check above.
            return work(db), version_rows.last_sequence(db), self._quorums(db, name)

        try:
            outcome, sequence, quorums = await self._database.write(write)
        except NotFound:
            # This may be a retry of a change whose record never reached the nodes, so deliver
            # the records before raising.
            await self._record(name, lambda _: None, is_destroyed)
            raise
        if event:
            await audit_feed.report(self._roster, event, quorums)
        for group, quorum in quorums.items():
            await self._feed.deliver(sequence, group, quorum)
        if is_destroyed:
            await self._strays.abort_puts(is_destroyed, quorums, self._feed)
        return outcome

    def _quorums(self, db: sa.Connection, name: str) -> dict[str, int]:
        """Return how many nodes of each group must record a change to a name.

        A name with no version needs a quorum in just one group: the one with the most nodes to
        spare.
        """
        manifest = self._roster.manifest
        usual = {g: write_quorum(manifest.profile(DEFAULT_PROFILE, g)) for g in manifest.groups}
        if own := {g: count for g, count in version_rows.quorums(db, name).items() if g in usual}:
            return own
        staying = (group for group in usual if group not in manifest.draining)
        best = max(staying, key=lambda group: len(self._roster.slots_up(group)) - usual[group])
        return {best: usual[best]}
