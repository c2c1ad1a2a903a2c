"""What a job saves so that a later scheduler can resume it.

Each checkpoint is stored as JSON in the `place` column of the job's row. The keys are part of the
catalog's format, since a scheduler of one release resumes jobs that another release began.
"""

from typing import Any, NotRequired, TypedDict


class NoCheckpoint(TypedDict):
    """The empty checkpoint of a repair, rebuild or drill, which works out afresh what is left."""


class Position(TypedDict):
    """How far a walk over the catalog has got."""

    after: int
    """Every version up to this row id has been dealt with."""
    done: int
    """The job's count of finished versions at that point."""


class Scope(TypedDict):
    """The versions that a scrub or a refresh covers."""

    prefix: str
    last: int
    """The highest row id. Versions that were written after the job began are not included."""
    total: int
    group: NotRequired[str]


class ScrubTally(TypedDict, total=False):
    """What a scrub has skipped or found disputed so far."""

    skipped: dict[str, int]
    """By node, how many shares were not checked."""
    disputed: int
    groups: list[str]
    span: list[int]
    """The lowest and highest row id of the versions to check again, which are all in `groups`."""


class Remainder(Scope):
    """The versions in which a finished scrub skipped some node. A later scrub checks them."""

    after: int
    nodes: list[str]
    began_at: float
    """When the original scrub began. A scrub of a remainder may leave another remainder."""
    failures: int
    """How many scrubs in a row lost a node midway. Sets the pause before the next scrub."""


class UpkeepCheckpoint(Scope, Position):
    """The checkpoint of a scrub or a refresh. Only scrubs have the optional keys."""

    replacements: int
    """The manifest's count of replaced nodes when the job began."""
    scrub: NotRequired[ScrubTally]
    up: NotRequired[list[str]]
    """The nodes that were up when the scrub began."""
    covers: NotRequired[list[str]]
    """Ids of earlier scrubs whose remainders this scrub includes."""
    finishes: NotRequired[str]
    """In a scrub of a remainder: the id of the scrub that left the remainder.

    `began_at` and `failures` are then copied from that `Remainder`.
    """
    began_at: NotRequired[float]
    failures: NotRequired[int]


class MoveCheckpoint(TypedDict):
    """A move's checkpoint. It has no position, since moved versions no longer match the order."""

    order: dict[str, Any]
    """The signed MoveOrder message, as JSON."""
    is_drain: bool
    total: int
    last: int
