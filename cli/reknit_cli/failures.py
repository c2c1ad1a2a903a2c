"""How a command fails: one line, a hint, and an exit status that tells the kind of failure."""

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
"""Libraries that deploy/Dockerfile leaves out. Only `--galois` and `--plot` need them."""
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
"""For each kind of error, the exit status and the usual hint. The first match applies."""


def with_hint(error: errors.ReknitError, hint: str) -> errors.ReknitError:
    """Attach the next step that is printed under the error's message, and return the error."""
    error.details["hint"] = hint
    return error


def exit_with_error(error: Exception, command: str) -> NoReturn:
    """Print an error with a hint, and exit. `command`, such as `reknit get`, is for the hint."""
    usage = f"{command} --help"
    if isinstance(error, errors.ReknitError):
        status, usual = next(kind for base, kind in _KINDS.items() if isinstance(error, base))
        fail(str(error), error.details.get("hint") or error.hint or usual or usage, status)
    if isinstance(error, typer.TyperException):
        if type(error).__name__ == "NoArgsIsHelpError":  # Typer has printed the help already.
            sys.exit(USAGE)
        message = error.format_message().removesuffix(".")
        # Replace the parser's message, which quotes the argument: it may be a password.
        if message.startswith("Got unexpected extra argument"):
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
        # The status is not 1, because 1 from `reknit audit` means that the scheme leaks.
        hint = f"the service image omits it: run the command elsewhere, or pip install {error.name}"
        fail(f"this command needs the library {error.name}, which is not installed", hint, USAGE)
    if os.environ.get("REKNIT_DEBUG"):
        raise error
    # An unexpected error's message could quote a secret, so only its type is shown.
    hint = "run it again with REKNIT_DEBUG=1 for a traceback, which may show secrets"
    fail(f"reknit hit an internal error ({type(error).__name__})", hint, 1)


def fail(message: str, hint: str, status: int) -> NoReturn:
    lines = (one_line(f"error: {message}"), one_line(f"hint: {hint}"))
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
    print(one_line(f"warning: {message}"), file=sys.stderr)


def note(message: str) -> None:
    print(one_line(message), file=sys.stderr)


def one_line(text: str) -> str:
    """Blank out control characters, so that a file's name or a server cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
