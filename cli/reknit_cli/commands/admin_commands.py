"""The commands that need the admin's keys: profiles, clients, nodes, manifests and upgrades."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.commands.key_commands import certify_client, init_client
from reknit_cli.commands.local_commands import AllowWeak, Folder
from reknit_cli.commands.registration import add_commands, add_subcommands
from reknit_cli.display.terminal import print_result
from reknit_cli.failures import warn
from reknit_cli.options import Json, connect_gateway
from reknit_cluster.errors import SetupError, Unreachable
from reknit_cluster.model.addresses import split_addresses

if TYPE_CHECKING:
    from reknit_cli.local.cluster_folder import ClusterFolder
    from reknit_cluster.auth.authority import Authority

_AGAIN = "`reknit manifest push --coordinator HOST:PORT`"
Coordinator = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT,...", help="Default: those that `reknit up` runs in --dir."),
]
Offline = Annotated[
    bool,
    typer.Option(
        "--offline", help="Sign without asking the cluster for its latest manifest: it is stopped."
    ),
]


def add_to(app: typer.Typer) -> None:
    profiles = {"list": list_profiles, "add": add_profile}
    add_subcommands(
        app, "Operate", "profile", "List a cluster's storage profiles, or add one.", profiles
    )
    clients = {"add": add_client, "init": init_client, "certify": certify_client}
    add_subcommands(app, "Operate", "client", "Issue credentials for direct clients.", clients)
    manifests = {"push": push, "pull": pull}
    add_subcommands(
        app, "Operate", "manifest", "Hand out the latest manifest, or fetch it.", manifests
    )
    add_commands(app, "Operate", renew, upgrade)


def list_profiles(as_json: Json = False) -> None:
    """List the running cluster's profiles."""
    from reknit_cli.display.formatting import show_table

    with connect_gateway() as client:
        profiles = client.status()["profiles"]
    rows = profiles.items()
    print_result({"profiles": profiles}, as_json, lambda _: show_table(("PROFILE", "SCHEME"), rows))


def add_profile(
    profile: Annotated[str, typer.Argument(metavar="NAME=SPEC")],
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
    allow_weak: AllowWeak = False,
    offline: Offline = False,
) -> None:
    """Audit a scheme, and add it to a cluster, running or not. Safe to repeat."""
    from reknit_cli.local.profiles import parse_profiles, warn_of_weak_profiles

    schemes = parse_profiles([profile])
    cluster = open_folder(folder, coordinator, offline=offline)
    authority = cluster.add_profiles(schemes, allow_weak=allow_weak)
    warn_of_weak_profiles(authority.manifest)
    ((name, scheme),) = schemes.items()
    done = f"A short audit found no leak, and {name}={scheme.spec} is in the manifest"
    distribute(authority, cluster.coordinator, done)


def replace_node(
    name: Annotated[str, typer.Argument(help="The node, such as node-2.")],
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
    offline: Offline = False,
) -> None:
    """Give a node's slot a new identity, and retire the old one. The cluster then refreshes."""
    cluster = open_folder(folder, coordinator, offline=offline)
    authority = cluster.replace_node(name)
    done = f"{name} has a new identity, in {cluster.credentials(name)}"
    distribute(authority, cluster.coordinator, done, skip=[name])
    typer.echo(
        f"Once {name} runs with it, the cluster heals and refreshes by itself. "
        "Until then `reknit status` warns that the old shares are still of use."
    )


def add_client(
    name: Annotated[str, typer.Argument(help="A name for it, such as billing.")],
    out: Annotated[Path, typer.Option(help="A new folder, for its key and certificate.")],
    folder: Folder = Path(".reknit"),
) -> None:
    """Write the credentials that --direct and the SDK's direct client need, besides a token."""
    from reknit_cli.local.cluster_folder import ClusterFolder

    ClusterFolder(folder).add_client(name, out)
    typer.echo(
        f"Set REKNIT_CREDENTIALS to {out}, and REKNIT_COORDINATOR to the coordinator's HOST:PORT."
    )


def push(folder: Folder = Path(".reknit"), coordinator: Coordinator = None) -> None:
    """Give the running services the latest manifest, if a command that signed it could not."""
    cluster = open_folder(folder, coordinator)
    authority = cluster.sync_manifest()
    distribute(
        authority, cluster.coordinator, f"The latest manifest is number {authority.manifest.number}"
    )


def pull(folder: Folder = Path(".reknit"), coordinator: Coordinator = None) -> None:
    """Bring an old copy of the admin's folder up to date, dropping changes that only it has."""
    cluster = open_folder(folder, coordinator)
    if not cluster.coordinator:
        raise SetupError("a pull needs the cluster to be running: give --coordinator")
    typer.echo(f"This folder has the cluster's manifest, number {cluster.pull().manifest.number}.")


def upgrade(
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
    force: Annotated[
        bool, typer.Option("--force", help="Even if a service is down, or a client seems old.")
    ] = False,
    offline: Offline = False,
) -> None:
    """Have new versions signed by their writers, once every service and client can read those."""
    from reknit_cli.local.upgrade_check import require_ready

    cluster = open_folder(folder, coordinator, offline=offline)
    authority = cluster.upgrade(partial(require_ready, force=force, offline=offline))
    done = f"New versions are written in format {authority.manifest.payload_format}"
    distribute(authority, cluster.coordinator, done)
    typer.echo(
        "To sign what is stored already: `reknit scrub`, then `reknit rewrite --unsigned ''`."
    )


def renew(folder: Folder = Path(".reknit")) -> None:
    """Renew the certificate in each credentials folder. Running services take it up."""
    from reknit_cli.local.cluster_folder import ClusterFolder

    for renewed in ClusterFolder(folder).renew():
        typer.echo(f"renewed {renewed}")


def open_folder(folder: Path, coordinator: str | None, *, offline: bool = False) -> "ClusterFolder":
    """Open a cluster's folder, to make a change with the admin's keys.

    The change goes through the given coordinators, or else those that `reknit up` runs in the
    folder. With `offline`, it goes through none.
    """
    from reknit_cli.local.cluster_folder import ClusterFolder

    if coordinator is None and (recorded := ClusterFolder(folder).coordinator_address).exists():
        coordinator = recorded.read_text(errors="replace").strip()
    if coordinator is not None:
        split_addresses(coordinator)
    return ClusterFolder(folder, None if offline else coordinator)


def distribute(
    authority: "Authority", coordinator: str | None, done: str, skip: Collection[str] = ()
) -> None:
    """Send the latest manifest to the running services. `done` describes the change to print."""
    from reknit_cli.local import event_loop
    from reknit_cli.local.rollout import roll_out

    if coordinator is None:
        typer.echo(f"{done}. If services run elsewhere, hand it out with {_AGAIN}.")
        return
    try:
        missed = event_loop.run(roll_out(authority, coordinator, skip))
    except Unreachable as error:
        raise Unreachable(f"{done}, but {error}: hand it out with {_AGAIN}") from None
    typer.echo(f"{done}. The cluster has it.")
    for reason in missed.values():
        warn(reason)
