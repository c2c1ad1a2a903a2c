"""What a benchmark reports: a figure, or ours beside another's. Each may have a target."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str
    limit: float | None = None

    @property
    def missed(self) -> bool:
        return self.limit is not None and self.value > self.limit

    def __str__(self) -> str:
        verdict = "MISSES" if self.missed else "within"
        target = "" if self.limit is None else f"  ({verdict} {self.limit:.3g})"
        return f"{self.what:<48}{number(self.value):>8} {self.unit}{target}"


@dataclass(frozen=True)
class Comparison:
    what: str
    ours: float
    theirs: float
    unit: str
    peer: str
    required: float | None = None
    """The ratio that ours must reach; for a time, the ratio that it must stay within."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def is_time(self) -> bool:
        return self.unit in ("s", "ms")

    @property
    def missed(self) -> bool:
        if self.required is None:
            return False
        return self.ratio > self.required if self.is_time else self.ratio < self.required

    def __str__(self) -> str:
        line = f"{Figure(self.what, self.ours, self.unit)}; {self.peer} {number(self.theirs)}"
        bound = f"{'at most' if self.is_time else 'at least'} {self.required}"
        target = f"  ({'MISSES' if self.missed else 'meets'} {bound})" if self.required else ""
        return f"{line}; ratio {number(self.ratio)}{target}"


Result: TypeAlias = Figure | Comparison


class MissingPeer(Exception):
    """A program that a benchmark needs is not installed. The message says how to get it."""


def in_turns(rounds: int, *measures: Callable[[], float]) -> list[float]:
    """Take each measure in turn, so that a noisy minute hits all alike. Returns their medians."""
    taken = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(values) for values in zip(*taken, strict=True)]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
