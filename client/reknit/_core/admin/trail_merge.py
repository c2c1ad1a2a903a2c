"""Merges several nodes' audit lines into one entry for each request. This module is pure.

Lines are merged only if they agree in every field but the time, and an entry takes at most one
request from each node. So a lying node can add entries of its own, or its name to a true one, but
cannot change or absorb another node's line. Nor can a caller who reuses a request's id.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low

from reknit_cluster import limits
from reknit_cluster.telemetry.audit_lines import Fields, time_text


@dataclass(slots=True)
class _Sighting:
    """One request as one node logged it: a line, or a line for each block or page."""

    time: float
    parts: set[int]


class NodeTrail:
    """The requests that one node has logged, which are added newest first."""

    def __init__(self) -> None:
        self.sightings = defaultdict[str, list[_Sighting]](list)
        """By the fields that the request's lines share, as JSON."""
        self.count = self.size_bytes = 0

    def add(self, fields: Fields, time: float) -> None:
        shared = {key: value for key, value in fields.items() if key not in ("block", "page")}
        part: int = fields.get("block") or fields.get("page") or 0
        key = json.dumps(shared, sort_keys=True)
        same = self.sightings[key]
        if same and part not in same[-1].parts and abs(same[-1].time - time) <= _window_s(fields):
            same[-1].time = min(same[-1].time, time)
            same[-1].parts.add(part)
            self.size_bytes += 32
        else:
            same.append(_Sighting(time, {part}))
            self.count, self.size_bytes = self.count + 1, self.size_bytes + len(key)


def merge(trails: Mapping[str, NodeTrail]) -> list[Fields]:
    """Return the entries, oldest first. Each has the median of its nodes' times."""
    by_key = defaultdict[str, list[tuple[float, str]]](list)
    for node, trail in trails.items():
        for key, sightings in trail.sightings.items():
            by_key[key] += ((sighting.time, node) for sighting in sightings)
    entries = []
    for key, seen in by_key.items():
        fields = json.loads(key)
        for times in _requests(sorted(seen), _window_s(fields)):
            time = time_text(median_low(times.values()))
            entries.append({"time": time, **fields, "nodes": sorted(times)})
    return sorted(entries, key=lambda entry: entry["time"])


def _requests(seen: list[tuple[float, str]], window_s: float) -> list[dict[str, float]]:
    """Put each sighting with the earliest recent request that lacks its node."""
    requests, first_open = list[dict[str, float]](), Counter[str]()
    for time, node in seen:
        place = first_open[node]
        while place < len(requests) and time - max(requests[place].values()) > window_s:
            place += 1
        if place == len(requests):
            requests.append({})
        requests[place][node], first_open[node] = time, place + 1
    return requests


def _window_s(fields: Fields) -> float:
    is_vague = fields["event"] in ("read", "denied") and "request_id" not in fields
    return limits.TRAIL_SAME_READ_S if is_vague else limits.TRAIL_SAME_REQUEST_S
