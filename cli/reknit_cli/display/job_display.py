"""Prints jobs: as a list, live while one runs, and as a final report."""

from collections.abc import Iterator
from contextlib import nullcontext

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from reknit import Client
from reknit_cli.display.formatting import Document, console, show_table, size, state, table_of

_COUNTED = {
    "scrub": "versions checked",
    "refresh": "versions refreshed",
    "rebuild": "records read",
    "move": "versions moved",
}
"""What `done` and `total` count in each kind of job. The other kinds count rebuilt shares."""
_EVENT_STYLES = {"down": "red", "setback": "yellow", "up": "green", "rebuilt": "green"}


def show_jobs(listing: Document) -> None:
    show_table(
        ("ID", "KIND", "STATE", "DONE", "REPAIRED", "WIRE", "TIME"),
        (
            (
                job["id"],
                job["kind"],
                state(job["state"]),
                f"{job['done']:,}/{job['total']:,}",
                size(job["repaired_bytes"]),
                size(job["wire_bytes"]),
                f"{job['seconds']:.1f} s",
            )
            for job in listing["jobs"]
        ),
    )


def follow_job(client: Client, job: Document) -> Document:
    """Print a job's events until the job ends, and return the finished job.

    A terminal also shows a progress bar, and the traffic in each of a repair's two rounds.
    """
    told: set[tuple[object, ...]] = set()
    live = Live(console=console, transient=True, auto_refresh=False)

    def update(job: Document) -> None:
        events = job["events"]
        if job["state"] == "running" and events and events[-1]["kind"] == "rebuilt":
            events = events[:-1]  # The last event's count of rebuilt shares is still rising.
        for event in events:
            if (key := tuple(event.values())) not in told:
                told.add(key)
                line = f"{event['seconds']:7.1f} s  {event['text']}"
                console.print(line, style=_EVENT_STYLES.get(event["kind"], "dim"), soft_wrap=True)
        live.update(Group(progress_of(job), _rounds(job)), refresh=live.is_started)

    with live if console.is_terminal else nullcontext():
        update(job := client.wait_for_job(job["id"], update))
    return job


def progress_of(job: Document) -> RenderableType:
    text = f"{job['done']:,} of {job['total']:,} {_counted(job)}" if job["total"] else ""
    if job["seconds_left"] is not None:
        text += f", about {job['seconds_left']:,.0f} s left"
    line = Table.grid(padding=(0, 2))
    line.add_row(Text(title_of(job)), ProgressBar(job["total"] or None, job["done"], 20), text)
    return line


def title_of(job: Document) -> str:
    report = job["report"]
    return f"{report['fault']} {', '.join(report['nodes'])}" if "fault" in report else job["kind"]


def _rounds(job: Document) -> RenderableType:
    rows = []
    for number, word in enumerate(("one", "two"), 1):
        if flows := [flow for flow in job["flows"] if flow["round"] == number]:
            ends = (", ".join(sorted({flow[end] for flow in flows})) for end in ("from", "to"))
            rows.append((f"round {word}", size(job[f"round_{word}_bytes"]), " -> ".join(ends)))
    return table_of((), rows)


def _counted(job: Document) -> str:
    return _COUNTED.get(job["kind"], "shares rebuilt")


def show_job(job: Document) -> None:
    report, repaired = job["report"], job["repaired_bytes"]
    console.print(
        f"{title_of(job)}:", state(job["state"]), f"after {job['seconds']:.1f} s (job {job['id']})"
    )
    rows = [(_counted(job), f"{job['done']:,} of {job['total']:,}", "")]
    if "heal_seconds" in report:
        rows.insert(
            0,
            ("time to heal", f"{report['heal_seconds']:.2f} s", "from the fault"),
        )
    if "records_taken" in report:
        rows.append(("records that were news", f"{report['records_taken']:,}", ""))
        rows.append(("puts kept in lost+found/", f"{report['lost_and_found']:,}", ""))
        rows.append(("nodes not heard", ", ".join(report["silent"]) or "none", ""))
    if job["kind"] == "scrub":
        rows += _findings(report)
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


def _findings(report: Document) -> Iterator[tuple[str, str, str]]:
    """Yield the rows of a scrub's findings. One just begun, or from release 0.1, lacks some."""
    if "finishes" in report:
        yield "finishes the scrub", report["finishes"], ""
    for title, key, meaning in (
        ("damaged shares", "found_damaged", "gone, or with a bad checksum"),
        ("wrong shares", "found_wrong", "outvoted, under a good checksum"),
        ("disputed versions", "disputed", "their shares disagree: read them as a writer"),
    ):
        if key in report:
            yield title, f"{report[key]:,}", meaning if report[key] else ""
    for title, key in (("bad shares on", "found_on"), ("shares not checked on", "skipped")):
        for node, count in sorted(report.get(key, {}).items()):
            yield f"{title} {node}", f"{count:,}", ""


def show_soak(verdict: Document) -> None:
    console.print("soak:", state(verdict["verdict"]), f"after {verdict['seconds']:.0f} s")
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
