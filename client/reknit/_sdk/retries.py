"""When a request is tried again, and for how long."""

import secrets
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from reknit._sdk.waiting import OnLoop
from reknit_cluster.errors import Corrupt, Overloaded, Unavailable, Unreachable
from reknit_cluster.limits import CLIENT_PAUSE_S

T = TypeVar("T")


class NotSent(Unreachable):
    """No connection was made."""

    hint = "start a cluster with `reknit up`, or set REKNIT_ADDR"


class NeverAnswered(NotSent):
    """Nothing at the address has ever answered as it should, so it is likely wrong."""


class Patience:
    """One request's. It starts to run out at the first failure."""

    def __init__(self, waiting: OnLoop, retry_s: float) -> None:
        self._waiting, self._retry_s = waiting, retry_s
        self.renew()

    def renew(self) -> None:
        self._deadline: float | None = None
        self._pause_s = CLIENT_PAUSE_S[0]

    async def outlasts(self, error: Unavailable) -> bool:
        """Pause and return True, if another try is worth it."""
        now = time.monotonic()
        self._deadline = self._deadline or now + self._retry_s
        if isinstance(error, Corrupt | NeverAnswered) or now >= self._deadline:
            return False
        pause_s = secrets.SystemRandom().uniform(self._pause_s / 2, self._pause_s)
        await self._waiting.sleep(min(pause_s, self._deadline - now))
        self._pause_s = min(2 * self._pause_s, CLIENT_PAUSE_S[1])
        return True

    async def read(self, work: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await work()
            except Unavailable as error:
                if not await self.outlasts(error):
                    raise

    async def write(
        self, work: Callable[[], Awaitable[T]], can_repeat: Callable[[bool], bool] | None = None
    ) -> T:
        """`can_repeat` is told whether a try may have taken effect. By default, that forbids it."""
        in_doubt = False
        while True:
            try:
                return await work()
            except Unavailable as error:
                in_doubt |= not isinstance(error, NotSent | Overloaded)
                if (can_repeat(in_doubt) if can_repeat else not in_doubt) and await self.outlasts(
                    error
                ):
                    continue
                error.details["in_doubt"] = in_doubt
                if (
                    in_doubt
                    and isinstance(error, Unreachable | Overloaded)
                    and "may or" not in str(error)
                ):
                    error.args = (f"{error}; the write may or may not have taken effect",)
                raise
