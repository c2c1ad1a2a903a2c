"""Standard input and output: results, hidden prompts, private files and progress bars."""

import json
import os
import select
import signal
import sys
import termios
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO, cast

import typer

from reknit_cli.failures import one_line, warn, with_hint
from reknit_cluster.disk.files import replacing
from reknit_cluster.errors import BadRequest, ReknitError

# The longest line that a terminal passes on. It silently truncates a longer one.
_LINE_BYTES_MAX = 4095 if sys.platform == "linux" else 1023
_PASTE_S = 0.05
"""Input that follows a prompt's line within this time is taken for the rest of a paste."""
_QUIET_S = 0.3  # Work that ends within this time shows no progress bar.


def print_result(result: Any, as_json: bool, for_people: str | Callable[[Any], None]) -> None:
    """Print a result as JSON, or else for people: as the given text, or with the given function."""
    if as_json or isinstance(for_people, str):
        typer.echo(json.dumps(result) if as_json else for_people)
    else:
        for_people(result)


def print_change(summary: str, warnings: Iterable[str]) -> None:
    typer.echo(summary)
    for warning in warnings:
        warn(warning)


def print_names(key: str, names: Sequence[str], as_json: bool) -> None:
    """Print one name on each line, or a JSON object that has the names under `key`."""
    if names or as_json:
        print_result({key: names}, as_json, "\n".join(map(one_line, names)))


def print_fields(fields: Mapping[str, Any], as_json: bool) -> None:
    """Print a line for each field that is not empty, or all of the fields as JSON."""
    shown = {key: value for key, value in fields.items() if value not in ("", None, [], {})}
    width, lines = max(map(len, shown), default=0), []
    for key, value in shown.items():
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        lines.append(one_line(f"{key:<{width}}  {text}"))
    print_result(fields, as_json, "\n".join(lines))


def is_interactive() -> bool:
    return all(file and file.isatty() for file in (sys.stdin, sys.stderr))


def require_yes(question: str, otherwise: str) -> None:
    """Ask a question, and raise with the message `otherwise` unless the answer is yes."""
    print(one_line(f"{question} [y/N] "), end="", file=sys.stderr, flush=True)
    if standard_input().readline().strip().lower() not in (b"y", b"yes"):
        raise with_hint(ReknitError(otherwise), "answer y, or give --yes")


def standard_input() -> BufferedReader:
    if sys.stdin is None:
        raise BadRequest("standard input is closed")
    return cast(BufferedReader, sys.stdin.buffer)


def prompt_hidden(question: str) -> bytes:
    """Read one line without echo, and refuse a paste of several lines.

    getpass is not used, because it would keep the first line of a pasted key and drop the rest.
    """
    terminal = sys.stdin.fileno()
    before, hidden = termios.tcgetattr(terminal), termios.tcgetattr(terminal)
    hidden[3] &= ~termios.ECHO
    try:
        termios.tcsetattr(terminal, termios.TCSADRAIN, hidden)
        print(question, end="", file=sys.stderr, flush=True)
        line = os.read(terminal, _LINE_BYTES_MAX + 1).removesuffix(b"\n")
        hidden[3] &= ~termios.ICANON  # Without line buffering, a last line with no newline is seen.
        termios.tcsetattr(terminal, termios.TCSANOW, hidden)
        has_more = False
        while select.select([terminal], [], [], _PASTE_S)[0] and (more := os.read(terminal, 4096)):
            has_more |= bool(more.strip())
    finally:
        termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
        print(file=sys.stderr)
    if has_more or not line or len(line) >= _LINE_BYTES_MAX:
        fault = "nothing was typed" if not (line or has_more) else "a prompt takes one short line"
        raise with_hint(BadRequest(f"{fault}, so nothing was stored"), "use --file, or a pipe")
    return line


@contextmanager
def output_to(path: Path | None) -> Iterator[BinaryIO]:
    """Open standard output, or a private file that appears only once it is complete."""
    if path is None or str(path) == "-":
        if sys.stdout is None:
            raise BadRequest("standard output is closed")
        # Use a buffered file, since sys.stdout may be unbuffered and would then drop the rest of a
        # short write.
        with os.fdopen(sys.stdout.fileno(), "wb", closefd=False) as file:
            yield file
    elif path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        with path.open("wb") as file:
            yield file
    else:
        clean_up_on_signals()
        with replacing(path.resolve()) as file:
            yield file


def clean_up_on_signals() -> None:
    """Turn SIGTERM and SIGHUP into a normal exit, which removes half-written plaintext files."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(128 + received))


@contextmanager
def progress(
    label: str, total: int | None = None, *, in_bytes: bool = True, wanted: bool = True
) -> Iterator[Callable[[int, int | None], None]]:
    """Yield a function that updates a progress bar on standard error.

    The bar appears only on a terminal, and only once the work has taken a while.
    """
    shown_from, bar = time.monotonic() + _QUIET_S, None
    with ExitStack() as stack:

        def update(done: int, known_total: int | None) -> None:
            nonlocal bar
            if wanted and sys.stderr.isatty() and time.monotonic() >= shown_from:
                bar = bar or stack.enter_context(_bar(label, in_bytes=in_bytes))
                bar.update(bar.task_ids[0], completed=done, total=known_total or total)

        yield update


def _bar(label: str, *, in_bytes: bool) -> Any:
    from rich import progress as bars
    from rich.console import Console

    counts = [bars.DownloadColumn(binary_units=True), bars.TransferSpeedColumn()]
    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        *(counts if in_bytes else [bars.MofNCompleteColumn()]),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(label, total=None)
    return bar
