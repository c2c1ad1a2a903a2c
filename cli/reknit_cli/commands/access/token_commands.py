"""The commands for tokens."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from reknit_cli.commands.key_commands import OperatorsCoordinator
from reknit_cli.commands.registration import ACCESS_PANEL, add_subcommands
from reknit_cli.display import token_display
from reknit_cli.display.terminal import print_result
from reknit_cli.failures import note, one_line, warn, with_hint
from reknit_cli.options import Direct, Json, Yes, connect, seconds_of
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import TOKENS_LISTED


def add_to(app: typer.Typer) -> None:
    commands = {"create": create, "list": list_tokens, "renew": renew, "revoke": revoke}
    add_subcommands(app, ACCESS_PANEL, "token", "Issue, list, renew and revoke tokens.", commands)


def _prefixes(right: str) -> Any:
    return typer.Option(
        metavar="PREFIX", help=f"May {right} the names that start with this. May be repeated."
    )


def create(
    read: Annotated[list[str] | None, _prefixes("read")] = None,
    write: Annotated[list[str] | None, _prefixes("write and delete")] = None,
    admin: Annotated[list[str] | None, _prefixes("revoke the tokens for")] = None,
    grant: Annotated[list[str] | None, _prefixes("write policies and roles for")] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="May do only what a policy allows. May be repeated."),
    ] = None,
    name: Annotated[str, typer.Option(help="What `token list` calls it.")] = "",
    ttl: Annotated[str, typer.Option(help="Its life, such as 3600, 90m, 12h or 30d.")] = "30d",
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """Print a new token, with at most the rights and the life of your own."""
    ttl_s = seconds_of(ttl, "--ttl")
    with connect(direct) as client:
        new = client.create_token(
            read=read or (),
            write=write or (),
            admin=admin or (),
            grant=grant or (),
            policies=policy or (),
            name=name,
            ttl_s=ttl_s,
        )
    print_result(new, as_json, new["token"])
    if not as_json:
        typer.echo(f"Its id is {new['id']}, and it expires at {new['expires_at']}.", err=True)
        for warning in new.get("warnings", ()):
            warn(warning)


def list_tokens(
    subject: Annotated[str, typer.Option(help="List only the tokens of this subject.")] = "",
    limit: Annotated[
        int | None,
        typer.Option(min=1, max=TOKENS_LISTED, help="List one page, in the order of the ids."),
    ] = None,
    after: Annotated[str, typer.Option(metavar="ID", help="List the page after this id.")] = "",
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """List the tokens that have not expired, oldest first: who, what, and from whom."""
    with connect(direct) as client:
        if limit or after:
            found = client.token_page(limit=limit or TOKENS_LISTED, after=after, subject=subject)
        else:
            found = {"tokens": client.tokens(subject=subject)}
    print_result(found, as_json, "\n".join(token_display.lines(found["tokens"])))
    if found.get("next") and not as_json:
        note(f"For the next page, add --after {found['next']}")


def renew(
    token_id: Annotated[
        str, typer.Argument(metavar="ID", help="A token's id, or `self` for your own token.")
    ] = "self",
    increment: Annotated[
        str, typer.Option(help="The time to ask for, such as 2h. 0 takes its first lease.")
    ] = "0",
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """Renew the lease of a login's token, as far as its role allows."""
    from reknit_cluster.model.clocks import span_text

    increment_s = seconds_of(increment, "--increment")
    with connect(direct) as client:
        renewed = client.renew_token(token_id, increment_s=increment_s)
    print_result(renewed, as_json, f"renewed {renewed['id']}: {span_text(renewed['ttl_s'])} left")
    for warning in () if as_json else renewed["warnings"]:
        warn(warning)


