"""One id for a request, in every service that works on it. A job's id serves for its work."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

HEADER = "x-request-id"
"""Its name in HTTP, and in gRPC's metadata."""

current: ContextVar[str] = ContextVar("request_id", default="")
_FORM = re.compile(r"[A-Za-z0-9._:=/+-]{1,64}")


def checked(claimed: object) -> str:
    """Return an id that a caller gave, or nothing if it is not fit for a log."""
    return claimed if isinstance(claimed, str) and _FORM.fullmatch(claimed) else ""


@contextmanager
def working_on(request_id: str) -> Iterator[None]:
    before = current.set(request_id)
    try:
        yield
    finally:
        current.reset(before)
