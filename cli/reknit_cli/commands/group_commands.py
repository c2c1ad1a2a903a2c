"""The commands that grow a cluster, shrink it, and move versions within it."""

import json
from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.commands.admin_commands import Coordinator, Offline, hand_out, open_folder
from reknit_cli.commands.cluster_commands import Wait, run_job
from reknit_cli.commands.local_commands import Folder, Profiles
from reknit_cli.options import Json
from reknit_cluster.errors import SetupError, Unavailable

Group = Annotated[str, typer.Argument(help="A group, such as group-1.")]
ToProfile = Annotated[
    str, typer.Option(help="The profile to move to.", show_default="each version's own")
]


def add_to(app: typer.Typer) -> None:
    group = typer.Typer(help="List, add and drain groups of nodes.", no_args_is_help=True)
    group.command("list")(list_groups)
    group.command("add")(add_group)
    group.command()(drain)
    app.add_typer(group, name="group", rich_help_panel="Operate")
    app.command(rich_help_panel="Operate")(move)


def list_groups(as_json: Json = False) -> None:
    """List the running cluster's groups."""
    from reknit import Client
    from reknit_cli.display import status_display

    with Client() as client:
        status = client.status()
    if as_json:
        typer.echo(json.dumps({"groups": status["groups"]}))
    else:
        status_display.show_groups(status)


def add_group(
    nodes: Annotated[
        int | None,
        typer.Option(min=2, max=255, help="Its nodes.", show_default="as many as the last group"),
    ] = None,
    profiles: Profiles = None,
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
    offline: Offline = False,
) -> None:
    """Add a group of nodes to a cluster, running or not. New versions go where there is room."""
    from reknit_cli.local.profiles import parse_profiles, warn_of_weak_profiles

    cluster, coordinator = open_folder(folder, coordinator, offline=offline)
    authority, name = cluster.add_group(nodes, parse_profiles(profiles or ()))
    warn_of_weak_profiles(authority.manifest)
    added = [node.name for node in authority.manifest.groups[name]]
    done = f"{name} has {added[0]} to {added[-1]}, whose credentials are in {folder}"
    hand_out(authority, coordinator, done, skip=added)
    typer.echo("`reknit up` starts them by itself. On real hosts, start them now.")


def drain(
    group: Group,
    to: Annotated[
        str | None, typer.Option(help="The group to move to.", show_default="the only other")
    ] = None,
    profile: ToProfile = "",
    folder: Folder = Path(".reknit"),
    coordinator: Coordinator = None,
) -> None:
    """Move every version out of a group, and retire its nodes. Safe to repeat."""
    cluster, coordinator = open_folder(folder, coordinator)
    if not coordinator:
        raise SetupError("a drain needs the cluster to be running: give --coordinator")
    with cluster.admin_client() as client:
        client.status()  # Before anything is signed: it must be this cluster's gateway.
        authority, destination = cluster.begin_draining(group, to, profile)
        hand_out(authority, coordinator, f"{group} takes no new versions")
        if destination:
            job = run_job(
                lambda _: client.start_move(group, destination, profile=profile),
                True,
                False,
                client,
            )
            if not job["report"]["drained"]:
                raise Unavailable(f"the scheduler did not know that {group} is draining: try again")
            hand_out(cluster.retire_group(group), coordinator, f"{group} is retired")
    typer.echo(f"The nodes of {group} hold no share, and can be switched off.")


def move(
    source: Group,
    destination: Annotated[str, typer.Argument(help="Another group, or the same with --profile.")],
    profile: ToProfile = "",
    prefix: Annotated[str, typer.Option(help="Only the names that start with this.")] = "",
    wait: Wait = True,
    as_json: Json = False,
) -> None:
    """Move versions to another group or profile, with no secret put together."""
    run_job(
        lambda client: client.start_move(source, destination, profile=profile, prefix=prefix),
        wait,
        as_json,
    )
