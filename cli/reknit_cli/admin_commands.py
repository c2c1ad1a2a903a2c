"""The commands that need the admin's keys: adding profiles and clients, replacing, and renewal."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.local_commands import AllowWeak, Folder
from reknit_cli.options import Json
from reknit_cluster.addresses import split_addresses
from reknit_cluster.errors import Unreachable

if TYPE_CHECKING:
    from reknit_cli.cluster_folder import ClusterFolder
    from reknit_cluster.authority import Authority

_AGAIN = "`reknit manifest push --coordinator HOST:PORT`"
Coordinator = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT,...", help="Default: those that `reknit up` runs in --dir."),
]


def add_to(app: typer.Typer) -> None:
    group = typer.Typer(help="List a cluster's storage profiles, or add one.", no_args_is_help=True)
    group.command("list")(list_profiles)
    group.command("add")(add_profile)
    app.add_typer(group, name="profile", rich_help_panel="Operate")
    clients = typer.Typer(help="Issue credentials for direct clients.", no_args_is_help=True)
    clients.command("add")(add_client)
    app.add_typer(clients, name="client", rich_help_panel="Operate")
    manifests = typer.Typer(help="Hand out the latest manifest.", no_args_is_help=True)
    manifests.command()(push)
    app.add_typer(manifests, name="manifest", rich_help_panel="Operate")
    app.command(rich_help_panel="Operate")(renew)


def list_profiles(as_json: Json = False) -> None:
    """List the running cluster's profiles."""
    from reknit import Client
    from reknit_cli import display

    with Client() as client:
        profiles = client.status()["profiles"]
    if as_json:
        typer.echo(json.dumps({"profiles": profiles}))
    else:
        display.show_table(("PROFILE", "SCHEME"), profiles.items())


def add_profile(
    profile: Annotated[str, typer.Argument(metavar="NAME=SPEC")],
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
    allow_weak: AllowWeak = False,
) -> None:
    """Audit a scheme, and add it to a cluster, running or not. Safe to repeat."""
    from reknit_cli.cluster_folder import ClusterFolder
    from reknit_cli.profiles import parse_profiles, warn_of_weak_profiles

    cluster, schemes = ClusterFolder(folder), parse_profiles([profile])
    coordinator = coordinator_of(cluster, coordinator)
    authority = cluster.add_profiles(schemes, allow_weak=allow_weak)
    warn_of_weak_profiles(authority.manifest)
    ((name, scheme),) = schemes.items()
    done = f"A short audit found no leak, and {name}={scheme.spec} is in the manifest"
    hand_out(authority, coordinator, done)


def replace_node(
    name: Annotated[str, typer.Argument(help="The node, such as node-2.")],
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
) -> None:
    """Give a node's slot a new identity, and retire the old one. The cluster then refreshes."""
    from reknit_cli.cluster_folder import ClusterFolder

    cluster = ClusterFolder(folder)
    coordinator = coordinator_of(cluster, coordinator)
    authority = cluster.replace_node(name)
    done = f"{name} has a new identity, in {cluster.credentials(name)}"
    hand_out(authority, coordinator, done, skip=[name])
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
    from reknit_cli.cluster_folder import ClusterFolder

    ClusterFolder(folder).add_client(name, out)
    typer.echo(
        f"Set REKNIT_CREDENTIALS to {out}, and REKNIT_COORDINATOR to the coordinator's HOST:PORT."
    )


def push(folder: Folder = Path(".reknit"), coordinator: Coordinator = None) -> None:
    """Give the running services the latest manifest, if a command that signed it could not."""
    from reknit_cli.cluster_folder import ClusterFolder
    from reknit_cluster.authority import Authority

    authority = Authority((cluster := ClusterFolder(folder)).admin)
    done = f"The latest manifest is number {authority.manifest.number}"
    hand_out(authority, coordinator_of(cluster, coordinator), done)


def renew(folder: Folder = Path(".reknit")) -> None:
    """Renew the certificate in each credentials folder. Running services take it up."""
    from reknit_cli.cluster_folder import ClusterFolder

    for renewed in ClusterFolder(folder).renew():
        typer.echo(f"renewed {renewed}")


def coordinator_of(cluster: "ClusterFolder", given: str | None) -> str | None:
    if given is None and cluster.coordinator_address.exists():
        given = cluster.coordinator_address.read_text(errors="replace").strip()
    if given is not None:
        split_addresses(given)
    return given


def hand_out(
    authority: "Authority", coordinator: str | None, done: str, skip: Collection[str] = ()
) -> None:
    import asyncio

    from reknit_cli.rollout import roll_out

    if coordinator is None:
        typer.echo(f"{done}. If services run elsewhere, hand it out with {_AGAIN}.")
        return
    try:
        missed = asyncio.run(roll_out(authority, coordinator, skip))
    except Unreachable as error:
        raise Unreachable(f"{done}, but {error}: hand it out with {_AGAIN}") from None
    typer.echo(f"{done}. The cluster has it.")
    for reason in missed.values():
        typer.echo(f"warning: {reason}; it will be sent the manifest when it reports", err=True)
