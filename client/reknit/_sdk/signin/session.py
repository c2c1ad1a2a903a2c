"""Owns a client's token: logs in, renews the lease, and logs in again when the token has ended.

A token is renewed halfway through what is left of its lease, by a request or else by a timer. Only
a request logs in, and only one at a time: the others wait for it, and share its outcome.
"""

import os
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from math import inf
from typing import TypeAlias

from reknit._sdk.backend import Backend, Document
from reknit._sdk.signin.logins import Login
from reknit._sdk.signin.saved import Lease, SavedLogin
from reknit_cluster import limits
from reknit_cluster.errors import (
    BadRequest,
    Forbidden,
    NotFound,
    ReknitError,
    Unauthenticated,
    Unavailable,
)

Credential: TypeAlias = str | Login | SavedLogin
"""What a client starts with: a token, a way to get one, or the file of one."""

_NO_METHOD_HINT = "check the login's method and path, which an admin sees with `reknit auth list`"
_REFUSAL_HINT = "check the login against its role, which an admin sees with `reknit role read`"


class Session:
    """Keeps a backend supplied with a live token, as far as the credential allows."""

    def __init__(self, backend: Backend, credential: Credential) -> None:
        self._backend = backend
        self._login = credential if isinstance(credential, Login) else None
        self._saved = credential if isinstance(credential, SavedLogin) else None
        self._lease: Lease | None = None
        """None until the first login, and after a service has refused a login's token."""
        self._full_lease_s = 0.0
        self._failure: ReknitError | None = None
        self._stop_timer: Callable[[], object] | None = None
        self._is_closed = False
        self._lock, self._pid = backend.waiting.new_lock(), os.getpid()
        if isinstance(credential, SavedLogin):
            self._take(credential.read())
        elif isinstance(credential, str):
            self._take(Lease(credential, inf, inf, is_renewable=False))

    async def lease(self) -> Lease:
        """Return the token for a request, after renewing it or logging in if that is due."""
        if self._pid != os.getpid():  # A fork has no timer, and may have copied a held lock.
            self._lock, self._pid = self._backend.waiting.new_lock(), os.getpid()
            self._stop_timer = None
        lease, now = self._lease, time.time()
        if not lease or (now >= lease.refresh_at and not self._can_go_on(lease, now)):
            earlier_failure = self._failure
            async with self._lock:
                if self._failure and self._failure is not earlier_failure and not self._is_live():
                    raise copy(self._failure)
                lease = await self._refreshed()
        if not self._stop_timer:
            self._set_timer()
        return lease

    def note_refusal(self, token: str, error: Unauthenticated) -> bool:
        """Note that a service refused a token. Returns whether a login can replace the token."""
        if self._saved:
            error.details["hint"] = "run `reknit login` again, or `reknit logout`"
        elif self._login and (lease := self._lease) and lease.token == token:
            self._lease = None
        return self._login is not None

    async def renew(self, increment_s: int = 0) -> Document:
        """Renew the present token now, and return the answer."""
        async with self._lock:
            if not self._lease:
                raise Unauthenticated("the token has ended")
            return await self._renew(self._lease, increment_s)

    def close(self) -> None:
        self._is_closed = True
        if self._stop_timer and self._pid == os.getpid():
            self._stop_timer()

    def _can_go_on(self, lease: Lease, now: float) -> bool:
        """Say whether a request can use a token that another request is busy refreshing."""
        return now < lease.ends_at and self._lock.locked()

    def _is_live(self) -> bool:
        return (lease := self._lease) is not None and time.time() < lease.ends_at

    async def _refreshed(self) -> Lease:
        await self._renew_if_due()
        lease, now = self._lease, time.time()
        if not self._login or (lease and now < min(lease.refresh_at, lease.ends_at)):
            assert lease
            return lease
        try:
            return await self._log_in(self._login)
        except ReknitError as error:
            if lease and time.time() < lease.ends_at:  # The old token serves until its last moment.
                return self._take(_postponed(lease))
            self._failure = error
            raise

    async def _log_in(self, login: Login) -> Lease:
        async def post(path: str, fields: Document) -> Document:
            try:
                return await self._backend.signin("POST", f"auth/{login.path}/{path}", fields, "")
            except (BadRequest, Forbidden, NotFound) as error:
                hint = _NO_METHOD_HINT if isinstance(error, NotFound) else _REFUSAL_HINT
                message = f"the login at auth/{login.path} was refused: {error}"
                raise Unauthenticated(message, hint=error.details.get("hint", hint)) from None

        auth = _auth_in(await login.perform(post, self._backend.waiting))
        self._full_lease_s = auth["lease_duration"]
        token, is_renewable = auth["client_token"], auth["renewable"]
        return self._take(Lease.lasting(token, auth["lease_duration"], is_renewable=is_renewable))

    async def _renew_if_due(self) -> None:
        lease, now = self._lease, time.time()
        if not (lease and lease.is_renewable and now >= lease.refresh_at):
            return
        # With no login to fall back on, try even a token that seems over: the clock may be wrong.
        if now < lease.ends_at or not self._login:
            try:
                await self._renew(lease, 0)
            except Unauthenticated as error:
                if not self.note_refusal(lease.token, error):
                    self._take(replace(lease, refresh_at=inf))
            except ReknitError:
                self._take(_postponed(lease))

    async def _renew(self, lease: Lease, increment_s: int) -> Document:
        fields = {"increment": increment_s} if increment_s else {}
        answer = await self._backend.signin("POST", "auth/token/renew-self", fields, lease.token)
        left_s = _auth_in(answer)["lease_duration"]
        if self._login or self._saved:  # A token that was given is renewed only on request.
            is_at_limit = left_s + 1 < self._full_lease_s and not increment_s
            renewed = self._take(Lease.lasting(lease.token, left_s, is_renewable=not is_at_limit))
            if saved := self._saved:
                await self._backend.waiting.call(lambda: saved.note_renewal(renewed))
        return answer

    def _take(self, lease: Lease) -> Lease:
        self._backend.use_token(lease.token)
        self._lease = lease
        if self._stop_timer:
            self._set_timer()
        return lease

    def _set_timer(self) -> None:
        """Renew on time even if no request comes. The timer does not keep a lost client alive."""
        if self._stop_timer:
            self._stop_timer()
        self._stop_timer, lease, myself = None, self._lease, weakref.ref(self)
        if self._is_closed or not (lease and lease.is_renewable):
            return

        async def on_time() -> None:
            if (session := myself()) and not session._is_closed:
                async with session._lock:
                    await session._renew_if_due()
                    session._set_timer()

        if (now := time.time()) < lease.ends_at and lease.refresh_at < inf:
            self._stop_timer = self._backend.waiting.later(lease.refresh_at - now, on_time)


def _auth_in(answer: Document) -> Document:
    with suppress(KeyError, TypeError):
        auth: Document = answer["auth"]
        is_whole = isinstance(auth["lease_duration"], int) and isinstance(auth["renewable"], bool)
        if is_whole and isinstance(auth["client_token"], str):
            return auth
    raise Unavailable("the answer to a login or a renewal holds no token")


def _postponed(lease: Lease) -> Lease:
    """Return the lease with the time of the next try, after a try to refresh it has failed."""
    pause_s = min((lease.ends_at - (now := time.time())) / 2, limits.RENEW_PAUSE_MAX_S)
    return replace(lease, refresh_at=now + max(pause_s, limits.RENEW_PAUSE_MIN_S))
