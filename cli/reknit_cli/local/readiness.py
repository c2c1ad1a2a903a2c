"""Says whether a cluster can begin to write the newest format, which release 0.1 cannot read."""

from reknit_cli.local.latest_manifest import Heard, latest_among, rivals_of
from reknit_cli.local.rollout import ADMIN_TOOL, RIVAL_ADVICE
from reknit_cluster.errors import Conflict, SetupError
from reknit_cluster.model.manifest import SIGNED_FORMAT


def require_ready(heard: Heard | None, *, force: bool, offline: bool) -> None:
    if heard is None:
        if not offline:
            raise SetupError("give --coordinator, or --offline if every service is upgraded")
        return
    behind = [name for name, r in heard.rosters.items() if r.payload_format < SIGNED_FORMAT]
    if old := [*sorted(heard.old_nodes), *behind]:
        raise Conflict(f"upgrade {', '.join(old)} first: nothing was signed")
    _require_one_line(heard)
    doubts = list(heard.silent.values())
    clients = {name for roster in heard.rosters.values() for name in roster.old_clients}
    doubts += [
        f"the client {name[:64]} was of an older release when it last called, and if it still is, "
        "it could not read new versions (once upgraded, its next put or status clears this)"
        for name in sorted(clients - {ADMIN_TOOL})
    ]
    if doubts and not force:
        raise Conflict(f"{'; '.join(doubts)}. Nothing was signed: to go on anyway, use --force")


def _require_one_line(heard: Heard) -> None:
    """Nodes that took the upgrade would refuse the writes of gateways that cannot learn of it."""
    if heard.held:
        latest = latest_among(heard.held, next(iter(heard.held.values())))
        if rivals := rivals_of(latest.manifest, heard.held):
            raise Conflict(
                f"a manifest that the other services do not follow is held by {', '.join(rivals)}, "
                "so nothing was signed. For each, and for each gateway and direct client, which "
                f"may hold it too: {RIVAL_ADVICE}"
            )
