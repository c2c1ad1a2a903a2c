"""The commands for roles, and for the secret ids of AppRoles."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reknit_cli.commands.access.auth_commands import Fields, Method, type_of
from reknit_cli.commands.registration import ACCESS_PANEL, add_subcommands
from reknit_cli.display import terminal
from reknit_cli.failures import note, warn, with_hint
from reknit_cli.options import (
    CALLBACK_PATH,
    CALLBACK_PORT,
    Direct,
    Json,
    Output,
    connect,
    seconds_of,
)
from reknit_cluster.errors import BadRequest, NotFound

if TYPE_CHECKING:
    from reknit import Client, DirectClient

Role = Annotated[
    str,
    typer.Argument(metavar="PATH/NAME", help="Its auth method and its name, such as approle/ci."),
]
_POD_WARNING = (
    "a pod's own token is not bound to a key, so it cannot log in until this role is written with "
    "--allow-bearer-jwt"
)


def add_to(app: typer.Typer) -> None:
    commands = {
        "write": write,
        "read": read,
        "list": list_roles,
        "delete": delete,
        "role-id": role_id,
        "secret-id": secret_id,
        "secret-ids": secret_ids,
        "destroy-secret-id": destroy_secret_id,
    }
    add_subcommands(app, ACCESS_PANEL, "role", "Say who may log in, and as what.", commands)


def _many(metavar: str, purpose: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{purpose} May be repeated.")


def write(
    role: Role,
    fields: Fields = None,
    policy: Annotated[list[str] | None, _many("NAME", "A policy that its tokens get.")] = None,
    ttl: Annotated[str | None, typer.Option(help="A token's lease, such as 15m.")] = None,
    max_ttl: Annotated[str | None, typer.Option(help="A token's life, with renewals.")] = None,
    subject: Annotated[str | None, typer.Option(help="jwt, oidc: the JWT's `sub`.")] = None,
    claim: Annotated[list[str] | None, _many("NAME=VALUE", "jwt, oidc: a claim.")] = None,
    audience: Annotated[
        str | None, typer.Option(help="The JWT's `aud`. A new jwt role has `reknit`.")
    ] = None,
    redirect_uri: Annotated[
        list[str] | None, _many("URL", "oidc: the console's address. `reknit login`'s is added.")
    ] = None,
    service_account: Annotated[list[str] | None, _many("NAME", "kubernetes: its name.")] = None,
    namespace: Annotated[list[str] | None, _many("NAME", "kubernetes: its namespace.")] = None,
    allow_bearer_jwt: Annotated[
        bool | None,
        typer.Option(
            "--allow-bearer-jwt/--no-allow-bearer-jwt",
            help="Take JWTs that are not bound to a key, as from a pod or a Vault client. "
            "A new role does not.",
        ),
    ] = None,
    direct: Direct = False,
) -> None:
    """Create a role, or change the given parts of one."""
    from reknit_cli.signin.fields import claims, merged, parse

    path, name = _split(role)
    from_options = {
        "token_policies": policy,
        "token_ttl": ttl and seconds_of(ttl, "--ttl"),
        "token_max_ttl": max_ttl and seconds_of(max_ttl, "--max-ttl"),
        "bound_subject": subject,
        "bound_claims": claims(claim or ()),
        "allowed_redirect_uris": redirect_uri and _with_loopback(redirect_uri),
        "bound_service_account_names": service_account,
        "bound_service_account_namespaces": namespace,
        "allow_bearer_jwt": allow_bearer_jwt,
    }
    given = merged(parse(fields or ()), from_options)
    with connect(direct) as client:
        method = type_of(client, path)
        field = "audience" if method == Method.KUBERNETES else "bound_audiences"
        given = merged(given, {field: audience})
        usual = {} if _exists(client, path, name) else _defaults(method, given)
        warnings = client.write_role(path, name, **usual | given)
        written = client.read_role(path, name)
    if method == Method.KUBERNETES and not written["allow_bearer_jwt"]:
        warnings.append(_POD_WARNING)
    if not written["token_policies"]:
        warnings.append("the role has no --policy, so its tokens can read nothing")
    terminal.print_change(f"wrote the role {path}/{name}", warnings)


def read(role: Role, as_json: Json = False, direct: Direct = False) -> None:
    """Show a role."""
    with connect(direct) as client:
        terminal.print_fields(client.read_role(*_split(role)), as_json)


def list_roles(
    path: Annotated[str, typer.Argument(help="An auth method. Default: all of them.")] = "",
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """List the roles."""
    with connect(direct) as client:
        if path:
            type_of(client, path)
        paths = (
            [path.removesuffix("/")] if path else sorted(client.auth_methods().keys() - {"token"})
        )
        roles = [f"{each}/{name}" for each in paths for name in client.roles(each)]
    terminal.print_names("roles", roles, as_json)


def delete(role: Role, direct: Direct = False) -> None:
    """Remove a role. Its tokens work until their leases end, and are not renewed."""
    path, name = _split(role)
    with connect(direct) as client:
        client.read_role(path, name)  # A removal succeeds even if the name is misspelt.
        terminal.print_change(f"deleted the role {path}/{name}", client.delete_role(path, name))


def role_id(role: Role, direct: Direct = False) -> None:
    """Print an AppRole's role id, which is not secret."""
    with connect(direct) as client:
        typer.echo(client.role_id(*_split(role)))


