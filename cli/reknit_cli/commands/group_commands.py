"""The commands that grow a cluster, shrink it, and move versions within it."""

from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.commands.admin_commands import Coordinator, Offline, distribute, open_folder
from reknit_cli.commands.cluster_commands import Wait, finish_job
from reknit_cli.commands.local_commands import Folder, Profiles
from reknit_cli.commands.registration import add_commands, add_subcommands
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Json, connect_gateway
from reknit_cluster.errors import SetupError, Unavailable

Group = Annotated[str, typer.Argument(help="A group, such as group-1.")]
ToProfile = Annotated[
    str, typer.Option(help="The profile to move to.", show_default="each version's own")
]


def add_to(app: typer.Typer) -> None:
    commands = {"list": list_groups, "add": add_group, "drain": drain}
    add_subcommands(app, "Operate", "group", "List, add and drain groups of nodes.", commands)
    add_commands(app, "Operate", move)


def list_groups(as_json: Json = False) -> None:
    """List the running cluster's groups."""
    from reknit_cli.display import status_display

    with connect_gateway() as client:
        status = client.status()
    print_result(
        {"groups": status["groups"]}, as_json, lambda _: status_display.show_groups(status)
    )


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

    cluster = open_folder(folder, coordinator, offline=offline)
    authority, name = cluster.add_group(nodes, parse_profiles(profiles or ()))
    warn_of_weak_profiles(authority.manifest)
    added = [node.name for node in authority.manifest.groups[name]]
    done = f"{name} has {added[0]} to {added[-1]}, whose credentials are in {folder}"
    distribute(authority, cluster.coordinator, done, skip=added)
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
    cluster = open_folder(folder, coordinator)
    if not cluster.coordinator:
        raise SetupError("a drain needs the cluster to be running: give --coordinator")
    with cluster.admin_client() as client:
        client.status()  # Fails, before anything is signed, if the gateway is another cluster's.
        authority, destination = cluster.begin_draining(group, to, profile)
        distribute(authority, cluster.coordinator, f"{group} takes no new versions")
        if destination:
            job = finish_job(client, client.start_move(group, destination, profile=profile))
            if not job["report"]["drained"]:
                raise Unavailable(f"the scheduler did not know that {group} is draining: try again")
            distribute(cluster.retire_group(group), cluster.coordinator, f"{group} is retired")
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
    with connect_gateway() as client:
        job = client.start_move(source, destination, profile=profile, prefix=prefix)
        finish_job(client, job, wait, as_json)
