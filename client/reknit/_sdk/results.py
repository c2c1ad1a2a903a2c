"""What the clients return."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from reknit_cluster.errors import BadRequest


class Secret(NamedTuple):
    """A secret's name, and the number of one of its versions."""

    name: str
    version: int


@dataclass(frozen=True)
class Value:
    """One version of a secret, with its content. The `repr` leaves the content out."""

    name: str
    version: int
    data: bytes = field(repr=False)

    @property
    def text(self) -> str:
        """The content as UTF-8. Raises BadRequest if the content is not valid UTF-8."""
        try:
            return self.data.decode()
        except UnicodeDecodeError:
            pass  # A UnicodeDecodeError holds the secret, so it must not be chained to ours.
        raise BadRequest(f"version {self.version} of {self.name!r} is not UTF-8 text")


@dataclass(frozen=True)
class Version:
    """One entry in a name's history."""

    version: int
    state: Literal["stored", "deleted", "destroyed"]
    created_at: datetime
    deleted_at: datetime | None
    expires_at: datetime | None
    scheme: str
    format: int | None = None
    """The payload format: 1 if unsigned, 2 if signed by the writer, None if unknown."""


@dataclass(frozen=True)
class Metadata:
    """A name's own settings. A limit of 0 means the mount's limit, if there is one."""

    max_versions: int
    cas_required: bool
    delete_after_s: float
    custom: dict[str, str]


def version_of(entry: dict[str, Any]) -> Version:
    """Convert one entry of the REST API's history."""
    keys = ("created_at", "deleted_at", "expires_at")
    times = {key: entry[key] and datetime.fromisoformat(entry[key]) for key in keys}
    scheme, payload_format = entry["scheme"], entry.get("format")
    return Version(entry["version"], entry["state"], **times, scheme=scheme, format=payload_format)
