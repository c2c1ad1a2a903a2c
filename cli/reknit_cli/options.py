"""The arguments and options that several commands share, and the clients that they select."""

import os
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reknit_cluster.errors import BadRequest, ReknitError
from reknit_cluster.limits import DAY_S, LIST_DEFAULT

if TYPE_CHECKING:
    from reknit import AsyncClient, AsyncDirectClient, Client, DirectClient

# The environment variable for the catalog's URL, which may hold a password. Other users can see a
# process's arguments, but not its environment.
CATALOG = "REKNIT_CATALOG"
DIRECT = "REKNIT_DIRECT"
DIRECT_HELP = "Split and join here, and talk to the nodes: no gateway sees the secret."
# Where a provider sends the browser after `reknit login`. `vault login` listens at the same place.
CALLBACK_PORT, CALLBACK_PATH = 8250, "/oidc/callback"


def complete_name(incomplete: str) -> list[str]:
    """Complete a secret's name for the shell, up to its next slash. Errors give no completions."""
    with suppress(ReknitError), connect_gateway(retry_s=0) as client:
        names = [secret.name for secret in islice(client.secrets(incomplete), LIST_DEFAULT)]
        ends = {name[: name.find("/", len(incomplete)) + 1] or name for name in names}
        # A shell puts a space after a lone completion, which would end the name at a folder. So if
        # only one folder matches, offer the names in it.
        offered = ends if len(ends) > 1 else names
        # Offer only plain names: bash inserts them unquoted, so shell syntax could run a command.
        return sorted(name for name in offered if re.fullmatch(r"\w[\w./+-]*", name))
    return []


Name = Annotated[
    str,
    typer.Argument(
        help="The secret's name, such as prod/db/password.", autocompletion=complete_name
    ),
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write a file that only you can read.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask first.")]
Direct = Annotated[
    bool, typer.Option("--direct", envvar=DIRECT, show_envvar=False, help=DIRECT_HELP)
]


def catalog_option(purpose: str) -> Any:
    return typer.Option(metavar="postgresql://...", envvar=CATALOG, help=purpose)


def connect_gateway(**options: Any) -> "Client":
    """Return a client of the gateway. The SDK is loaded only now, to keep `--help` quick."""
    from reknit import Client

    return Client(**options)


def connect(direct: bool, **options: Any) -> "Client | DirectClient":
    from reknit import Client, DirectClient

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    return DirectClient(**options) if direct else Client(**options)


def connect_async(direct: bool) -> "AsyncClient | AsyncDirectClient":
    from reknit import AsyncClient, AsyncDirectClient

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    return AsyncDirectClient() if direct else AsyncClient()


def seconds_of(text: str, option: str) -> int:
    """Parse a duration such as `90m`. `option` names the option in an error message."""
    if not (match := re.fullmatch(r"([0-9]{1,12})([smhd]?)", text)):
        raise BadRequest(f"{option} must be a number of seconds, or end in m, h or d")
    return int(match[1]) * {"m": 60, "h": 3600, "d": DAY_S}.get(match[2], 1)
