"""When a request is tried again, and for how long."""

import secrets
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from reknit._sdk.waiting import AsyncWaiting
from reknit_cluster.errors import (
    Corrupt,
    Overloaded,
    ReknitError,
    Unauthenticated,
    Unavailable,
    Unreachable,
)
from reknit_cluster.limits import CLIENT_PAUSE_S

if TYPE_CHECKING:
    from reknit._sdk.signin.session import Session

T = TypeVar("T")


class NotSent(Unreachable):
    """No connection was made, so the request cannot have taken effect."""

    hint = "start a cluster with `reknit up`, or set REKNIT_ADDR"


class NeverAnswered(NotSent):
    """No Reknit service has ever answered at the address, which is therefore likely wrong."""


class Retrier:
    """Retries one request with exponential back-off, for `retry_s` from its first failure.

    If the request's token is refused, and the `session` can log in, the request gets one more try.
    """

    def __init__(self, waiting: AsyncWaiting, retry_s: float, session: "Session | None") -> None:
        self._waiting, self._retry_s, self._session = waiting, retry_s, session
        self._token = ""
        self.reset()

    def reset(self) -> None:
        """Forget earlier failures, because the request has made progress."""
        self._deadline: float | None = None
        self._pause_s = CLIENT_PAUSE_S[0]
        self._was_refused = False

    async def prepare(self) -> str:
        """Have the session get a live token for the next try, and return that token."""
        while self._session:
            try:
                self._token = (await self._session.lease()).token
                break
            except Unavailable as error:
                if not await self.back_off(error):
                    raise
        return self._token

    def may_log_in_again(self, error: Unauthenticated) -> bool:
        """Note that the token was refused, and say whether to try again with a new one."""
        can_log_in = self._session is not None and self._session.note_refusal(self._token, error)
        was_refused, self._was_refused = self._was_refused, True
        return can_log_in and not was_refused

    async def back_off(self, error: Unavailable) -> bool:
        """Pause and return True if the request should be tried again, or else return False."""
        now = time.monotonic()
        self._deadline = self._deadline or now + self._retry_s
        if isinstance(error, Corrupt | NeverAnswered) or now >= self._deadline:
            return False
        pause_s = secrets.SystemRandom().uniform(self._pause_s / 2, self._pause_s)
        await self._waiting.sleep(min(pause_s, self._deadline - now))
        self._pause_s = min(2 * self._pause_s, CLIENT_PAUSE_S[1])
        return True

    async def read(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run a request that changes nothing, and so is always safe to repeat."""
        while True:
            await self.prepare()
            try:
                return await work()
            except Unauthenticated as error:
                if not self.may_log_in_again(error):
                    raise
            except Unavailable as error:
                if not await self.back_off(error):
                    raise

    async def write(
        self, work: Callable[[], Awaitable[T]], can_repeat: Callable[[], bool] | None = None
    ) -> T:
        """Run a request that changes something.

        By default the request is repeated only while no try can have taken effect. An idempotent
        request passes `can_repeat`, which then decides alone.
        """
        in_doubt = False
        while True:
            try:
                await self.prepare()
            except ReknitError as error:
                error.details["in_doubt"] = in_doubt
                raise
            try:
                return await work()
            except Unauthenticated as error:
                # A service checks the token before it acts, so this try had no effect.
                is_safe = can_repeat() if can_repeat else not in_doubt
                if not (self.may_log_in_again(error) and is_safe):
                    error.details["in_doubt"] = in_doubt
                    raise
            except Unavailable as error:
                in_doubt |= not isinstance(error, NotSent | Overloaded)
                is_safe = can_repeat() if can_repeat else not in_doubt
                if is_safe and await self.back_off(error):
                    continue
                error.details["in_doubt"] = in_doubt
                got_no_verdict = isinstance(error, Unreachable | Overloaded)
                if in_doubt and got_no_verdict and "may or" not in str(error):
                    error.args = (f"{error}; the write may or may not have taken effect",)
                raise
