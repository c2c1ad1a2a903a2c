"""The commands that watch and exercise a cluster: status, drill and jobs."""

import json
from typing import Annotated

import typer

from reknit_cli.secret_commands import Json
from reknit_cluster.errors import ReknitError


def add_to(app: typer.Typer) -> None:
    for command in (status, drill, jobs):
        app.command(rich_help_panel="Operate")(command)


def status(as_json: Json = False) -> None:
    """Show the cluster's health, and each node's."""
    from reknit import Client
    from reknit_cli import display

    with Client() as client:
        found = client.status()
    if as_json:
        typer.echo(json.dumps(found))
    else:
        display.show_status(found)


def drill(
    nodes: Annotated[list[str], typer.Argument(help="The nodes to strike, such as node-2.")],
    fault: Annotated[
        str,
        typer.Option(metavar="kill|wipe", help="End the process; a wipe also takes its shares."),
    ] = "wipe",
    wait: Annotated[bool, typer.Option(help="Follow the drill to its end.")] = True,
    as_json: Json = False,
) -> None:
    """Kill or wipe nodes, and check that the cluster heals."""
    from reknit import Client
    from reknit_cli import display

    with Client() as client:
        job = client.start_drill(nodes, fault)
        if wait:
            job = client.wait_for_job(job["id"]) if as_json else display.follow_job(client, job)
    if as_json:
        typer.echo(json.dumps(job))
    else:
        display.show_job(job)
    if job["state"] == "failed":
        raise ReknitError(f"the drill failed: {job['error']}")


def jobs(
    job_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="Show one in full.")] = None,
    as_json: Json = False,
) -> None:
    """List the latest repairs and drills."""
    from reknit import Client
    from reknit_cli import display

    with Client() as client:
        found = client.job(job_id) if job_id else {"jobs": client.jobs()}
    if as_json:
        typer.echo(json.dumps(found))
    elif job_id:
        display.show_job(found)
    else:
        display.show_jobs(found["jobs"])
