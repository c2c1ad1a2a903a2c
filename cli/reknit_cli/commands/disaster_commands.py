"""The commands to use when the catalog is lost, or the whole cluster."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from reknit_cli.commands.cluster_commands import Wait, finish_job
from reknit_cli.commands.registration import add_commands, add_subcommands
from reknit_cli.failures import warn
from reknit_cli.options import Json, catalog_option, connect_gateway
from reknit_cluster.errors import ReknitError
from reknit_cluster.limits import NAMED_MAX

_PANEL = "After a disaster"


def add_to(app: typer.Typer) -> None:
    purpose = "Rebuild the catalog, or move it to PostgreSQL."
    add_subcommands(app, _PANEL, "catalog", purpose, {"rebuild": rebuild, "migrate": migrate})
    add_commands(app, _PANEL, recover)


def rebuild(wait: Wait = True, as_json: Json = False) -> None:
    """Bring everything that the nodes know into the running coordinator's catalog.

    A coordinator does this by itself when its catalog is missing, damaged or old.
    """
    with connect_gateway() as client:
        finish_job(client, client.start_rebuild(), wait, as_json)


def migrate(
    catalog: Annotated[str, catalog_option("An empty PostgreSQL database.")],
    data: Annotated[
        Path, typer.Option(help="The data folder of a coordinator that is stopped.")
    ] = Path(".reknit/coordinator/data"),
) -> None:
    """Move an embedded catalog into PostgreSQL, with its jobs and its list of tokens."""
    from reknit_coordinator.storage import transfer

    count = transfer.migrate(data, catalog)
    typer.echo(f"{count:,} records were copied. Now start each coordinator with that --catalog.")
    typer.echo(f"The old catalog is in {data / transfer.MIGRATED}, and can be removed.")


def recover(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DATA_FOLDER...", help="At least `need` nodes' data folders."),
    ],
    out: Annotated[Path, typer.Option(help="A new or empty folder, for the secrets in the clear.")],
    as_json: Json = False,
) -> None:
    """Give back the latest version of every secret, with no service running."""
    from dataclasses import asdict

    from reknit_cli.transfer import recovery

    items = recovery.recover(folders, out, warn)
    written = [item for item in items if item.file]
    states = Counter(item.state for item in items)
    if as_json:
        typer.echo(json.dumps({"secrets": [asdict(item) for item in items]}))
    else:
        typer.echo(f"Secrets written to {out}: {len(written):,}. {recovery.INDEX} lists them.")
        if count := sum(str(item.file).startswith(recovery.OTHERS) for item in written):
            typer.echo(f"In {recovery.OTHERS}, as their names cannot be paths: {count:,}.")
        if states[recovery.DELETED]:
            typer.echo(f"Left out, as they were deleted: {states[recovery.DELETED]:,}.")
    for item in [item for item in items if item.state == recovery.UNCONFIRMED][:NAMED_MAX]:
        where = f"it is in {item.file}" if item.file else item.error
        warn(f"a put of {item.name!r} has no commit record, and may be its latest: {where}")
    for item in [item for item in items if item.state == recovery.FAILED][:NAMED_MAX]:
        warn(f"{item.name!r} version {item.version} is not recovered: {item.error}")
    if states[recovery.FAILED] or (states[recovery.UNCONFIRMED] and not written):
        count = states[recovery.FAILED] or states[recovery.UNCONFIRMED]
        raise _Incomplete(f"{count:,} of the secrets could not be recovered")


class _Incomplete(ReknitError):
    """`reknit recover` ran to its end, but some secrets had too few good shares."""

    hint = "add another node's data folder, and use a new --out"
