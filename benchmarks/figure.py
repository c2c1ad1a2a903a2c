"""One measured figure, and the limit that it must stay under, if it has one."""

from dataclasses import dataclass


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
        number = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        verdict = "MISSES" if self.missed else "within"
        target = "" if self.limit is None else f"  ({verdict} {self.limit:.3g})"
        return f"{self.what:<44}{number:>8} {self.unit}{target}"
