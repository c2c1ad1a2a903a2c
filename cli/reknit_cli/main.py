"""Builds the tree of commands, and runs the one that the command line names."""

import os
import sys
from typing import Annotated

import typer

from reknit_cli import failures, options
from reknit_cli.commands import (
    admin_commands,
    bulk_commands,
    cluster_commands,
    code_commands,
    decision_commands,
    disaster_commands,
    group_commands,
    key_commands,
    local_commands,
    propose_commands,
    secret_commands,
    service_commands,
)
from reknit_cli.commands.access import (
    auth_commands,
    login_commands,
    policy_commands,
    role_commands,
    token_commands,
)
from reknit_cli.commands.registration import Group


def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
    direct: Annotated[bool, typer.Option("--direct", help=options.DIRECT_HELP)] = False,
) -> None:
    """A secret store that rebuilds a lost node without putting any secret back together."""
    if version:
        from importlib import metadata

        typer.echo(f"reknit {metadata.version('reknit')}")
        raise typer.Exit
    if direct:
        os.environ[options.DIRECT] = "1"
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def create_app() -> typer.Typer:
    # Pretty exceptions are off: Rich's tracebacks could print local variables, and so secrets.
    app = typer.Typer(
        cls=Group,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback(invoke_without_command=True)(_root)
    for commands in (
        local_commands,
        secret_commands,
        bulk_commands,
        cluster_commands,
        login_commands,
        token_commands,
        policy_commands,
        auth_commands,
        role_commands,
        group_commands,
        admin_commands,
        key_commands,
        propose_commands,
        decision_commands,
        disaster_commands,
        code_commands,
        service_commands,
    ):
        commands.add_to(app)
    return app


def run() -> None:
    as_started = dict(os.environ)
    # Otherwise numpy starts an idle thread for each core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tree = typer.main.get_command(create_app())
    try:
        status = tree.main(prog_name="reknit", standalone_mode=False, obj=as_started)
    except Exception as error:
        failures.exit_with_error(error, _command_named(tree))
    sys.exit(status or 0)


def _command_named(group: object) -> str:
    """Return the words of the command line that name a command, such as `reknit token list`."""
    words = ["reknit"]
    for word in (word for word in sys.argv[1:] if not word.startswith("-")):
        if (group := getattr(group, "commands", {}).get(word)) is None:
            break
        words.append(word)
    return " ".join(words)
