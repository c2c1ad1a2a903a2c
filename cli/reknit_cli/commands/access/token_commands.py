"""The commands for tokens."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from reknit_cli.commands.key_commands import OperatorsCoordinator
from reknit_cli.commands.registration import add_subcommands
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Json, connect_gateway, seconds_of
from reknit_cluster.errors import BadRequest


def add_to(app: typer.Typer) -> None:
    commands = {"create": create, "list": list_tokens, "revoke": revoke}
    add_subcommands(app, "Operate", "token", "Issue, list and revoke tokens.", commands)


def _prefixes(right: str) -> Any:
    return typer.Option(
        metavar="PREFIX", help=f"May {right} the names that start with this. May be repeated."
    )


def create(
    read: Annotated[list[str] | None, _prefixes("read")] = None,
    write: Annotated[list[str] | None, _prefixes("write and delete")] = None,
    admin: Annotated[list[str] | None, _prefixes("revoke the tokens for")] = None,
    ttl: Annotated[str, typer.Option(help="Its life, such as 3600, 90m, 12h or 30d.")] = "30d",
    as_json: Json = False,
) -> None:
    """Print a new token, with at most the rights and the life of your own."""
    ttl_s = seconds_of(ttl, "--ttl")
    with connect_gateway() as client:
        new = client.create_token(
            read=read or (), write=write or (), admin=admin or (), ttl_s=ttl_s
        )
    print_result(new, as_json, new["token"])
    if not as_json:
        typer.echo(f"Its id is {new['id']}, and it expires at {new['expires_at']}.", err=True)


def list_tokens(as_json: Json = False) -> None:
    """List the tokens that have not expired."""
    with connect_gateway() as client:
        tokens = client.tokens()
    if as_json:
        typer.echo(json.dumps({"tokens": tokens}))
        return
    typer.echo(f"{'ID':<24}  {'EXPIRES':<20}  RIGHTS")
    for token in tokens:
        rights = (
            f"{right} {prefix}*" for right in ("read", "write", "admin") for prefix in token[right]
        )
        end = "revoked" if token["revoked"] else token["expires_at"]
        subject = f" (as {token['subject']})" if "subject" in token else ""
        typer.echo(f"{token['id']}  {end:<20}  {', '.join(rights)}{subject}")


def revoke(
    token_id: Annotated[
        str,
        typer.Argument(
            metavar="ID",
            help="A token's id; `self` for your own token; or `-` to read a token from stdin.",
        ),
    ],
    folder: Annotated[
        Path | None,
        typer.Option("--as", metavar="FOLDER", help="As an operator, by id, and with no token."),
    ] = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Revoke a token, and every token that came from it. Whoever holds a token may revoke it."""
    if token_id == "-":
        token_id = sys.stdin.buffer.read(64 * 1024).decode("utf-8-sig", errors="replace").strip()
        if not token_id:
            raise BadRequest("there is no token on stdin")
    is_token = len(token_id) >= 100 and token_id.isascii()
    if folder and not is_token:
        from reknit_cli.governing.connection import with_cluster
        from reknit_cli.governing.operator_folder import OperatorFolder

        me = OperatorFolder(folder)
        outcome = with_cluster(me, coordinator, lambda link: link.revoke(me, token_id))._asdict()
    else:
        with connect_gateway(token=token_id if is_token else None) as client:
            outcome = client.revoke_token("self" if is_token else token_id)
    print_result(outcome, as_json, f"revoked {outcome.get('id', token_id)}")
    if outcome and not as_json:  # A gateway of release 0.1 reports no outcome.
        typer.echo("\n".join(_notes_on(outcome)), err=True)


def _notes_on(outcome: dict[str, Any]) -> Iterator[str]:
    if (count := outcome["descendants"]) is None:
        yield "No coordinator has counted the tokens that came from it. They died with it."
    else:
        tokens = "1 listed token" if count == 1 else f"{count:,} listed tokens"
        yield f"{tokens} died with it, as did any that came from it and is not listed."
    if outcome["listed"] is False:
        yield "No listed token has this id: check it, unless that token is known to be unlisted."
    for service, reason in outcome["unconfirmed"].items():
        yield f"warning: {service} has not confirmed it, and will ask the nodes ({reason})"
