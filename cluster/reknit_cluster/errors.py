"""Errors, typed by fault. Each keeps its type and details across gRPC and REST.

No message or detail may hold secret bytes, share bytes or a token.
"""

from typing import Any, ClassVar


class ReknitError(Exception):
    """The base of every error. `code` names its type on the wire, and `hint` is a next step."""

    code: ClassVar[str] = "internal"
    hint: ClassVar[str] = ""
    _by_code: ClassVar[dict[str, type["ReknitError"]]] = {}

    def __init__(self, message: str, /, **details: Any) -> None:
        super().__init__(message)
        self.details = details

    def __init_subclass__(cls) -> None:
        cls._by_code.setdefault(cls.code, cls)

    @classmethod
    def from_code(cls, code: str, message: str, details: dict[str, Any]) -> "ReknitError":
        return cls._by_code.get(code, ReknitError)(message, **details)


class SetupError(ReknitError):
    """A folder, file, port or setting on this machine is not usable."""

    code = "setup"


class BadRequest(ReknitError):
    code = "bad-request"


class Unauthenticated(ReknitError):
    code = "unauthenticated"
    hint = "set REKNIT_TOKEN to a token of this cluster"


class Forbidden(ReknitError):
    code = "forbidden"


class NotFound(ReknitError):
    code = "not-found"


class Conflict(ReknitError):
    code = "conflict"


class PreconditionFailed(ReknitError):
    code = "precondition-failed"


class PreconditionRequired(PreconditionFailed):
    """The name, or its mount, takes only writes that say which version they replace."""

    code = "precondition-required"
    hint = "give --if-version: the current version, or 0 for none"


class TooLarge(ReknitError):
    code = "too-large"


class HeadTooLarge(TooLarge):
    code = "head-too-large"


class BadRange(ReknitError):
    code = "bad-range"


class DiskFull(ReknitError):
    code = "disk-full"
    hint = "free some space there"

    @classmethod
    def on(cls, service: str) -> "DiskFull":
        return cls(f"the disk of {service} is full", full=[service.removeprefix("the ")])


class Unavailable(ReknitError):
    """A failure that may be temporary: the same request may succeed later."""

    code = "unavailable"
    hint = "reknit status"


class Unreachable(Unavailable):
    """One service, `details["peer"]`, did not answer."""

    code = "unreachable"


class NotScheduler(Unavailable):
    """A coordinator refused a request that only the scheduler (the lease holder) can serve."""

    code = "not-scheduler"


class Overloaded(Unavailable):
    """A service is at one of its limits, and did nothing with the request."""

    code = "overloaded"
    hint = "try again in a moment"


class Damaged(Unavailable):
    """A service's own database is corrupt, or was changed behind the service's back."""

    code = "damaged"


class TooFewNodes(Unavailable):
    """Too few nodes answered. `details` has `need`, `answered` and the `silent` nodes' names."""

    code = "too-few-nodes"

    @classmethod
    def to(cls, action: str, need: int, answered: int, silent: dict[str, str]) -> "TooFewNodes":
        """Build the error for a failed `action`. `silent` maps each absent node to the reason."""
        reasons = "; ".join(silent[name] for name in sorted(silent))
        message = f"{need} nodes are needed to {action}, {answered} answered ({reasons})"
        return cls(message, need=need, answered=answered, silent=sorted(silent))


class Corrupt(Unavailable):
    """The shares that could be read do not decode to what was written."""

    code = "corrupt"


class ShareUnusable(ReknitError):
    """A node lacks a share, or its copy fails the checksum."""

    code = "share-unusable"


class Refused(ReknitError):
    """A node will not follow an order or take a piece, because a safety rule forbids it."""

    code = "refused"
