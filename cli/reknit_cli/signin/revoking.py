"""Says what a revocation will end, before it is made."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias

from reknit import Client, DirectClient
from reknit_cli.display import token_display
from reknit_cli.display.terminal import is_interactive, require_yes
from reknit_cli.failures import note
from reknit_cluster.errors import ReknitError
from reknit_cluster.limits import REVOKE_PREVIEW_S

Tokens: TypeAlias = list[dict[str, Any]]
_SHOWN_MAX = 20


def descendants(client: Client | DirectClient, token_id: str) -> Tokens:
    """Return the live, listed tokens that came from a token."""
    token_id = client.own_token()["id"] if token_id == "self" else token_id.strip().lower()
    return [token for token in client.tokens(issued_by=token_id) if not token["revoked"]]


def of_subject(client: Client | DirectClient, subject: str) -> Tokens:
    return [token for token in client.tokens(subject=subject) if not token["revoked"]]


def announce(find: Callable[[], Tokens], heading: str, *, yes: bool, quiet: bool) -> None:
    """Show the tokens that will die, and ask at a terminal. `quiet` shows them only to ask."""
    asks = is_interactive() and not yes
    if (quiet and not asks) or not (tokens := _in_time(find)):
        return
    note(heading)
    for line in token_display.lines(tokens[:_SHOWN_MAX]):
        note(line)
    if more := len(tokens[_SHOWN_MAX:]):
        note(f"and {more:,} more, which --dry-run lists")
    if asks:
        require_yes("Revoke them?", "nothing was revoked")


def _in_time(find: Callable[[], Tokens]) -> Tokens:
    """Return what `find` does, or nothing: a coordinator must not hold up a revocation."""
    found = Future[Tokens]()

    def work() -> None:
        try:
            found.set_result(find())
        except Exception as error:
            found.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    try:
        return found.result(REVOKE_PREVIEW_S)
    except (ReknitError, TimeoutError) as error:
        if is_interactive():
            note(
                f"The tokens that will die could not be listed: {str(error) or 'it took too long'}"
            )
        return []
