"""Shows the audit trail: a line for each request, and then what the trail may lack."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeAlias

import typer

from reknit_cli.failures import warn

Document: TypeAlias = dict[str, Any]

_TITLES = ("TIME (UTC)", "EVENT", "WHAT", "WHO", "FROM", "LOGGED BY")
_PADDED_MAX = 48  # One long name must not widen every line.
_DETAILS = ("wanted", "reason", "detail", "role", "kind", "outcome", "version", "count")
_LISTS = ("versions", "settings", "policies")


def show_entries(trail: Document) -> None:
    rows = [_TITLES, *(tuple(map(_printable, _cells(entry))) for entry in trail["entries"])]
    widths = [min(_PADDED_MAX, max(map(len, column))) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def warn_of_gaps(trail: Document) -> None:
    for warning in _gaps(trail):
        warn(warning)


def _cells(entry: Document) -> Iterator[str]:
    yield _time(entry["time"])
    yield entry["event"]
    details = [f"{key} {entry[key]}" for key in _DETAILS if key in entry]
    details += [f"{key} {' '.join(map(str, entry[key]))}" for key in _LISTS if entry.get(key)]
    yield _with_notes(entry.get("name") or entry.get("target"), details)
    subject, login = entry.get("subject"), entry.get("login")
    notes = [f"login {login}"] if login and login != subject else []
    if token := entry.get("token"):
        notes.append(" ".join(filter(None, ["token", entry.get("token_name"), token])))
    yield _with_notes(subject, notes)
    through = f"direct client {entry['client']}" if "client" in entry else entry.get("gateway")
    yield " via ".join(filter(None, [entry.get("source"), through])) or "-"
    reporter = [f"the word of {entry['reported_by']}"] if "reported_by" in entry else []
    yield _with_notes(",".join(entry["nodes"]), reporter)


def _with_notes(text: str | None, notes: list[str]) -> str:
    if text and notes:
        return f"{text} ({'; '.join(notes)})"
    return text or "; ".join(notes) or "-"


def _gaps(trail: Document) -> Iterator[str]:
    by_state = defaultdict[str, list[Document]](list)
    for node in trail["nodes"]:
        by_state[node["state"]].append(node)
    for node in by_state["silent"]:
        yield f"{node['name']} did not answer in full: {node['problem']}"
    if short := by_state["short"]:
        starts = (f"{n['name']} ({_time(n['covers_from'] or 'later')})" for n in short)
        yield f"these nodes' logs do not reach back far enough: {', '.join(starts)}"
    for node in by_state["cut-off"]:
        step = f"--until {node['covers_from']}" if node["covers_from"] else "a narrower query"
        yield f"{node['name']} has older lines than are shown: raise --limit, or use {step}"
    if "" not in trail["prefixes"]:
        yield f"this token sees only the names under {', '.join(trail['prefixes'])}"


def _time(text: str) -> str:
    return text[:19].replace("T", " ")


def _printable(text: str) -> str:
    """Escape whatever could drive the terminal, or turn a line's text around."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
