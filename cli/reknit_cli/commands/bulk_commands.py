"""The commands for many secrets at once: cp, run, import, export and rewrite."""

from collections.abc import Callable, Coroutine
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

import typer

from reknit_cli.commands.registration import add_commands
from reknit_cli.display import terminal
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Direct, Json, Output, complete_name, connect_async
from reknit_cluster.errors import BadRequest

T = TypeVar("T")
P = ParamSpec("P")

Upper = Annotated[bool, typer.Option("--upper", help="Put variables' names in capitals.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Check, list the names, and write nothing.")
]


class Format(StrEnum):
    """The file formats of `import` and `export`."""

    ENV = "env"
    JSON = "json"
    YAML = "yaml"


def add_to(app: typer.Typer) -> None:
    add_commands(app, "Many secrets", cp)
    add_commands(app, "Many secrets", run, allow_interspersed_args=False)
    add_commands(app, "Many secrets", import_, export, rewrite)


def _folder_option(purpose: str) -> Any:
    return typer.Option("--prefix", metavar="FOLDER/", help=purpose, autocompletion=complete_name)


def cp(
    source: Annotated[str, typer.Argument(help="A path, or reknit:NAME.")],
    target: Annotated[str, typer.Argument(help="A path, or reknit:NAME.")],
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Copy what is in a folder into a folder.")
    ] = False,
    profile: Annotated[str | None, typer.Option(help="The scheme to store under.")] = None,
    dry_run: DryRun = False,
    direct: Direct = False,
) -> None:
    """Copy files to secrets, secrets to files, or secrets to secrets.

    For example: reknit cp -r ./certs reknit:prod/certs
    """
    from reknit_cli.transfer import copying

    terminal.clean_up_on_signals()
    pairs = _with_client(
        direct, copying.copy, source, target, profile, recursive=recursive, dry_run=dry_run
    )
    if dry_run:
        typer.echo("\n".join(f"{origin} -> {copy}" for origin, copy in pairs))
    else:
        typer.echo(f"copied {len(pairs):,} to {target}")


def run(
    context: typer.Context,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    prefixes: Annotated[list[str], _folder_option("May be repeated: a later one overrides.")],
    upper: Upper = False,
    keep_token: Annotated[
        bool,
        typer.Option("--keep-token", help="Pass on REKNIT_TOKEN, and the variables of a login."),
    ] = False,
    direct: Direct = False,
) -> None:
    """Run a program with a folder's secrets as environment variables."""
    from reknit._sdk.signin import logins
    from reknit_cli.transfer import environment

    found = _with_client(direct, environment.fetch, prefixes, upper=upper)
    withheld = () if keep_token else ("REKNIT_TOKEN", *logins.VARIABLES)
    inherited = {k: v for k, v in context.obj.items() if k not in withheld}
    environment.exec_command(command, inherited, found)


def import_(
    file: Annotated[Path | None, typer.Argument(help="An env, JSON or YAML file, or -.")] = None,
    prefix: Annotated[str | None, _folder_option("Where the secrets go.")] = None,
    file_format: Annotated[
        Format | None, typer.Option("--format", help="Default: by the file's name.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="Such as cp1252. Default: UTF-8, UTF-16 or UTF-32.")
    ] = None,
    from_vault: Annotated[
        str | None,
        typer.Option(
            metavar="ADDR", help="Copy a KV mount from Vault or OpenBao, with VAULT_TOKEN."
        ),
    ] = None,
    mount: Annotated[
        str, typer.Option(help="That mount. It is also the default --prefix.")
    ] = "secret",
    dry_run: DryRun = False,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Store each value of a file, as it is typed there, or each key of a Vault mount."""
    from reknit_cli.transfer import importing, parsing, vault_import

    if (file is None) == (from_vault is None):
        raise BadRequest("give a file, or --from-vault")
    if from_vault is not None:
        source = vault_import.SourceMount(from_vault, mount)
        outcomes = _with_client(direct, vault_import.copy, source, prefix, dry_run=dry_run)
    elif file and prefix is not None:
        is_piped = str(file) == "-"
        content, origin = (
            (terminal.standard_input().read(), "the input")
            if is_piped
            else (file.read_bytes(), str(file))
        )
        values = parsing.values_of(content, origin, prefix, file_format, encoding)
        outcomes = dict.fromkeys(values, importing.CHECKED)
        if not dry_run:
            outcomes = _with_client(direct, importing.store, values)
    else:
        raise BadRequest("give --prefix, such as app/, or '' for the top")
    secrets = [{"name": name, "outcome": outcome} for name, outcome in outcomes.items()]
    text = "\n".join(outcomes) if dry_run else importing.summary(outcomes)
    print_result({"secrets": secrets}, as_json, text)


def export(
    prefix: Annotated[str, _folder_option("The secrets to write out.")],
    file_format: Annotated[Format, typer.Option("--format")] = Format.ENV,
    output: Output = None,
    upper: Upper = False,
    direct: Direct = False,
) -> None:
    """Write a folder's secrets, in the clear, as an env, JSON or YAML file."""
    from reknit_cli.transfer import exporting

    text = _with_client(direct, exporting.export, prefix, file_format, upper=upper)
    with terminal.output_to(output) as file:
        file.write(text)


def rewrite(
    prefix: Annotated[str, typer.Argument(help="The names that start with this; '' for all.")],
    profile: Annotated[
        str | None,
        typer.Option(
            help="The scheme to store under.",
            show_default="default; with --unsigned, each one's own",
        ),
    ] = None,
    unsigned: Annotated[
        bool, typer.Option("--unsigned", help="Only those of format 1, which no writer has signed.")
    ] = False,
    destroy_old: Annotated[
        bool, typer.Option("--destroy-old", help="Then erase each one's earlier versions for good.")
    ] = False,
    direct: Direct = False,
) -> None:
    """Read secrets, and store each again as a new version. Unlike a move, this sees them."""
    from reknit_cli.transfer import rewriting

    count = _with_client(
        direct, rewriting.rewrite, prefix, profile, destroy_old=destroy_old, unsigned=unsigned
    )
    typer.echo(f"{count:,} rewritten")


def _with_client(
    direct: bool,
    work: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
    *arguments: P.args,
    **options: P.kwargs,
) -> T:
    """Connect an asynchronous client, and run `work(client, ...)` to its end."""
    import asyncio

    async def connected() -> T:
        async with connect_async(direct) as client:
            return await work(client, *arguments, **options)

    return asyncio.run(connected())
