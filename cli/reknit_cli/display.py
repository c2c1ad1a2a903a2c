"""Status and jobs, for people to read."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from reknit import Client

Document: TypeAlias = dict[str, Any]

console = Console(markup=False, highlight=False, emoji=False)
_COLOURS = {
    **dict.fromkeys(("healthy", "up", "succeeded", "passed"), "green"),
    **dict.fromkeys(("degraded", "repairing", "running"), "yellow"),
    **dict.fromkeys(("unavailable", "down", "failed"), "red"),
}
_COUNTED = {
    "scrub": "versions checked",
    "refresh": "versions refreshed",
    "rebuild": "records read",
    "move": "versions moved",
}


def show_status(status: Document) -> None:
    notes = [f"{status['shares_missing']:,} shares missing"]
    if not status["writable"] and not status["problem"]:
        notes.append("too few nodes can take a write")
    if status["versions_unreadable"]:
        notes.append(f"{status['versions_unreadable']:,} of the versions cannot be read")
    console.print(_state(status["health"]), f"({', '.join(notes)})")
    show_table(
        ("NODE", "STATE", "SHARES", "MISSING", "ADDRESS"),
        (
            (
                n["name"],
                _state(n["state"]),
                f"{n['shares']:,}",
                f"{n['shares_missing']:,}",
                n["address"],
            )
            for n in status["nodes"]
        ),
    )
    for name, problem in [
        ("cluster", status["problem"]),
        *((n["name"], n["problem"]) for n in status["nodes"]),
    ]:
        if problem:
            console.print(problem if name in problem else f"{name}: {problem}", soft_wrap=True)
    for secret in status["unrecoverable"]:
        lost = f"{secret['name']} version {secret['version']}"
        console.print(f"too few shares are left of {lost}", style="red", soft_wrap=True)
    if more := status["versions_unrecoverable"] - len(status["unrecoverable"]):
        console.print(f"and of {more:,} more versions", style="red")
    for warning in status["warnings"]:
        console.print(f"warning: {warning}", style="yellow", soft_wrap=True)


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


def show_jobs(jobs: Iterable[Document]) -> None:
    show_table(
        ("ID", "KIND", "STATE", "DONE", "REPAIRED", "WIRE", "TIME"),
        (
            (
                job["id"],
                job["kind"],
                _state(job["state"]),
                f"{job['done']:,}/{job['total']:,}",
                size(job["repaired_bytes"]),
                size(job["wire_bytes"]),
                f"{job['seconds']:.1f} s",
            )
            for job in jobs
        ),
    )


def follow_job(client: Client, job: Document) -> Document:
    """Show a job's progress until it ends, and return it."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    phases: set[str] = set()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def update(job: Document) -> None:
            if (phase := job["report"].get("phase")) and phase not in phases:
                phases.add(phase)
                console.print(f"  {phase}", style="dim")
            text = f"  {job['done']:,} of {job['total']:,}, {size(job['repaired_bytes'])}"
            bar.update(task, description=text, completed=job["done"], total=job["total"] or None)

        return client.wait_for_job(job["id"], update)


def show_job(job: Document) -> None:
    report, repaired = job["report"], job["repaired_bytes"]
    what = f"{report['fault']} {', '.join(report['nodes'])}" if "fault" in report else job["kind"]
    console.print(
        f"{what}:", _state(job["state"]), f"after {job['seconds']:.1f} s (job {job['id']})"
    )
    counted = _COUNTED.get(job["kind"], "shares rebuilt")
    rows = [(counted, f"{job['done']:,} of {job['total']:,}", "")]
    if "heal_seconds" in report:
        rows.insert(
            0,
            ("time to heal", f"{report['heal_seconds']:.2f} s", "from the fault"),
        )
    if "records_taken" in report:
        rows.append(("records that were news", f"{report['records_taken']:,}", ""))
        rows.append(("puts kept in lost+found/", f"{report['lost_and_found']:,}", ""))
        rows.append(("nodes not heard", ", ".join(report["silent"]) or "none", ""))
    if job["kind"] == "move":
        rows.append(("bytes on the wire", size(job["wire_bytes"]), ""))
    elif repaired:
        rows.append(("bytes repaired", size(repaired), ""))
        for title, key in (
            ("bytes on the wire", "wire_bytes"),
            ("  in round one", "round_one_bytes"),
            ("  in round two", "round_two_bytes"),
            ("the paper's upper bound", "upper_bound_bytes"),
            ("the paper's lower bound", "lower_bound_bytes"),
            ("a repair with no secrecy", "plain_bytes"),
        ):
            rows.append((title, size(job[key]), f"{job[key] / repaired:.2f} per byte repaired"))
    for title, key in (
        ("canaries read in the outage", "read_during_outage"),
        ("canaries read via the victims", "read_after_repair"),
    ):
        if key in report:
            rows.append((title, str(report[key]), "all exact"))
    show_table((), rows)
    if job["error"]:
        console.print(job["error"], soft_wrap=True)


def show_soak(verdict: Document) -> None:
    console.print("soak:", _state(verdict["verdict"]), f"after {verdict['seconds']:.0f} s")
    faults = ", ".join(f"{count} {fault}" for fault, count in sorted(verdict["faults"].items()))
    rows = [
        ("faults", faults),
        ("longest time to heal", f"{verdict['longest_heal_seconds']:.1f} s"),
        ("requests checked", f"{verdict['requests_checked']:,}"),
        ("requests refused for now", f"{verdict['requests_unanswered']:,}"),
    ]
    show_table((), rows)
    for violation in verdict["violations"]:
        console.print(violation, soft_wrap=True)


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str | Text | None]]) -> None:
    table = Table(*titles, box=None, show_header=bool(titles), pad_edge=not titles)
    for row in rows:
        table.add_row(*row)
    console.print(table)


def size(count: int) -> str:
    for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if count >> shift:
            return f"{count / (1 << shift):.1f} {unit}"
    return f"{count} B"


def _state(word: str) -> Text:
    return Text(word, _COLOURS.get(word, ""))
