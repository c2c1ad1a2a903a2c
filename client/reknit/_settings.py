"""Finds the cluster and the token: in the arguments, the environment, or `.reknit/client.env`."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import httpx

from reknit import _env_file
from reknit_cluster.disk.files import read_file
from reknit_cluster.errors import BadRequest, SetupError
from reknit_cluster.limits import CLIENT_RETRY_S
from reknit_cluster.model.addresses import is_loopback, split_addresses

CLIENT_ENV = Path(".reknit/client.env")
DEFAULT_ADDRESS = "http://127.0.0.1:8200"


def find_settings(address: str | None, token: str | None) -> tuple[str, str]:
    """Return the gateway's address and the token.

    The token in `client.env` is never sent to an address other than the one in that file.
    """
    address = (address or os.environ.get("REKNIT_ADDR", "")).strip().rstrip("/")
    token = (token or os.environ.get("REKNIT_TOKEN", "")).strip()
    if not (address and token) and os.path.lexists(CLIENT_ENV):
        stored = read_client_env(CLIENT_ENV)
        stored_address = stored.get("REKNIT_ADDR", "").rstrip("/") or DEFAULT_ADDRESS
        if not address:
            address = checked_url(stored_address)
            if not _is_private() and not is_loopback(httpx.URL(address).host):
                raise SetupError(
                    f"{CLIENT_ENV} names another host and is not private, so nothing was sent: "
                    + _remedy()
                )
        if not token and address != stored_address and stored.get("REKNIT_TOKEN"):
            raise SetupError(
                f"the token in {CLIENT_ENV} is for another address than REKNIT_ADDR, "
                "so it was not sent: set REKNIT_TOKEN too"
            )
        token = token or stored.get("REKNIT_TOKEN", "")
    token = _usable(token)
    return checked_url(address or DEFAULT_ADDRESS), token


def find_direct_settings(
    coordinator: str | None, credentials: str | os.PathLike[str] | None, token: str | None
) -> tuple[str, Path, str]:
    """Return the coordinators' addresses, the folder of credentials, and the token."""
    keys = ("REKNIT_COORDINATOR", "REKNIT_CREDENTIALS", "REKNIT_TOKEN")
    given = zip(keys, (coordinator, credentials, token), strict=True)
    found = {key: os.fspath(value or os.environ.get(key, "")) for key, value in given}
    if not all(found.values()) and os.path.lexists(CLIENT_ENV):
        stored = read_client_env(CLIENT_ENV)
        if not _is_private():
            raise SetupError(f"{CLIENT_ENV} is not private, so it was not used: {_remedy()}")
        found = {key: value or stored.get(key, "") for key, value in found.items()}
    coordinator, folder, token = found.values()
    if not (coordinator and folder):
        raise SetupError(
            "a direct client needs REKNIT_COORDINATOR, as HOST:PORT, and REKNIT_CREDENTIALS, "
            "a folder from `reknit client add`"
        )
    split_addresses(coordinator := coordinator.strip())
    return coordinator, Path(folder), _usable(token.strip())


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
            f"there is no token: set REKNIT_TOKEN, or run `reknit up` here to write {CLIENT_ENV}"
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
