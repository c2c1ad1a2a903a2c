"""The commands that watch and exercise a cluster: its status, its jobs and its audit trail."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reknit_cli.commands.registration import add_commands
from reknit_cli.display.erasure_display import Verify, require_confirmed
from reknit_cli.display.terminal import print_result
from reknit_cli.failures import with_hint
from reknit_cli.options import Direct, Json, complete_name, connect, connect_gateway, seconds_of
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.limits import DAY_S, TRAIL_REQUESTS

if TYPE_CHECKING:
    from reknit import Client

Wait = Annotated[bool, typer.Option(help="Follow the job to its end.")]
Prefix = Annotated[str, typer.Argument(help="Only the names that start with this.")]


def add_to(app: typer.Typer) -> None:
    add_commands(app, "Operate", status, console, drill, scrub, refresh, jobs, trail)


def status(
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep showing it, and the running jobs, until Ctrl-C.")
    ] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Ask each node if it holds shares that should be gone.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show the cluster's health, and each node's."""
    from reknit_cli.display import status_display

    if watch and verify:
        raise typer.BadParameter("--verify lists every share, so it cannot go with --watch")
    with connect_gateway(retry_s=0 if watch else None) as client:
        if watch:
            status_display.watch_status(client, as_json=as_json)
        found = client.status()
        verdict = client.verify() if verify else None
    found |= {"verification": asdict(verdict)} if verdict else {}
    print_result(found, as_json, status_display.show_status)
    if verdict:
        claim = "no share is left that should have been erased"
        require_confirmed(verdict, claim, "the nodes do not confirm that old shares are erased")


def console() -> None:
    """Print a link that signs in to the web console, with your token's rights, for 12 hours."""
    from reknit_cli.display.console_link import console_link

    with connect_gateway() as client:
        typer.echo(console_link(client))


def drill(
    nodes: Annotated[
        list[str] | None, typer.Argument(help="The nodes to strike, such as node-2.")
    ] = None,
    fault: Annotated[
        str | None,
        typer.Option(
            metavar="kill|wipe|corrupt",
            help="End it; also take its shares; or rot some.",
            show_default="wipe, or any in a soak",
        ),
    ] = None,
    soak: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="SECONDS",
            help="Strike one node after another at random, under a load whose answers are checked.",
        ),
    ] = None,
    wait: Wait = True,
    as_json: Json = False,
) -> None:
    """Kill, wipe or corrupt nodes, and check that the cluster heals."""
    if soak and not wait:
        raise typer.BadParameter("a soak runs in this command, so it cannot have --no-wait")
    if soak:
        _soak(soak, nodes or (), fault, as_json)
    elif nodes:
        with connect_gateway() as client:
            finish_job(client, client.start_drill(nodes, fault or "wipe"), wait, as_json)
    else:
        raise typer.BadParameter("name the nodes to strike, such as node-2, or give --soak")


def _soak(seconds: int, nodes: Sequence[str], fault: str | None, as_json: bool) -> None:
    from reknit_cli.display import job_display
    from reknit_cli.local import soak

    faults = [fault] if fault else soak.FAULTS
    verdict = soak.soak(seconds, nodes, faults, partial(typer.echo, err=as_json))
    print_result(verdict, as_json, job_display.show_soak)
    if verdict["violations"]:
        raise ReknitError(f"the soak failed: {verdict['violations'][0]}")


def scrub(prefix: Prefix = "", wait: Wait = True, as_json: Json = False) -> None:
    """Read and check every share, and have the bad ones repaired."""
    with connect_gateway() as client:
        finish_job(client, client.start_scrub(prefix), wait, as_json)


def refresh(
    prefix: Prefix = "", wait: Wait = True, verify: Verify = True, as_json: Json = False
) -> None:
    """Re-randomise every share, so that old disks and backups become useless."""
    with connect_gateway() as client:
        before = client.survey(prefix) if wait and verify else None
        finish_job(client, client.start_refresh(prefix), wait, as_json)
        if before:
            require_confirmed(
                client.confirm_erased(before),
                "the shares from before the refresh are erased",
                "the coordinator reports a refresh, but the nodes do not confirm it",
                excuse_old=True,
            )


def jobs(
    job_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="Show one in full.")] = None,
    as_json: Json = False,
) -> None:
    """List the latest jobs."""
    from reknit_cli.display import job_display

    with connect_gateway() as client:
        found = client.job(job_id) if job_id else {"jobs": client.jobs()}
    print_result(found, as_json, job_display.show_job if job_id else job_display.show_jobs)


def finish_job(
    client: "Client", job: dict[str, Any], wait: bool = True, as_json: bool = False
) -> dict[str, Any]:
    """Follow a job that has just been started, print its report, and raise if the job failed."""
    from reknit_cli.display import job_display

    if wait:
        job = client.wait_for_job(job["id"]) if as_json else job_display.follow_job(client, job)
    print_result(job, as_json, job_display.show_job)
    if job["state"] == "failed":
        raise ReknitError(f"the {job['kind']} failed: {job['error']}")
    return job


def trail(
    name: Annotated[
        str,
        typer.Argument(
            help="A secret's name, or a folder if it ends in a slash. Default: everything.",
            autocompletion=complete_name,
        ),
    ] = "",
    subject: Annotated[str, typer.Option(help="Only what this subject did.")] = "",
    since: Annotated[
        str, typer.Option(help="How long ago, such as 90m or 7d; or a time, such as 2026-12-01.")
    ] = "7d",
    until: Annotated[str, typer.Option(help="The same, for the end. Default: now.")] = "",
    limit: Annotated[
        int, typer.Option(help="Take this many of the newest requests from each node.")
    ] = TRAIL_REQUESTS,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Show who read or changed a secret, from the nodes' own audit logs. For admins."""
    from reknit_cli.display import trail_display

    start, end = _moment(since, "--since"), _moment(until, "--until") if until else None
    with connect(direct) as client:
        found = client.trail(name, subject=subject, since=start, until=end, limit=limit)
    print_result(found, as_json, trail_display.show_entries)
    trail_display.warn_of_gaps(found)
    if found["complete_since"] is None:
        error = Unavailable("too few nodes have logs of that time, so a read may be missing")
        raise with_hint(error, "start the nodes that are down, or look in the logs you shipped")


def _moment(text: str, option: str) -> datetime | timedelta:
    """Parse a duration, or a time in ISO 8601, which is in UTC unless it has a zone."""
    try:
        if "-" not in text:
            return timedelta(seconds=min(seconds_of(text, option), 100 * 365 * DAY_S))
        moment = datetime.fromisoformat(text)
    except (ValueError, BadRequest):
        raise BadRequest(
            f"{option} takes a span such as 7d, or a time such as 2026-12-01"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
