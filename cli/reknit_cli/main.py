"""The command's tree, and how its errors are shown."""

import os
import sys
from typing import Annotated

import typer

from reknit_cli import (
    admin_commands,
    cluster_commands,
    code_commands,
    disaster_commands,
    local_commands,
    secret_commands,
    service_commands,
    token_commands,
)
from reknit_cluster.errors import ReknitError


def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """A secret store that rebuilds a lost node without putting any secret back together."""
    if version:
        from importlib import metadata

        typer.echo(f"reknit {metadata.version('reknit')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No floating-point algebra is done.
    # Rich's tracebacks could print local variables, and so secrets.
    app = typer.Typer(pretty_exceptions_enable=False, add_completion=False)
    app.callback(invoke_without_command=True)(_root)
    for commands in (
        local_commands,
        secret_commands,
        cluster_commands,
        token_commands,
        admin_commands,
        disaster_commands,
        code_commands,
        service_commands,
    ):
        commands.add_to(app)
    try:
        app(prog_name="reknit")
    except ReknitError as error:
        sys.exit(f"error: {error}" + (f"\nhint: {error.hint}" if error.hint else ""))
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {where}{error.strerror or error}")
