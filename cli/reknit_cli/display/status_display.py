"""Prints the cluster's status: once, or continually for `reknit status --watch`."""

import json
import time
from collections.abc import Iterator
from typing import NoReturn

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from reknit import Client, Unavailable
from reknit_cli.display.formatting import Document, console, show_table, size, state, table_of
from reknit_cli.display.job_display import progress_of

_WATCH_S = 0.5


def show_status(status: Document) -> None:
    for part in _parts(status):
        console.print(part, soft_wrap=isinstance(part, Text))


def watch_status(client: Client, *, as_json: bool) -> NoReturn:
    """Redraw the status on a terminal. To a pipe or a file, print it whenever it changes."""
    if as_json or not console.is_terminal:
        last = None
        while True:
            status = _fetch_status(client)
            nodes = [node | {"free_bytes": 0} for node in status.get("nodes", ())]
            if last != (last := status | {"nodes": nodes}):
                _print(status, as_json=as_json)
            time.sleep(_WATCH_S)
    with Live(console=console, auto_refresh=False) as live:
        while True:
            live.update(Group(*_watched(_fetch_status(client))), refresh=True)
            time.sleep(_WATCH_S)


def _fetch_status(client: Client) -> Document:
    """Return the status and the running jobs. An outage is shown, and does not end the watch."""
    try:
        status = client.status()
        jobs = client.jobs() if "" in client.own_token()["admin"] else []
    except Unavailable as error:
        return {"health": "unavailable", "error": str(error)}
    return status | {"jobs": [job for job in jobs if job["state"] == "running"]}


def _print(status: Document, *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(status), flush=True)
    else:
        console.print(Group(*_watched(status)), end="\n\n")


def _watched(status: Document) -> Iterator[RenderableType]:
    yield Text(time.strftime("%H:%M:%S"), "dim")
    if "error" in status:
        yield Text.assemble(state("unavailable"), f" ({status['error']})")
    else:
        yield from _parts(status)
        yield from map(progress_of, status["jobs"])


def _parts(status: Document) -> Iterator[RenderableType]:
    notes = [f"{status['shares_missing']:,} shares missing"]
    if not status["writable"] and not status["problem"]:
        notes.append("too few nodes can take a write")
    if status["versions_at_risk"]:
        notes.append(f"{status['versions_at_risk']:,} of the versions have no share to spare")
    if status["versions_unreadable"]:
        notes.append(f"{status['versions_unreadable']:,} of the versions cannot be read")
    yield Text.assemble(state(status["health"]), f" ({', '.join(notes)}): {status['summary']}")
    nodes = status["nodes"]
    yield table_of(("NODE", "STATE", "SHARES", "MISSING", "FREE", "ADDRESS"), map(_row, nodes))
    if governance := status.get("governance"):  # A gateway of release 0.1 does not say.
        yield Text(_who_decides(governance))
    for name, problem in [
        ("cluster", status["problem"]),
        *((n["name"], n["problem"]) for n in nodes),
    ]:
        if problem:
            yield Text(problem if name in problem else f"{name}: {problem}")
    for lost in status["unrecoverable"]:
        yield Text(f"too few shares are left of {lost['name']} version {lost['version']}", "red")
    if more := status["versions_unrecoverable"] - len(status["unrecoverable"]):
        yield Text(f"and of {more:,} more versions", "red")
    for warning in status["warnings"]:
        yield Text(f"warning: {warning}", "yellow")


def _who_decides(governance: Document) -> str:
    if governance["kind"] == "single-admin":
        return "One admin: whoever holds the admin's folder can read every secret."
    threshold, operators = governance["threshold"], ", ".join(governance["operators"])
    kind = "Being converted" if governance["kind"] == "converting" else "Governed"
    text = f"{kind}: {threshold} of the operators {operators} must agree."
    if threshold == 1:
        text = f"{kind}, with a threshold of 1: any of {operators} can read every secret."
    guards = ", ".join(map(repr, governance["guards"]))
    return f"{text} Guarded: {guards}." if guards else text


def _row(node: Document) -> list[str | Text]:
    counts = (f"{node[key]:,}" for key in ("shares", "shares_missing"))
    free = "" if node["state"] == "down" else size(node["free_bytes"])
    return [node["name"], state(node["state"]), *counts, free, node["address"]]


def show_groups(status: Document) -> None:
    nodes, rows = {node["name"]: node for node in status["nodes"]}, []
    for group in status["groups"]:
        up = [nodes[n] for n in group["nodes"] if nodes.get(n, {}).get("state", "down") != "down"]
        rows.append(
            (
                group["name"],
                group["state"],
                f"{len(up)} of {len(group['nodes'])}",
                f"{max((node['shares'] for node in up), default=0):,}",
                size(min((node["free_bytes"] for node in up), default=0)),
                ", ".join(group["profiles"]),
            )
        )
    show_table(("GROUP", "STATE", "NODES UP", "VERSIONS", "FREE", "PROFILES"), rows)
