"""Saves a login's token for later commands, and says which token a command would use."""

from contextlib import suppress

from reknit import Client, DirectClient
from reknit._sdk.signin.logins import METHOD_VARIABLE
from reknit._sdk.signin.saved import Lease, SavedLogin
from reknit._settings import CLIENT_ENV, find_address, find_coordinator, read_client_env, variable
from reknit_cli.failures import note, warn, with_hint
from reknit_cli.options import connect
from reknit_cluster.errors import ReknitError, SetupError, Unauthenticated


def saved_login(direct: bool) -> SavedLogin:
    return SavedLogin.at(find_coordinator()[0] if direct else find_address())


def save(client: Client | DirectClient, saved: SavedLogin) -> None:
    found = client.request("GET", "auth/token/lookup-self")["data"]
    saved.write(Lease.lasting(found["id"], found["ttl"], is_renewable=found["renewable"]))


def log_out(direct: bool, *, force: bool) -> bool:
    """Revoke the saved token, and then remove its file. Returns whether there was one."""
    if not (saved := saved_login(direct)).exists():
        return False
    try:
        with suppress(Unauthenticated), connect(direct, token=saved.read().token) as client:
            if count := client.revoke_token("self").get("descendants"):
                note(f"The tokens that came from it died with it: {count:,} listed.")
    except ReknitError as error:
        if not force:
            hint = "the token is still saved: try again, or use --force to forget it unrevoked"
            raise with_hint(error, hint) from None
        warn(f"the token was not revoked, and works until its lease ends: {error}")
    saved.remove()
    return True


def source_of_token(saved: SavedLogin) -> str:
    """Return the setting that gives commands their token, or "" if none does."""
    if name := next(filter(variable, ("REKNIT_TOKEN", METHOD_VARIABLE)), ""):
        return name
    if saved.exists():
        return str(saved.path)
    with suppress(SetupError):
        return str(CLIENT_ENV) if read_client_env(CLIENT_ENV).get("REKNIT_TOKEN") else ""
    return ""
