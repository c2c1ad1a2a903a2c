"""The commands for secrets: put, get, ls and rm."""

import getpass
import json
import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from reknit_cluster.errors import BadRequest
from reknit_cluster.files import replacing

Name = Annotated[str, typer.Argument(help="The secret's name, such as prod/db/password.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def add_to(app: typer.Typer) -> None:
    # The parser's own errors would quote what it could not place, which may be a password.
    lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
    app.command(rich_help_panel="Secrets", context_settings=lenient)(put)
    for command in (get, ls, rm):
        app.command(rich_help_panel="Secrets")(command)


def put(
    context: typer.Context,
    name: Name,
    value: Annotated[
        str | None,
        typer.Argument(help="Other users and your shell's history can see this. Default: stdin."),
    ] = None,
    file: Annotated[Path | None, typer.Option(help="Store this file.")] = None,
    profile: Annotated[str | None, typer.Option(help="The scheme to store it under.")] = None,
    if_version: Annotated[
        int | None, typer.Option(min=0, help="Only if this is the current version; 0 for none.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Store a new version of a secret, exactly as given."""
    from reknit import Client

    literal = sys.argv[sys.argv.index("--") + 1 :] if "--" in sys.argv else []
    options = [word for word in (name, value) if word and word[0] == "-" and word != "-"]
    if context.args or not set(options) <= set(literal):
        raise BadRequest(
            "put got an unknown option or more than one value: quote the value, "
            "put -- before one that starts with a dash, or pass it on stdin"
        )
    if value is not None and file:
        raise BadRequest("give a value or --file, not both")
    with Client() as client, ExitStack() as files:
        content: bytes | BinaryIO
        if file:
            content = files.enter_context(file.open("rb"))
        elif value is not None and value != "-":
            content = os.fsencode(value)
        else:
            content = (
                getpass.getpass("Value: ").encode() if sys.stdin.isatty() else sys.stdin.buffer
            )
        stored = client.put(name, content, profile=profile, if_version=if_version)
    typer.echo(
        json.dumps(stored._asdict()) if as_json else f"{stored.name} version {stored.version}"
    )


def get(
    name: Name,
    version: Annotated[int | None, typer.Option(min=1, help="Default: the latest.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write a file that only you can read.")
    ] = None,
) -> None:
    """Write a secret's exact bytes to stdout or a file."""
    from reknit import Client

    for number in (signal.SIGTERM, signal.SIGHUP):  # Leave no half-written plaintext behind.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    with Client() as client:
        pieces = client.stream(name, version=version)
        if output is None:
            # Not sys.stdout: if unbuffered, it would drop the rest of a short write.
            with os.fdopen(sys.stdout.fileno(), "wb", closefd=False) as file:
                file.writelines(pieces)
            if sys.stdout.isatty():
                typer.echo()
        elif output.exists() and not output.is_file():  # A pipe or a device cannot be replaced.
            with output.open("wb") as file:
                file.writelines(pieces)
        else:
            with replacing(output.resolve()) as file:
                file.writelines(pieces)


def ls(
    prefix: Annotated[str, typer.Argument(help="List only names that start with this.")] = "",
    as_json: Json = False,
) -> None:
    """List secrets by name."""
    from reknit import Client

    with Client() as client:
        secrets = list(client.secrets(prefix))
    if as_json:
        typer.echo(json.dumps({"secrets": [secret._asdict() for secret in secrets]}))
    elif secrets:
        rows = [("VERSION", "NAME"), *((secret.version, secret.name) for secret in secrets)]
        typer.echo("\n".join(f"{version:>7}  {name}" for version, name in rows))


def rm(
    name: Name,
    destroy: Annotated[
        bool, typer.Option("--destroy", help="Erase the shares of every version, for good.")
    ] = False,
) -> None:
    """Hide a secret's latest version, or destroy the secret."""
    from reknit import Client

    with Client() as client:
        client.delete(name, destroy=destroy)
    typer.echo(f"destroyed every version of {name}" if destroy else f"deleted {name}")
