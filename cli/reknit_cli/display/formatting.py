"""Formats tables, sizes and coloured states for a terminal."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from rich.console import Console
from rich.table import Table
from rich.text import Text

Document: TypeAlias = dict[str, Any]

console = Console(markup=False, highlight=False, emoji=False)
_COLOURS = {
    **dict.fromkeys(("healthy", "up", "succeeded", "passed"), "green"),
    **dict.fromkeys(("degraded", "repairing", "running"), "yellow"),
    **dict.fromkeys(("unavailable", "down", "failed"), "red"),
}


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str | Text | None]]) -> None:
    console.print(table_of(titles, rows))


def table_of(titles: Sequence[str], rows: Iterable[Sequence[str | Text | None]]) -> Table:
    table = Table(*titles, box=None, show_header=bool(titles), pad_edge=not titles)
    for row in rows:
        table.add_row(*row)
    return table


def size(count: int) -> str:
    for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if count >> shift:
            return f"{count / (1 << shift):.1f} {unit}"
    return f"{count} B"


def state(word: str) -> Text:
    return Text(word, _COLOURS.get(word, ""))
