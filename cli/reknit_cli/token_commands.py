"""The commands for tokens."""

import json
from typing import Annotated, Any

import typer

from reknit_cli.options import Json, seconds_of


def add_to(app: typer.Typer) -> None:
    group = typer.Typer(help="Issue, list and revoke tokens.", no_args_is_help=True)
    group.command("create")(create)
    group.command("list")(list_tokens)
    group.command("revoke")(revoke)
    app.add_typer(group, name="token", rich_help_panel="Operate")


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
    from reknit import Client

    ttl_s = seconds_of(ttl, "--ttl")
    with Client() as client:
        new = client.create_token(
            read=read or (), write=write or (), admin=admin or (), ttl_s=ttl_s
        )
    typer.echo(json.dumps(new) if as_json else new["token"])
    if not as_json:
        typer.echo(f"Its id is {new['id']}, and it expires at {new['expires_at']}.", err=True)


def list_tokens(as_json: Json = False) -> None:
    """List the tokens that have not expired."""
    from reknit import Client

    with Client() as client:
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
        typer.echo(f"{token['id']}  {end:<20}  {', '.join(rights)}")


def revoke(token_id: Annotated[str, typer.Argument(metavar="ID")]) -> None:
    """Revoke a token, and every token that came from it."""
    from reknit import Client

    with Client() as client:
        client.revoke_token(token_id)
    typer.echo(f"revoked {token_id}")
