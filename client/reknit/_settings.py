"""Finds the gateway and the token: in the arguments, the environment, or `.reknit/client.env`."""

import os
import re
from pathlib import Path

import httpx

from reknit_cluster.addresses import is_loopback
from reknit_cluster.errors import SetupError
from reknit_cluster.files import read_file

CLIENT_ENV = Path(".reknit/client.env")
DEFAULT_ADDRESS = "http://127.0.0.1:8200"

_LINE = re.compile(r"""(?:export\s+)?(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']*))(?:\s+#.*)?""")


def find_settings(address: str | None, token: str | None) -> tuple[str, str]:
    address = (address or os.environ.get("REKNIT_ADDR", "")).strip().rstrip("/")
    token = (token or os.environ.get("REKNIT_TOKEN", "")).strip()
    if not (address and token) and os.path.lexists(CLIENT_ENV):
        stored = read_client_env(CLIENT_ENV)
        stored_address = stored.get("REKNIT_ADDR", "").rstrip("/") or DEFAULT_ADDRESS
        if not address:
            address = _checked(stored_address)
            if CLIENT_ENV.stat().st_mode & 0o077 and not is_loopback(httpx.URL(address).host):
                # A cloned repository can bring such a file, but cannot make it private.
                raise SetupError(
                    f"{CLIENT_ENV} names another host and is not private, so nothing was sent: "
                    f"if it is yours, run `chmod 600 {CLIENT_ENV}`"
                )
        if not token and address != stored_address:
            raise SetupError(
                f"the token in {CLIENT_ENV} is for another address than REKNIT_ADDR, "
                "so it was not sent: set REKNIT_TOKEN too"
            )
        token = token or stored.get("REKNIT_TOKEN", "")
    if not token:
        raise SetupError(
            f"there is no token: set REKNIT_TOKEN, or run `reknit up` here to write {CLIENT_ENV}"
        )
    if not re.fullmatch("[!-~]+", token):
        raise SetupError("the token is malformed: it has a space, or a character outside ASCII")
    return _checked(address or DEFAULT_ADDRESS), token


def read_client_env(path: Path) -> dict[str, str]:
    """Read KEY=value lines, as a shell would. No error quotes a line: it may hold the token."""
    content = read_file(path, "the client's settings")
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        raise SetupError(f"{path} is not UTF-8 text") from None
    settings = {}
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if match := _LINE.fullmatch(line):
            settings[match[1]] = match[2] or match[3] or match[4] or ""
        elif line and not line.startswith("#"):
            raise SetupError(f"line {number} of {path} is not of the form KEY=value")
    return settings


def _checked(address: str) -> str:
    try:
        url = httpx.URL(address)
        usable = url.scheme in ("http", "https") and url.host and (url.port or 0) < 65536
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise SetupError(f"the gateway's address must be a URL such as {DEFAULT_ADDRESS}")
    return address
