"""The commands for policies."""

from typing import Annotated

import typer

from reknit_cli.commands.registration import ACCESS_PANEL, add_subcommands
from reknit_cli.display.terminal import print_change, print_names, print_result
from reknit_cli.options import Direct, Json, connect

PolicyName = Annotated[str, typer.Argument(help="The policy's name, such as shop-read.")]


def add_to(app: typer.Typer) -> None:
    commands = {"write": write, "read": read, "list": list_policies, "delete": delete}
    add_subcommands(app, ACCESS_PANEL, "policy", "Name what a login may do.", commands)


def write(
    name: PolicyName,
    file: Annotated[str, typer.Argument(help="The policy, in Vault's HCL or JSON; or `-`.")],
    direct: Direct = False,
) -> None:
    """Create or replace a policy. The tokens that name it follow it at once."""
    from reknit_cli.signin.fields import read_text

    text = read_text(file)
    with connect(direct) as client:
        print_change(f"wrote the policy {name}", client.write_policy(name, text))


def read(name: PolicyName, as_json: Json = False, direct: Direct = False) -> None:
    """Print a policy."""
    with connect(direct) as client:
        text = client.read_policy(name)
    # Another person wrote the text, so it must not be able to drive this terminal.
    shown = "".join(c if c.isprintable() or c in "\n\t" else " " * (c != "\r") for c in text)
    print_result({"name": name.lower(), "policy": text}, as_json, shown.removesuffix("\n"))


def list_policies(as_json: Json = False, direct: Direct = False) -> None:
    """List the policies."""
    with connect(direct) as client:
        print_names("policies", client.policies(), as_json)


def delete(name: PolicyName, direct: Direct = False) -> None:
    """Remove a policy. A token that names it then gets nothing, whatever its other policies say."""
    with connect(direct) as client:
        client.read_policy(name)  # A removal succeeds even if the name is misspelt.
        print_change(f"deleted the policy {name}", client.delete_policy(name))
