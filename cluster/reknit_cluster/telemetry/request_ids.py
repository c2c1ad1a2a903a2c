"""One id for a request, in every service that works on that request.

Background work is logged under its job's id instead.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

HEADER = "x-request-id"
"""The name of the HTTP header, and of the gRPC metadata key, that carries a request's id."""

current: ContextVar[str] = ContextVar("request_id", default="")
_FORM = re.compile(r"[A-Za-z0-9._:=/+-]{1,64}")


def checked(claimed: object) -> str:
    """Return the id that a caller sent, or "" if that id is not safe to put in a log."""
    return claimed if isinstance(claimed, str) and _FORM.fullmatch(claimed) else ""


@contextmanager
def working_on(request_id: str) -> Iterator[None]:
    """Make `request_id` the id on log lines and outgoing calls, for the length of the block."""
    before = current.set(request_id)
    try:
        yield
    finally:
        current.reset(before)
