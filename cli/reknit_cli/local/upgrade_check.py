"""Checks that a cluster can switch to the newest stored format, which release 0.1 cannot read."""

from reknit_cli.local.latest_manifest import Replies, latest_among, services_refusing
from reknit_cli.local.rollout import ADMIN_TOOL, FORK_ADVICE
from reknit_cluster.errors import Conflict, SetupError
from reknit_cluster.model.manifest import SIGNED_FORMAT


def require_ready(replies: Replies | None, *, force: bool, offline: bool) -> None:
    """Raise if a service is too old for the new format.

    Unless `force` is set, also raise if a service is silent or an old client has called lately.
    """
    if replies is None:
        if not offline:
            raise SetupError("give --coordinator, or --offline if every service is upgraded")
        return
    behind = [name for name, r in replies.rosters.items() if r.payload_format < SIGNED_FORMAT]
    if old := [*sorted(replies.old_nodes), *behind]:
        raise Conflict(f"upgrade {', '.join(old)} first: nothing was signed")
    _require_no_fork(replies)
    doubts = list(replies.silent.values())
    clients = {name for roster in replies.rosters.values() for name in roster.old_clients}
    doubts += [
        f"the client {name[:64]} was of an older release when it last called, and if it still is, "
        "it could not read new versions (once upgraded, its next put or status clears this)"
        for name in sorted(clients - {ADMIN_TOOL})
    ]
    if doubts and not force:
        raise Conflict(f"{'; '.join(doubts)}. Nothing was signed: to go on anyway, use --force")


def _require_no_fork(replies: Replies) -> None:
    """Raise if the services' manifests have forked.

    Nodes that took the upgrade would refuse the writes of gateways on the other branch.
    """
    if replies.held:
        latest = latest_among(replies.held, next(iter(replies.held.values())))
        if forked := services_refusing(latest.manifest, replies.held):
            raise Conflict(
                f"a manifest that the other services do not follow is held by {', '.join(forked)}, "
                "so nothing was signed. For each, and for each gateway and direct client, which "
                f"may hold it too: {FORK_ADVICE}"
            )
