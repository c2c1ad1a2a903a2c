"""What the clients return."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from reknit_cluster.errors import BadRequest


class Secret(NamedTuple):
    name: str
    version: int


@dataclass(frozen=True)
class Value:
    """One version's content. Its `repr` does not show that."""

    name: str
    version: int
    data: bytes = field(repr=False)

    @property
    def text(self) -> str:
        """The content as UTF-8. Raises BadRequest if it is not that."""
        try:
            return self.data.decode()
        except UnicodeDecodeError:
            pass  # That error holds the bytes, so it must not become the next one's context.
        raise BadRequest(f"version {self.version} of {self.name!r} is not UTF-8 text")


@dataclass(frozen=True)
class Version:
    version: int
    state: Literal["stored", "deleted", "destroyed"]
    created_at: datetime
    deleted_at: datetime | None
    expires_at: datetime | None
    scheme: str
    format: int | None = None
    """1, or 2 if its writer signed it. None if that is not known."""


@dataclass(frozen=True)
class Metadata:
    """A name's own settings. 0 means that its mount's apply, or none."""

    max_versions: int
    cas_required: bool
    delete_after_s: float
    custom: dict[str, str]


def version_of(entry: dict[str, Any]) -> Version:
    created_at, deleted_at, expires_at = (
        entry[key] and datetime.fromisoformat(entry[key])
        for key in ("created_at", "deleted_at", "expires_at")
    )
    return Version(
        entry["version"],
        entry["state"],
        created_at,
        deleted_at,
        expires_at,
        entry["scheme"],
        entry.get("format"),
    )