def secret_id(
    role: Role,
    ttl: Annotated[str, typer.Option(help="Its life, such as 10m. 0 takes the role's.")] = "0",
    uses: Annotated[int, typer.Option(min=0, help="Its logins. 0 takes the role's.")] = 0,
    output: Output = None,
    as_json: Json = False,
    direct: Direct = False,
) -> None:
    """Print a new secret id for an AppRole. It cannot be shown again."""
    (path, name), ttl_s = _split(role), seconds_of(ttl, "--ttl")
    with terminal.output_to(output) as file, connect(direct) as client:
        client.read_role(path, name)  # This names the next step if there is no such role.
        new = client.create_secret_id(path, name, ttl_s=ttl_s, uses=uses)
        file.write(f"{json.dumps(new) if as_json else new['secret_id']}\n".encode())
    if not as_json:
        note(f"Its accessor is {new['secret_id_accessor']}.")
    for warning in new["warnings"]:
        warn(warning)


def secret_ids(role: Role, as_json: Json = False, direct: Direct = False) -> None:
    """List the accessors of an AppRole's secret ids."""
    path, name = _split(role)
    with connect(direct) as client:
        client.read_role(path, name)  # A missing role must not look like one with no secret id.
        terminal.print_names("accessors", client.secret_ids(path, name), as_json)


def destroy_secret_id(
    role: Role,
    accessor: Annotated[str, typer.Argument(help="As `role secret-ids` lists it.")],
    direct: Direct = False,
) -> None:
    """Destroy a secret id. The tokens that it gave live on."""
    try:
        with connect(direct) as client:
            warnings = client.destroy_secret_id(*_split(role), accessor)
    except NotFound as error:
        raise with_hint(error, f"reknit role secret-ids {role}") from None
    terminal.print_change(f"destroyed the secret id {accessor}", warnings)


def _split(role: str) -> tuple[str, str]:
    path, _, name = role.partition("/")
    if not (path and name) or "/" in name:
        error = BadRequest("a role is named as PATH/NAME, such as approle/ci")
        raise with_hint(error, "`reknit role list` lists the roles, and `reknit auth list` paths")
    return path, name


def _exists(client: "Client | DirectClient", path: str, name: str) -> bool:
    try:
        return bool(client.read_role(path, name))
    except NotFound:
        return False


def _defaults(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the fields that a new role needs, with the values that `reknit login` expects."""
    from reknit._sdk.signin.logins import AUDIENCE

    if method not in (Method.JWT, Method.OIDC):
        return {}
    role_type = given.get("role_type") or (
        Method.OIDC if "allowed_redirect_uris" in given else method
    )
    usual = {"role_type": str(role_type), "user_claim": "sub"}
    if role_type == Method.OIDC:
        return usual | {"allowed_redirect_uris": _with_loopback([])}
    return usual | {"bound_audiences": [AUDIENCE]}


def _with_loopback(uris: list[str]) -> list[str]:
    return list(dict.fromkeys([*uris, f"http://localhost:{CALLBACK_PORT}{CALLBACK_PATH}"]))
