"""How a command fails: one line, a hint, and an exit status that says what kind of failure."""

import os
import sys
import time
from collections.abc import Callable
from typing import NoReturn, TypeVar

import typer

from reknit_cluster import errors
from reknit_cluster.limits import HEARTBEAT_S

T = TypeVar("T")

USAGE = 2
_NOT_IN_THE_IMAGE = ("galois", "matplotlib")
"""Libraries that one option each needs, and that deploy/Dockerfile leaves out."""
_KINDS: dict[type[errors.ReknitError], tuple[int, str]] = {
    errors.BadRequest: (USAGE, ""),
    errors.TooLarge: (USAGE, ""),
    errors.NotFound: (3, "`reknit ls` lists names, and `reknit history NAME` versions"),
    errors.Unauthenticated: (4, ""),
    errors.Forbidden: (4, "use a token with that right: see `reknit token create --help`"),
    errors.PreconditionFailed: (5, "`reknit history NAME` shows the current version"),
    errors.Conflict: (5, "reknit status"),
    errors.Unavailable: (6, ""),
    errors.DiskFull: (7, ""),
    errors.ReknitError: (1, ""),
}


def hinted(error: errors.ReknitError, hint: str) -> errors.ReknitError:
    error.details["hint"] = hint
    return error


def explain(error: Exception, command: str) -> NoReturn:
    """`command` is as much of the command line as names a command."""
    usage = f"{command} --help"
    if isinstance(error, errors.ReknitError):
        status, usual = next(kind for base, kind in _KINDS.items() if isinstance(error, base))
        fail(str(error), error.details.get("hint") or error.hint or usual or usage, status)
    if isinstance(error, typer.TyperException):
        if type(error).__name__ == "NoArgsIsHelpError":  # The help has been shown.
            sys.exit(USAGE)
        message = error.format_message().removesuffix(".")
        if message.startswith("Got unexpected extra argument"):  # It may be a password.
            message = "there are too many arguments"
        fail(message[:1].lower() + message[1:], usage, error.exit_code)
    if isinstance(error, typer.Abort):
        fail("the input ended", usage, 1)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        fail(
            f"{where}{error.strerror or error}", "check the path, its rights and the free space", 1
        )
    if isinstance(error, ModuleNotFoundError) and error.name in _NOT_IN_THE_IMAGE:
        # Not status 1, which from `reknit audit` means a leak.
        hint = f"the service image omits it: run the command elsewhere, or pip install {error.name}"
        fail(f"this command needs the library {error.name}, which is not installed", hint, USAGE)
    if os.environ.get("REKNIT_DEBUG"):
        raise error
    # Its message could quote a secret.
    hint = "run it again with REKNIT_DEBUG=1 for a traceback, which may show secrets"
    fail(f"reknit hit an internal error ({type(error).__name__})", hint, 1)


def fail(message: str, hint: str, status: int) -> NoReturn:
    lines = (_one_line(f"error: {message}"), _one_line(f"hint: {hint}"))
    print(*lines, sep="\n", file=sys.stderr)
    sys.exit(status)


def retry(attempt: Callable[[], T], wait_s: float, *transient: type[Exception]) -> T:
    """Repeat an attempt for up to `wait_s`, while it raises one of the `transient` errors."""
    deadline = time.monotonic() + wait_s
    while True:
        try:
            return attempt()
        except transient:
            if time.monotonic() >= deadline:
                raise
        time.sleep(HEARTBEAT_S)


def warn(message: str) -> None:
    print(_one_line(f"warning: {message}"), file=sys.stderr)


def _one_line(text: str) -> str:
    """A file's name, or a server's words, must not drive the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
