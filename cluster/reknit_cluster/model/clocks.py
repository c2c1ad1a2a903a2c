"""Compares the services' wall clocks. They order no events, but tokens expire by them."""

from collections import deque
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from math import isfinite
from statistics import median_low

from reknit_cluster.limits import CLOCK_SAMPLES, CLOCK_WARNING_S, DAY_S

_FARTHEST_S = 36525 * DAY_S


class ClockOffset:
    """How far another service's clock is ahead of ours, from the times in its latest messages."""

    def __init__(self) -> None:
        self._samples = deque[float](maxlen=CLOCK_SAMPLES)

    def note(self, theirs: float, ours: float) -> None:
        """Add a sample. Release 0.1 sends no time (0), and a faulty peer may send any number."""
        if theirs and isfinite(theirs):
            self._samples.append(max(-_FARTHEST_S, min(_FARTHEST_S, theirs - ours)))

    @property
    def ahead_s(self) -> float:
        """The offset in seconds: the highest sample, since delay only makes a clock look behind."""
        return max(self._samples, default=0)


def offsets_from_median(ahead_s: Mapping[str, float]) -> dict[str, float]:
    """Turn each service's offset from one common clock into its offset from the median clock."""
    middle = median_low(ahead_s.values())
    return {service: offset - middle for service, offset in ahead_s.items()}


def skew_warnings(offsets: Mapping[str, float]) -> Iterator[str]:
    for service, offset in offsets.items():
        if abs(offset) > CLOCK_WARNING_S:
            way = "ahead of" if offset > 0 else "behind"
            yield (
                f"the clock of {service} is {span_text(abs(offset))} {way} the others: "
                "set it, since tokens are refused once clocks differ by 4 minutes"
            )


def span_text(seconds: float) -> str:
    for unit, size in (("days", DAY_S), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{round(seconds / size):,} {unit}"
    return f"{round(seconds)} seconds"


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
