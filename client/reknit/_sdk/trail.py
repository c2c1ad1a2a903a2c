"""Checks the arguments of a query of the audit trail, and gives them to either backend."""

from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.names import normalise_fragment, require_text

Moment: TypeAlias = datetime | timedelta
"""A time with its zone, or how long ago."""


class TrailQuery(NamedTuple):
    """A query of the audit trail. Times are in seconds since 1970."""

    name: str
    subject: str
    since: float
    until: float
    limit: int

    @classmethod
    def of(
        cls, name: str, subject: str, since: Moment | None, until: Moment | None, limit: int | None
    ) -> "TrailQuery":
        limit = limits.TRAIL_REQUESTS if limit is None else limit
        if type(limit) is not int or not 0 < limit <= limits.TRAIL_REQUESTS_MAX:
            raise BadRequest(f"the limit must be from 1 to {limits.TRAIL_REQUESTS_MAX:,}")
        return cls(
            normalise_fragment(name, "name"),
            require_text(subject, "subject"),
            0 if since is None else _seconds(since, "since"),
            limits.LAST_DATE_S if until is None else _seconds(until, "until"),
            limit,
        )

    def parameters(self) -> dict[str, Any]:
        """Return the query as the REST API takes it."""
        since, until = (datetime.fromtimestamp(t, UTC) for t in (self.since, self.until))
        return self._asdict() | {"since": since.isoformat(), "until": until.isoformat()}


def _seconds(moment: Moment, what: str) -> float:
    if isinstance(moment, timedelta):
        seconds = datetime.now(UTC).timestamp() - moment.total_seconds()
    elif isinstance(moment, datetime) and moment.tzinfo:
        seconds = moment.timestamp()
    else:
        raise BadRequest(f"{what} must be a timedelta, or a datetime with a time zone")
    return round(min(max(0, seconds), limits.LAST_DATE_S), 3)
