"""The commands for auth methods."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.commands.registration import ACCESS_PANEL, add_subcommands
from reknit_cli.display import terminal
from reknit_cli.options import Direct, Json, Yes, connect
from reknit_cluster.errors import NotFound

if TYPE_CHECKING:
    from reknit import Client, DirectClient

MethodPath = Annotated[str, typer.Argument(help="Where the method is enabled, such as jwt.")]
Fields = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]...",
        help="Fields, under Vault's names. KEY=@FILE reads a file, and KEY=- standard input.",
    ),
]


class Method(StrEnum):
    OIDC = "oidc"
    JWT = "jwt"
    APPROLE = "approle"
    KUBERNETES = "kubernetes"


def add_to(app: typer.Typer) -> None:
    commands = {"enable": enable, "config": config, "list": list_methods, "disable": disable}
    add_subcommands(app, ACCESS_PANEL, "auth", "Choose the ways to log in.", commands)


def enable(
    method: Annotated[Method, typer.Argument(help="The type of auth method.")],
    path: Annotated[str, typer.Option(help="Where to enable it. Default: its type.")] = "",
    description: Annotated[str, typer.Option(help="What `auth list` says of it.")] = "",
    direct: Direct = False,
) -> None:
    """Enable an auth method. All but approle then need `reknit auth config`."""
    with connect(direct) as client:
        warnings = client.enable_auth(method.value, path=path, description=description)
    terminal.print_change(f"enabled {method} at auth/{path or method}", warnings)


def config(
    path: MethodPath, fields: Fields = None, as_json: Json = False, direct: Direct = False
) -> None:
    """Name an auth method's provider, replacing its whole config. With no fields, show it.

    oidc: oidc_discovery_url=URL oidc_client_id=ID oidc_client_secret=@FILE default_role=NAME

    jwt: oidc_discovery_url=URL, or jwks_url=URL bound_issuer=ISSUER

    kubernetes: pem_keys=@FILE issuer=ISSUER, or kubernetes_host=URL kubernetes_ca_cert=@FILE
    """
    from reknit_cli.signin.fields import parse

    given = parse(fields or ())
    with connect(direct) as client:
        type_of(client, path)
        if given:
            terminal.print_change(f"configured auth/{path}", client.configure_auth(path, **given))
        else:
            terminal.print_fields(client.auth_config(path), as_json)


def list_methods(as_json: Json = False, direct: Direct = False) -> None:
    """List the auth methods."""
    from reknit_cli.display.formatting import show_table
    from reknit_cli.failures import one_line

    with connect(direct) as client:
        methods = client.auth_methods()
    rows = [(path, m["type"], one_line(m["description"])) for path, m in sorted(methods.items())]
    titles = ("PATH", "TYPE", "DESCRIPTION")
    terminal.print_result({"methods": methods}, as_json, lambda _: show_table(titles, rows))


def disable(path: MethodPath, yes: Yes = False, direct: Direct = False) -> None:
    """Remove an auth method and its roles, and end every token that it gave."""
    with connect(direct) as client:
        type_of(client, path)
        if terminal.is_interactive() and not yes:
            question = f"Remove the roles of auth/{path}, and end every token that it gave?"
            terminal.require_yes(question, "nothing was disabled")
        terminal.print_change(f"disabled auth/{path}", client.disable_auth(path))


def type_of(client: "Client | DirectClient", path: str) -> str:
    """Return the type of the auth method at a path. Raises NotFound if none is enabled there."""
    if not (method := client.auth_methods().get(path.lower().removesuffix("/"))):
        hint = "see `reknit auth list` and `reknit auth enable --help`"
        raise NotFound(f"no auth method is enabled at auth/{path[:128]}", hint=hint)
    return str(method["type"])
