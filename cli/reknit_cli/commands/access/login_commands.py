"""The commands that log in, log out, and say who is logged in."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.commands.access.auth_commands import Method
from reknit_cli.commands.registration import ACCESS_PANEL, add_commands
from reknit_cli.display import token_display
from reknit_cli.display.terminal import print_fields, print_result
from reknit_cli.failures import note, one_line, warn
from reknit_cli.options import CALLBACK_PORT, Direct, Json, connect
from reknit_cluster.errors import BadRequest

if TYPE_CHECKING:
    from reknit import Login

_JWT_SOURCES = ("REKNIT_JWT", "REKNIT_JWT_FILE", "REKNIT_JWT_COMMAND")
_SECRET_ID_SOURCES = ("REKNIT_SECRET_ID", "REKNIT_SECRET_ID_FILE")
_TAKEN_BY = {
    "--role-id": {Method.APPROLE},
    "--secret-id-file": {Method.APPROLE},
    "--jwt-file": {Method.JWT, Method.KUBERNETES},
    "--jwt-command": {Method.JWT, Method.KUBERNETES},
    "--audience": {Method.JWT, Method.KUBERNETES},
    "--role": {Method.JWT, Method.KUBERNETES, Method.OIDC},
}
"""The methods that take each option. With no --method, the first option given implies one."""


def add_to(app: typer.Typer) -> None:
    add_commands(app, ACCESS_PANEL, login, logout, whoami)


def login(
    method: Annotated[
        Method | None,
        typer.Option(help="Default: what the options imply, or REKNIT_LOGIN, or oidc."),
    ] = None,
    path: Annotated[str, typer.Option(help="Where the method is enabled. Default: its type.")] = "",
    role: Annotated[str, typer.Option(help="Default: the method's default_role.")] = "",
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="oidc: only print the address to open.")
    ] = False,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help=f"oidc: the callback's port. Default: {CALLBACK_PORT}."
        ),
    ] = None,
    jwt_file: Annotated[str, typer.Option(metavar="FILE", help="A file with a JWT, or `-`.")] = "",
    jwt_command: Annotated[
        str,
        typer.Option(metavar="COMMAND", help="Prints a JWT for the audience $REKNIT_JWT_AUDIENCE."),
    ] = "",
    audience: Annotated[
        str, typer.Option(help="The role's audience, for a key-bound JWT. Default: reknit.")
    ] = "",
    role_id: Annotated[str, typer.Option(help="approle: the role id.")] = "",
    secret_id_file: Annotated[
        str, typer.Option(metavar="FILE", help="approle: or `-`. Default: REKNIT_SECRET_ID.")
    ] = "",
    print_token: Annotated[
        bool, typer.Option("--print-token", help="Print only the token, and do not save it.")
    ] = False,
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """Log in, and save the token for later commands to this address.

    In GitHub Actions, `--method jwt --role NAME` fetches a JWT that is bound to this login's key.
    """
    from reknit_cli.signin import saving
    from reknit_cli.signin.browser import BrowserLogin

    given = role_id, secret_id_file, jwt_file, jwt_command, audience, role
    method = _chosen(
        method, [option for option, value in zip(_TAKEN_BY, given, strict=True) if value]
    )
    saved = saving.saved_login(direct)
    settings = _settings(
        REKNIT_LOGIN=method,
        REKNIT_AUTH_PATH=path,
        REKNIT_ROLE=role,
        REKNIT_AUDIENCE=audience,
        REKNIT_ROLE_ID=role_id,
        REKNIT_SECRET_ID_FILE=secret_id_file,
        REKNIT_JWT_FILE=jwt_file,
        REKNIT_JWT_COMMAND=jwt_command,
    )
    way: AbstractContextManager[Login]
    if method == Method.OIDC:
        role, path = settings["REKNIT_ROLE"], settings["REKNIT_AUTH_PATH"] or method
        way = BrowserLogin(role, path, port, opens_browser=not no_browser)
    else:
        way = nullcontext(_machine_login(settings))
    with way as chosen, connect(direct, login=chosen) as client:
        token = client.current_token()
        if print_token:
            print_result({"token": token}, as_json, token)
            return
        with connect(direct, token=token) as holder:
            saving.save(holder, saved)
            own = holder.own_token()
    rights = token_display.rights_of(own) or "no rights"
    print_result(own, as_json, one_line(f"logged in as {own['subject']}, with {rights}"))
    if (source := saving.source_of_token(saved)) != str(saved.path):
        warn(f"{source} is set, and commands use it before this login: unset it")


def logout(
    force: Annotated[
        bool, typer.Option("--force", help="Forget the token even if it cannot be revoked.")
    ] = False,
    direct: Direct = False,
) -> None:
    """Revoke the saved token, and every token that came from it, and then forget it."""
    from reknit_cli.signin import saving

    saved, had_one = saving.saved_login(direct), saving.log_out(direct, force=force)
    typer.echo(f"logged out of {saved.address}" if had_one else f"not logged in to {saved.address}")
    if source := saving.source_of_token(saved):
        note(f"Commands still get a token from {source}.")


def whoami(as_json: Json = False, direct: Direct = False) -> None:
    """Show whose token the commands use, what it may do, and which setting gives it."""
    from reknit_cli.signin import saving

    with connect(direct) as client:
        own = client.own_token()
    saved = saving.saved_login(direct)
    where = {"address": saved.address, "source": saving.source_of_token(saved)}
    print_fields((own if as_json else token_display.facts(own)) | where, as_json)


def _chosen(method: Method | None, options: list[str]) -> Method:
    from reknit._settings import variable

    implied = _TAKEN_BY[options[0]] if options else set(Method)
    if not method and (named := variable("REKNIT_LOGIN").lower()):
        if named not in set(Method):
            raise BadRequest("REKNIT_LOGIN must be approle, jwt or kubernetes")
        method = Method(named) if named in implied else None
    method = method or next(each for each in Method if each in implied)
    for option in (each for each in options if method not in _TAKEN_BY[each]):
        raise BadRequest(f"a login by {method} does not take {option}")
    return method


def _settings(**from_options: str) -> dict[str, str]:
    """Return each of a login's variables. An option replaces its variable and the alternatives."""
    from reknit._sdk.signin.logins import VARIABLES
    from reknit._settings import variable

    if from_options["REKNIT_JWT_FILE"] and from_options["REKNIT_JWT_COMMAND"]:
        raise BadRequest("give --jwt-file or --jwt-command, and not both")
    settings = {name: variable(name) for name in VARIABLES}
    for sources in (_JWT_SOURCES, _SECRET_ID_SOURCES):
        if any(map(from_options.get, sources)):
            settings |= dict.fromkeys(sources, "")
    return settings | {name: value for name, value in from_options.items() if value}


def _machine_login(settings: Mapping[str, str]) -> "Login":
    from reknit._sdk.signin.logins import from_settings
    from reknit_cli.signin.fields import read_credential

    found = dict(settings)
    for name, what in (("REKNIT_JWT", "JWT"), ("REKNIT_SECRET_ID", "Secret id")):
        if found[f"{name}_FILE"] == "-":
            found |= {name: read_credential(what), f"{name}_FILE": ""}
    return from_settings(found.__getitem__)
