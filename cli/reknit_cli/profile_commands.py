"""The commands for a cluster's profiles."""

import json
from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.local_commands import Folder
from reknit_cli.secret_commands import Json
from reknit_cluster.addresses import split_address
from reknit_cluster.errors import Unreachable


def add_to(app: typer.Typer) -> None:
    group = typer.Typer(help="List a cluster's storage profiles, or add one.", no_args_is_help=True)
    group.command("list")(list_profiles)
    group.command("add")(add)
    app.add_typer(group, name="profile", rich_help_panel="Operate")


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


def add(
    profile: Annotated[str, typer.Argument(metavar="NAME=SPEC")],
    folder: Folder = Path(".reknit"),
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Default: the one that `reknit up` runs in --dir."),
    ] = None,
) -> None:
    """Audit a scheme, and add it to a cluster, running or not. Safe to repeat."""
    import asyncio

    from reknit_cli.cluster_folder import ClusterFolder
    from reknit_cli.profiles import parse_profiles, warn_of_weak_profiles
    from reknit_cli.rollout import roll_out

    cluster, schemes = ClusterFolder(folder), parse_profiles([profile])
    if coordinator is None and cluster.coordinator_address.exists():
        coordinator = cluster.coordinator_address.read_text(errors="replace").strip()
    if coordinator is not None:
        split_address(coordinator)
    authority = cluster.add_profiles(schemes)
    warn_of_weak_profiles(authority.manifest)
    ((name, scheme),) = schemes.items()
    done = f"{name}={scheme.spec} passed its audit, and is in manifest {authority.manifest.number}"
    if coordinator is None:
        typer.echo(
            f"{done}, in {folder}. If the cluster is running, repeat this with --coordinator."
        )
        return
    try:
        missed = asyncio.run(roll_out(authority, coordinator))
    except Unreachable as error:
        raise Unreachable(f"{done}, but {error}: run this again to hand it out") from None
    typer.echo(f"{done}. The cluster has it.")
    for reason in missed.values():
        typer.echo(f"warning: {reason}; it will be sent the manifest when it reports", err=True)