def revoke(
    token_id: Annotated[
        str,
        typer.Argument(
            metavar="ID",
            help="A token's id; `self` for your own token; or `-` to read a token from stdin.",
        ),
    ] = "",
    subject: Annotated[
        str, typer.Option(help="End all logins of a subject, such as oidc/alice@example.com.")
    ] = "",
    yes: Yes = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the tokens that would die, and revoke none.")
    ] = False,
    folder: Annotated[
        Path | None,
        typer.Option("--as", metavar="FOLDER", help="As an operator, by id, and with no token."),
    ] = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """Revoke a token, and every token that came from it. Whoever holds a token may revoke it."""
    from reknit_cli.signin import revoking

    if bool(token_id) == bool(subject):
        raise BadRequest("give either a token's ID or --subject")
    if folder and (subject or dry_run):
        error = BadRequest("--subject and --dry-run list tokens, which an operator's key cannot")
        raise with_hint(error, "leave out --as, and use an admin's token")
    if subject:
        _revoke_subject(subject, yes=yes, dry_run=dry_run, as_json=as_json, direct=direct)
        return
    token_id = _token_on_stdin() if token_id == "-" else token_id
    token = token_id if len(token_id) >= 100 and token_id.isascii() else None
    if folder and not token:
        from reknit_cli.governing.connection import with_cluster
        from reknit_cli.governing.operator_folder import OperatorFolder

        me = OperatorFolder(folder)
        outcome = with_cluster(me, coordinator, lambda link: link.revoke(me, token_id))._asdict()
    else:
        token_id = "self" if token else token_id
        with connect(direct, token=token) as client:
            find = partial(revoking.descendants, client, token_id)
            if dry_run:
                _show_dry_run(find(), as_json, "would die with it")
                return
            revoking.announce(find, "These tokens will die with it:", yes=yes, quiet=as_json)
            outcome = client.revoke_token(token_id)
    print_result(outcome, as_json, f"revoked {outcome.get('id', token_id)}")
    if outcome and not as_json:  # A gateway of release 0.1 reports no outcome.
        typer.echo("\n".join(_notes_on(outcome)), err=True)


def _revoke_subject(subject: str, *, yes: bool, dry_run: bool, as_json: bool, direct: bool) -> None:
    from reknit_cli.signin import revoking

    with connect(direct) as client:
        find = partial(revoking.of_subject, client, subject)
        if dry_run:
            _show_dry_run(find(), as_json, "would die")
            return
        revoking.announce(find, "These tokens will die:", yes=yes, quiet=as_json)
        outcome = client.revoke_subject(subject)
    summary = f"revoked the logins of {subject}: {_counted(outcome['revoked'])} died"
    print_result(outcome, as_json, one_line(summary))
    if not as_json:
        note("The subject can log in again in a few minutes, unless its provider or role stops it.")
        for warning in outcome["warnings"]:
            warn(warning)


def _token_on_stdin() -> str:
    if not (token := sys.stdin.buffer.read(64 * 1024).decode("utf-8-sig", "replace").strip()):
        raise BadRequest("there is no token on stdin")
    return token


def _show_dry_run(tokens: list[dict[str, Any]], as_json: bool, fate: str) -> None:
    if tokens or as_json:
        print_result({"tokens": tokens}, as_json, "\n".join(token_display.lines(tokens)))
    if not as_json:
        note(f"{_counted(len(tokens))} {fate}. Nothing was revoked.")


def _counted(count: int) -> str:
    return "1 listed token" if count == 1 else f"{count:,} listed tokens"


def _notes_on(outcome: dict[str, Any]) -> Iterator[str]:
    if (count := outcome["descendants"]) is None:
        yield "No coordinator has counted the tokens that came from it. They died with it."
    else:
        yield f"{_counted(count)} died with it, as did any that came from it and is not listed."
    if outcome["listed"] is False:
        yield "No listed token has this id: check it, unless that token is known to be unlisted."
    for service, reason in outcome["unconfirmed"].items():
        yield f"warning: {service} has not confirmed it, and will ask the nodes ({reason})"
