"""Finds the cluster, and the token or a way to get one.

The first of these counts: an argument, REKNIT_TOKEN, REKNIT_LOGIN, the token that `reknit login`
saved for the address, and the token in `.reknit/client.env`.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import httpx

from reknit import _env_file
from reknit._sdk.signin import logins
from reknit._sdk.signin.logins import Login
from reknit._sdk.signin.saved import SavedLogin
from reknit._sdk.signin.session import Credential
from reknit_cluster.disk.files import read_file
from reknit_cluster.errors import BadRequest, SetupError
from reknit_cluster.limits import CLIENT_RETRY_S
from reknit_cluster.model.addresses import is_loopback, split_addresses

CLIENT_ENV = Path(".reknit/client.env")
DEFAULT_ADDRESS = "http://127.0.0.1:8200"


def find_settings(
    address: str | None, token: str | None, login: Login | None = None
) -> tuple[str, Credential]:
    """Return the gateway's address and the credential.

    The token in `client.env` is never sent to an address other than the one in that file.
    """
    address = find_address(address)
    if credential := _credential_for(address, token, login):
        return address, credential
    stored = read_client_env(CLIENT_ENV) if os.path.lexists(CLIENT_ENV) else {}
    if (token := stored.get("REKNIT_TOKEN", "")) and address != _address_in(stored):
        raise SetupError(
            f"the token in {CLIENT_ENV} is for another address than REKNIT_ADDR, "
            "so it was not sent: set REKNIT_TOKEN too, or run `reknit login`"
        )
    return address, _usable(token)


def find_address(address: str | None = None) -> str:
    if address := (address or os.environ.get("REKNIT_ADDR", "")).strip().rstrip("/"):
        return checked_url(address)
    if not os.path.lexists(CLIENT_ENV):
        return DEFAULT_ADDRESS
    address = checked_url(_address_in(read_client_env(CLIENT_ENV)))
    if not _is_private() and not is_loopback(httpx.URL(address).host):
        raise SetupError(
            f"{CLIENT_ENV} names another host and is not private, so nothing was sent: {_remedy()}"
        )
    return address


def find_direct_settings(
    coordinator: str | None,
    credentials: str | os.PathLike[str] | None,
    token: str | None,
    login: Login | None = None,
) -> tuple[str, Path, Credential]:
    """Return the coordinators' addresses, the folder of credentials, and the credential."""
    coordinator, folder = find_coordinator(coordinator, credentials)
    credential = _credential_for(coordinator, token, login)
    return coordinator, folder, credential or _usable(_private_setting("REKNIT_TOKEN").strip())


def find_coordinator(
    coordinator: str | None = None, credentials: str | os.PathLike[str] | None = None
) -> tuple[str, Path]:
    """Return the coordinators' addresses, and the folder of credentials."""
    given = {"REKNIT_COORDINATOR": coordinator, "REKNIT_CREDENTIALS": credentials}
    coordinator, folder = (
        os.fspath(value or os.environ.get(key) or _private_setting(key))
        for key, value in given.items()
    )
    if not (coordinator and folder):
        raise SetupError(
            "a direct client needs REKNIT_COORDINATOR, as HOST:PORT, and REKNIT_CREDENTIALS, "
            "a folder from `reknit client add`"
        )
    split_addresses(coordinator := coordinator.strip())
    return coordinator, Path(folder)


def variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def find_retry_s(retry_s: float | None) -> float:
    with suppress(ValueError, TypeError):
        given = os.environ.get("REKNIT_RETRY_S") or CLIENT_RETRY_S if retry_s is None else retry_s
        if (seconds := float(given)) >= 0:
            return seconds
    raise SetupError("retry_s, or REKNIT_RETRY_S, must be a number of seconds, from 0")


def read_client_env(path: Path) -> dict[str, str]:
    content = read_file(path, "the client's settings")
    try:
        text = _env_file.text_of(content, str(path))
        return {entry.key: entry.value for entry in _env_file.entries(text, str(path))}
    except BadRequest as error:
        raise SetupError(str(error)) from None


def _credential_for(address: str, token: str | None, login: Login | None) -> Credential | None:
    """Return the credential from any source that comes before `client.env`."""
    if login is not None:
        if token or not isinstance(login, Login):
            raise SetupError("give either a token, or a login such as reknit.AppRole(...)")
        return login
    if token := (token or variable("REKNIT_TOKEN")).strip():
        return _usable(token)
    if variable(logins.METHOD_VARIABLE):
        return logins.from_settings(variable)
    return saved if (saved := SavedLogin.at(address)).exists() else None


def _address_in(stored: dict[str, str]) -> str:
    return stored.get("REKNIT_ADDR", "").rstrip("/") or DEFAULT_ADDRESS


def _private_setting(key: str) -> str:
    """Return a direct client's setting from `client.env`, which must then be private."""
    if not os.path.lexists(CLIENT_ENV):
        return ""
    stored = read_client_env(CLIENT_ENV)
    if not _is_private():
        raise SetupError(f"{CLIENT_ENV} is not private, so it was not used: {_remedy()}")
    return stored.get(key, "")


def _is_private() -> bool:
    """Say whether only its owner can access `client.env`.

    A cloned repository could bring a `client.env` that points at an attacker's host, but git cannot
    give the file a private mode.
    """
    return not CLIENT_ENV.stat().st_mode & 0o077


def _remedy() -> str:
    if sys.platform == "win32":  # On Windows, a file's mode never shows it as private.
        return "on Windows, give its settings as environment variables"
    return f"if it is yours, run `chmod 600 {CLIENT_ENV}`"


def _usable(token: str) -> str:
    if not token:
        raise SetupError(
            "there is no token: run `reknit login`, set REKNIT_TOKEN or REKNIT_LOGIN, "
            f"or run `reknit up` here to write {CLIENT_ENV}"
        )
    if not re.fullmatch("[!-~]+", token):
        raise SetupError("the token is malformed: it has a space, or a character outside ASCII")
    return token


def checked_url(address: str, what: str = "the gateway's address") -> str:
    try:
        url = httpx.URL(address)
        usable = url.scheme in ("http", "https") and url.host and (url.port or 0) < 65536
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise SetupError(f"{what} must be a URL such as {DEFAULT_ADDRESS}")
    return address
