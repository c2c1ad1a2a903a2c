"""Turns secrets into environment variables, and runs a program with them, for `reknit run`."""

import errno
import os
import re
import shutil
import signal
from collections.abc import Mapping, Sequence
from typing import NoReturn

from reknit._sdk.operations import AsyncSecrets
from reknit_cli.failures import fail, with_hint
from reknit_cli.transfer import folders
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import KIB

_VARIABLE_BYTES_MAX = 128 * KIB  # Linux's limit on one environment variable.
_CANNOT_RUN, _NO_SUCH_COMMAND = 126, 127  # The exit statuses that a shell uses for these failures.
_ELSEWHERE = "use a narrower --prefix, or `reknit export --format yaml`"


async def fetch(client: AsyncSecrets, prefixes: Sequence[str], *, upper: bool) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    for folder in map(folders.as_folder, prefixes):
        values = await folders.values_in(client, folder, _VARIABLE_BYTES_MAX)
        found |= variables(values, folder, upper=upper)
    return found


def variables(values: Mapping[str, bytes], folder: str, *, upper: bool) -> dict[str, bytes]:
    """Key each value by a variable name: its secret's name after `folder`, made shell-safe."""
    names: dict[str, str] = {}
    for name, value in values.items():
        variable = re.sub(r"[^A-Za-z0-9_]|^(?=[0-9])", "_", name.removeprefix(folder))
        variable = variable.upper() if upper else variable
        if names.setdefault(variable, name) != name:
            error = BadRequest(f"{names[variable]!r} and {name!r} would both be {variable}")
            raise with_hint(error, _ELSEWHERE)
        if b"\0" in value:
            raise with_hint(
                BadRequest(f"{name!r} has a NUL byte, which no variable can"), _ELSEWHERE
            )
    return {variable: values[name] for variable, name in names.items()}


def exec_command(
    command: Sequence[str], inherited: Mapping[str, str], secrets: Mapping[str, bytes]
) -> NoReturn:
    """Replace this process, so that signals and the exit status are the command's own."""
    # The program is found by the caller's PATH, so that a secret named PATH cannot choose it.
    program = command[0] if "/" in command[0] else shutil.which(command[0])
    if not program:
        fail(f"there is no command {command[0]!r}", "check its name, and PATH", _NO_SUCH_COMMAND)
    # Restore the two signals that Python ignores, or the program would ignore them too.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    given = {os.fsencode(key): os.fsencode(value) for key, value in inherited.items()}
    try:
        os.execve(program, list(command), given | {k.encode(): v for k, v in secrets.items()})
    except OSError as error:
        if error.errno == errno.E2BIG:
            fail("the secrets are too large for an environment", _ELSEWHERE, _CANNOT_RUN)
        status = _NO_SUCH_COMMAND if error.errno == errno.ENOENT else _CANNOT_RUN
        fail(f"cannot run {program}: {error.strerror}", "check its path, and its #! line", status)
