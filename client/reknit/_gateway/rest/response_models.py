"""The main fields of the REST API's responses, from which FastAPI writes the OpenAPI document.

No response passes through these models. `reknit._core.descriptions` builds most responses, since
the direct client returns the same JSON, and a failed validation would log a new token. A test
checks real responses against the document.
"""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, NonNegativeInt, PositiveInt


class Problem(BaseModel):
    """An error, as in RFC 9457. `code` is for programs, and `detail` for people."""

    status: int
    title: str
    detail: str
    code: str


class Secret(BaseModel):
    """A name, and one of its versions."""

    name: str
    version: PositiveInt


class SecretPage(BaseModel):
    """One page of names. Give `next` as `after` to get the page that follows."""

    secrets: list[Secret]
    next: str | None


class FolderEntry(BaseModel):
    """A name in a folder. It is `hidden` if it has no current version."""

    name: str
    version: NonNegativeInt
    hidden: bool


class FolderPage(BaseModel):
    """One page of the folders and names directly under a prefix."""

    folders: list[str]
    secrets: list[FolderEntry]
    next: str | None


class PlacedShare(BaseModel):
    """The state of one node's share of a version."""

    node: str
    state: Literal["held", "unverified", "unreachable", "missing"]


class Placement(BaseModel):
    """The group and the nodes that hold a version."""

    version: PositiveInt
    group: str
    scheme: str
    shares: list[PlacedShare]


class HistoryEntry(BaseModel):
    """One version of a name, and what became of that version."""

    version: PositiveInt
    state: Literal["stored", "deleted", "destroyed"]
    created_at: datetime
    deleted_at: datetime | None
    expires_at: datetime | None
    scheme: str
    format: PositiveInt | None


class HistoryPage(BaseModel):
    """One page of a name's versions."""

    versions: list[HistoryEntry]
    next: PositiveInt | None


class Settings(BaseModel):
    """A name's retention settings and custom metadata."""

    max_versions: NonNegativeInt
    cas_required: bool
    delete_after_s: float
    custom: dict[str, str]


class Job(BaseModel):
    """The progress of a repair, drill, scrub, refresh, move or rebuild."""

    id: str
    kind: str
    state: Literal["running", "succeeded", "failed"]
    done: NonNegativeInt
    total: NonNegativeInt
    repaired_bytes: NonNegativeInt
    wire_bytes: NonNegativeInt
    error: str | None


class Jobs(BaseModel):
    """The latest jobs."""

    jobs: list[Job]


class Node(BaseModel):
    """One node, as the coordinator sees it."""

    name: str
    state: Literal["up", "down", "repairing"]
    shares: NonNegativeInt


class Governance(BaseModel):
    """Who decides: one admin's folder, or a threshold of operators."""

    kind: Literal["single-admin", "converting", "governed"]
    threshold: PositiveInt
    operators: list[str]
    guards: list[str]


class Status(BaseModel):
    """The cluster's health."""

    health: Literal["healthy", "degraded", "unavailable"]
    summary: str
    shares_missing: NonNegativeInt
    nodes: list[Node]
    governance: Governance


class Profile(BaseModel):
    """A profile's scheme, and the groups that use that scheme."""

    name: str
    groups: list[str]
    spec: str
    need: PositiveInt
    hide: NonNegativeInt


class Profiles(BaseModel):
    """Every profile of the cluster."""

    profiles: list[Profile]


class Audit(BaseModel):
    """How many symbols of a secret `hide` nodes can learn, and coalitions of each size."""

    spec: str
    leak: NonNegativeInt
    leak_by_size: list[NonNegativeInt]
    sampled: bool


class HeldShare(BaseModel):
    """A share that a node says it holds. Only `fate` comes from the catalog."""

    id: str
    name: str
    version: PositiveInt | None
    epoch: NonNegativeInt
    fate: Literal["current", "destroyed", "superseded", "unfinished", "unknown"] | None


class SharePage(BaseModel):
    """One page of a node's shares."""

    shares: list[HeldShare]
    next: PositiveInt | None
    set_aside: list[str]


class Rights(BaseModel):
    """Whose a token is, the prefixes that its rights cover, and the policies that narrow them."""

    id: str
    name: str
    subject: str
    login: str | None
    issued_by: list[str]
    policies: list[str]
    read: list[str]
    write: list[str]
    admin: list[str]
    grant: list[str]
    expires_at: datetime | None
    renewable: bool


class ListedToken(Rights):
    """A token that the catalog lists."""

    revoked: bool


class NewToken(ListedToken):
    """A token that was just issued. No other response holds `token` itself."""

    token: str
    warnings: list[str]


class TokenList(BaseModel):
    """The tokens that have not expired."""

    tokens: list[ListedToken]
    next: str | None


class Revocation(BaseModel):
    """The outcome of revoking a token, with the reason for each service that has not confirmed."""

    id: str
    listed: bool | None
    descendants: NonNegativeInt | None
    unconfirmed: dict[str, str]
