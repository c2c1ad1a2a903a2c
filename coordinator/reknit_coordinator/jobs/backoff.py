"""The growing pause before failed work is tried again, for every kind of job."""

from math import inf

from reknit_cluster.runtime import monotonic


class Backoff:
    """A pause that grows by `factor` with each failure in a row, between two bounds."""

    def __init__(self, bounds_s: tuple[float, float], factor: float = 2, failures: int = 0) -> None:
        self._bounds_s, self._factor = bounds_s, factor
        self._pause_after(failures)

    @property
    def is_over(self) -> bool:
        return monotonic() >= self._ends_at

    def record(self, *, has_failed: bool) -> None:
        """Start a longer pause after a failure. A success ends the pause and resets `failures`."""
        self._pause_after(self.failures + 1 if has_failed else 0)

    def hold(self) -> None:
        """Pause until the outcome of the attempt that is under way has been recorded."""
        self._ends_at = inf

    def cut_short(self) -> None:
        """End the present pause, but go on counting failures."""
        self._ends_at = -inf

    def _pause_after(self, failures: int) -> None:
        shortest_s, longest_s = self._bounds_s
        pause_s = min(longest_s, shortest_s * self._factor ** min(failures - 1, 32))
        self.failures, self._ends_at = failures, monotonic() + pause_s if failures else -inf
