"""The commands for one secret at a time."""

import json
import os
import stat
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from reknit_cli.commands.registration import add_commands
from reknit_cli.display import terminal
from reknit_cli.display.erasure_display import Verify, require_confirmed
from reknit_cli.display.terminal import print_result
from reknit_cli.failures import with_hint
from reknit_cli.options import (
    Direct,
    Json,
    Name,
    Output,
    complete_name,
    connect,
    seconds_of,
)
from reknit_cluster.errors import BadRequest, Forbidden

Version = Annotated[int | None, typer.Option(min=1, help="Default: the latest.")]
IfVersion = Annotated[
    int | None, typer.Option(min=0, help="Only if this is the current version; 0 for none.")
]


def add_to(app: typer.Typer) -> None:
    # `put` checks its own arguments: the parser's errors would quote a stray one, maybe a password.
    lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
    add_commands(app, "Secrets", put, help_option_names=["--help"], **lenient)
    add_commands(app, "Secrets", get, ls, rm, history, undelete, metadata)


def put(
    context: typer.Context,
    name: Name,
    value: Annotated[
        str | None,
        typer.Argument(
            help="Other users and your shell's history can see this. "
            "Default: standard input, or a hidden prompt."
        ),
    ] = None,
    file: Annotated[Path | None, typer.Option(help="Store this file.")] = None,
    profile: Annotated[str | None, typer.Option(help="The scheme to store it under.")] = None,
    if_version: IfVersion = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Store a new version of a secret, exactly as given."""
    from reknit_cluster.model.names import normalise_name

    literal = sys.argv[sys.argv.index("--") + 1 :] if "--" in sys.argv else []
    options = [word for word in (name, value) if word and word[0] == "-" and word != "-"]
    if context.args or not set(options) <= set(literal):
        raise BadRequest(
            "put got an unknown option or more than one value: quote the value, "
            "put -- before one that starts with a dash, or pass it on stdin"
        )
    if value is not None and file:
        raise BadRequest("give a value or --file, not both")
    name = normalise_name(name)
    with connect(direct) as client, ExitStack() as stack:
        content: bytes | BinaryIO
        if file and str(file) != "-":
            content = stack.enter_context(file.open("rb"))
        elif value is not None and value != "-":
            content = os.fsencode(value)
        elif (content := terminal.standard_input()).isatty():
            content = terminal.prompt_hidden("Value: ")
        elif "=" in name and not content.peek(1):
            error = BadRequest("there is no value, and the name has '=': names are not secret")
            raise with_hint(error, "reknit put NAME VALUE")
        size = None if isinstance(content, bytes) else os.fstat(content.fileno()).st_size or None
        bar = stack.enter_context(terminal.progress(name, size))
        stored = client.put(name, content, profile=profile, if_version=if_version, on_progress=bar)
    print_result(stored._asdict(), as_json, f"{stored.name} version {stored.version}")


def get(
    name: Name,
    version: Version = None,
    output: Output = None,
    direct: Direct = False,
) -> None:
    """Write a secret's exact bytes to stdout or a file."""
    with connect(direct) as client, terminal.output_to(output) as file:
        # No progress bar when piping: the next program may be writing to the same terminal.
        with terminal.progress(name, wanted=stat.S_ISREG(os.fstat(file.fileno()).st_mode)) as bar:
            client.download(name, file, version=version, on_progress=bar)
        if file.isatty():
            file.write(b"\n")


def ls(
    prefix: Annotated[
        str,
        typer.Argument(help="List only names that start with this.", autocompletion=complete_name),
    ] = "",
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """List secrets by name."""
    with connect(direct) as client:
        secrets = list(client.secrets(prefix))
    rows = [("VERSION", "NAME"), *((secret.version, secret.name) for secret in secrets)]
    if secrets or as_json:
        text = "\n".join(f"{version:>7}  {name}" for version, name in rows)
        print_result({"secrets": [secret._asdict() for secret in secrets]}, as_json, text)


def rm(
    name: Name,
    version: Annotated[int | None, typer.Option(min=1, help="Just this version.")] = None,
    destroy: Annotated[
        bool, typer.Option("--destroy", help="Erase the shares for good: of all, or of --version.")
    ] = False,
    if_version: IfVersion = None,
    verify: Verify = True,
    direct: Direct = False,
) -> None:
    """Hide a secret's latest version, or destroy the secret."""
    with connect(direct) as client:
        before = client.survey(name=name) if destroy and verify else None
        client.delete(name, version=version, destroy=destroy, if_version=if_version)
        if before:
            require_confirmed(
                client.confirm_erased(before, version=version),
                "the shares are erased",
                f"the coordinator reports {name} as destroyed, but the nodes do not confirm it",
                excuse_old=True,
            )
    what = f"version {version} of " if version else "every version of " * destroy
    typer.echo(f"{'destroyed' if destroy else 'deleted'} {what}{name}")


def history(name: Name, direct: Direct = False, as_json: Json = False) -> None:
    """List a secret's versions, and what became of each."""
    with connect(direct) as client:
        versions = [vars(version) for version in client.history(name)]
    if as_json:
        typer.echo(json.dumps({"versions": versions}, default=_time_text))
        return
    typer.echo(f"VERSION  {'STATE':<9}  {'CREATED':<20}  DELETED OR EXPIRES")
    for entry in versions:
        end = _time_text(entry["deleted_at"] or entry["expires_at"])
        line = (
            f"{entry['version']:>7}  {entry['state']:<9}  {_time_text(entry['created_at'])}  {end}"
        )
        typer.echo(line.rstrip())


def undelete(name: Name, version: Version = None, direct: Direct = False) -> None:
    """Bring back a version that was deleted or has expired."""
    with connect(direct) as client:
        secret = client.undelete(name, version=version)
    typer.echo(f"undeleted version {secret.version} of {secret.name}")


def metadata(
    name: Name,
    max_versions: Annotated[
        int | None, typer.Option(min=0, help="Each put destroys all but this many; 0 to unset.")
    ] = None,
    delete_after: Annotated[
        str | None, typer.Option(help="Hide new versions after this, such as 12h; 0 to unset.")
    ] = None,
    cas_required: Annotated[
        bool | None,
        typer.Option("--cas-required/--no-cas-required", help="A put must have --if-version."),
    ] = None,
    add: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=TEXT", help="Custom metadata, which is not secret."),
    ] = None,
    unset: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="Remove such a key.")
    ] = None,
    direct: Direct = False,
    as_json: Json = False,
) -> None:
    """Show a secret's retention and custom metadata, or change them."""
    if not all("=" in pair for pair in add or ()):
        raise BadRequest("--set takes KEY=TEXT")
    custom = dict.fromkeys(unset or ()) | dict(pair.split("=", 1) for pair in add or ())
    changes: dict[str, Any] = {
        "max_versions": max_versions,
        "cas_required": cas_required,
        "delete_after_s": None
        if delete_after is None
        else seconds_of(delete_after, "--delete-after"),
        "custom": custom or None,
    }
    with connect(direct) as client:
        if any(change is not None for change in changes.values()):
            with suppress(Forbidden):  # Fail on an unknown name, which `configure` would create.
                client.metadata(name)
            client.configure(name, **changes)
            typer.echo(f"changed the metadata of {name}", err=as_json)
            if not as_json:
                return
        found = vars(client.metadata(name))
    lines = (f"{key:<14}  {json.dumps(value, ensure_ascii=False)}" for key, value in found.items())
    print_result(found, as_json, "\n".join(lines))


def _time_text(moment: Any) -> str:
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ") if moment else ""
