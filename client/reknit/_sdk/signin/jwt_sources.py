"""Fetches a login's credential from a file, a command or GitHub Actions. No error quotes one."""

import os
import subprocess
from pathlib import Path

import httpx

from reknit import _env_file
from reknit._sdk.transport import client_options
from reknit_cluster import limits
from reknit_cluster.disk.files import read_file
from reknit_cluster.errors import BadRequest, SetupError, Unavailable
from reknit_cluster.model.addresses import is_loopback

AUDIENCE_VARIABLE = "REKNIT_JWT_AUDIENCE"
GITHUB_URL, GITHUB_TOKEN = "ACTIONS_ID_TOKEN_REQUEST_URL", "ACTIONS_ID_TOKEN_REQUEST_TOKEN"


def one_word(content: str | bytes, what: str) -> str:
    """Return a credential without the BOM and the line end that an editor or a shell may add."""
    if not isinstance(content, str | bytes):
        raise SetupError(f"{what} must be text, and not {type(content).__name__}")
    try:
        text = content if isinstance(content, str) else _env_file.text_of(content, what)
    except BadRequest:
        raise SetupError(f"{what} is not text") from None
    if not (text := text.strip()):
        raise SetupError(f"{what} is empty")
    if not (text.isascii() and text.isprintable()) or " " in text:
        raise SetupError(f"{what} must be one word of ASCII, with nothing before or after it")
    return text


def from_file(path: str | os.PathLike[str], what: str) -> str:
    try:
        content = read_file(Path(path), what)
    except SetupError:
        # The path is left out, since a credential is easily given in its place.
        raise SetupError(f"cannot read the file for {what}: check its path and rights") from None
    return one_word(content, f"the file for {what}")


def from_command(command: str, audience: str) -> str:
    """Return what a shell command prints. The command finds the audience in its environment."""
    try:
        result = subprocess.run(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env=os.environ | {AUDIENCE_VARIABLE: audience},
            timeout=limits.JWT_COMMAND_S,
        )
    except subprocess.TimeoutExpired:
        result = None  # That error holds the command's output, so it must not be chained to ours.
    if result is None:
        raise SetupError(f"the command for the JWT took over {limits.JWT_COMMAND_S} seconds")
    if result.returncode:
        raise SetupError(
            f"the command for the JWT ended with status {result.returncode}",
            hint=f"it must print a JWT for the audience in ${AUDIENCE_VARIABLE}",
        )
    return one_word(result.stdout, "the output of the command for the JWT")


def from_github_actions(audience: str) -> str:
    url, token = _github_url(), one_word(os.environ.get(GITHUB_TOKEN, ""), GITHUB_TOKEN)
    options = client_options(str(url), {"Authorization": f"Bearer {token}"}, None)
    try:
        with httpx.Client(**options) as http:
            response = http.get(
                url.copy_merge_params({"audience": audience}), timeout=limits.JWT_COMMAND_S
            )
    except httpx.HTTPError as error:
        raise Unavailable(f"GitHub Actions gave no JWT ({type(error).__name__})") from None
    if not response.is_success:
        kind = Unavailable if response.is_server_error else SetupError
        raise kind(f"GitHub Actions answered {response.status_code} to the request for a JWT")
    try:
        jwt = response.json()["value"]
    except (ValueError, KeyError, TypeError):
        jwt = ""
    return one_word(jwt, "the JWT from GitHub Actions")


def _github_url() -> httpx.URL:
    if not (text := os.environ.get(GITHUB_URL, "").strip()):
        raise SetupError(
            f"{GITHUB_URL} is not set", hint="give the job `permissions: id-token: write`"
        )
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if not (url.scheme == "https" or (url.scheme == "http" and is_loopback(url.host))):
        raise SetupError(f"{GITHUB_URL} must be an https:// URL")
    return url
