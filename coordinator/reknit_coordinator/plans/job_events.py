"""Keeps a job's list of events, and its counts of who sent how many bytes to whom. No I/O."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from reknit_cluster import limits
from reknit_protos.coordinator_pb2 import Flow, Job, JobEvent, Traffic
from reknit_protos.node_pb2 import RepairProgress

_UINT64_MAX = 2**64 - 1
_ROUND_FIELDS = {1: "round_one_bytes", 2: "round_two_bytes"}


class ProgressDelta(NamedTuple):
    """What a node has sent and rebuilt between two of its reports."""

    flows: list[Flow]
    rebuilt_bytes: int

    @classmethod
    def between(
        cls, last: RepairProgress, report: RepairProgress, place: int, names: Mapping[int, str]
    ) -> "ProgressDelta":
        flows = []
        for number, field in _ROUND_FIELDS.items():
            before, now = getattr(last, field), getattr(report, field)
            for other, name in names.items():
                if (sent := now.get(other, 0) - before.get(other, 0)) > 0:
                    flows.append(Flow(round=number, sender=names[place], receiver=name, bytes=sent))
        return cls(flows, max(0, report.rebuilt_bytes - last.rebuilt_bytes))


def add_up(totals: Job | Traffic, delta: ProgressDelta) -> None:
    totals.repaired_bytes = _sum(totals.repaired_bytes, delta.rebuilt_bytes)
    for flow in delta.flows:
        field = _ROUND_FIELDS[flow.round]
        setattr(totals, field, _sum(getattr(totals, field), flow.bytes))


def count(job: Job, delta: ProgressDelta) -> None:
    add_up(job, delta)
    known = {(flow.round, flow.sender, flow.receiver): flow for flow in job.flows}
    for new in delta.flows:
        if flow := known.get((new.round, new.sender, new.receiver)):
            flow.bytes = _sum(flow.bytes, new.bytes)
        elif len(job.flows) < limits.JOB_FLOWS_MAX:
            job.flows.append(new)


def add_event(job: Job, kind: str, text: str) -> None:
    """Add an event to a job. A large repair has many batches, so repeated events are merged."""
    event = JobEvent(seconds=round(job.seconds, 3), kind=kind, text=text[:300])
    last = next((told for told in reversed(job.events) if told.kind == kind), None)
    if last and last.text == event.text and kind in ("plan", "phase", "setback"):
        return
    if last and kind == "rebuilt" and job.events[-1].kind == kind:
        last.CopyFrom(event)
        return
    if len(job.events) >= limits.JOB_EVENTS_MAX:
        del job.events[limits.JOB_EVENTS_MAX // 2]
    job.events.append(event)


def join_names(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _sum(total: int, more: int) -> int:
    """Add without overflowing a uint64, since a lying node could report any number."""
    return min(_UINT64_MAX, total + more)
