"""The catalog's tables, as the latest migration leaves them.

Names are stored as UTF-8 bytes, so that they sort the same under every engine and locale.
"""

from collections import namedtuple
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from reknit_cluster.model.labels import Extent, Label
from reknit_coding.schemes.scheme import Slots
from reknit_protos.shares_pb2 import Record

metadata = sa.MetaData()
HAS_GAPS = sa.text("missing != ''")
HAS_KEY = sa.text("request_key != ''")
IN_DOUBT = sa.text("(unverified != '' OR disputed)")

catalog = sa.Table(
    "catalog",
    metadata,
    sa.Column("cluster", sa.Text, primary_key=True),
    sa.Column("term", sa.Text, nullable=False, default=""),  # The present one. See terms.py.
    sa.Column("run", sa.Text, nullable=False, default=""),  # That of the server, when it began.
    sa.Column("sequence", sa.BigInteger, nullable=False, default=0),  # No record has a higher one.
)
lease = sa.Table(  # One row, which only a shared catalog uses. See lease.py and notices.py.
    "lease",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("term", sa.Text, nullable=False, default=""),
    sa.Column("holder", sa.Text, nullable=False, default=""),
    sa.Column("beats", sa.BigInteger, nullable=False, default=0),
    sa.Column("roster", sa.Text, nullable=False, default=""),  # What the holder knows, as JSON.
    sa.Column("manifest_number", sa.BigInteger, nullable=False, default=0),
    sa.Column("manifest", sa.Text, nullable=False, default=""),
)
revocations = sa.Table("revocations", metadata, sa.Column("id", sa.Text, primary_key=True))
terms = sa.Table(
    "terms",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("last", sa.BigInteger, nullable=False),  # The catalog has the term up to here.
)
names = sa.Table(
    "names",
    metadata,
    sa.Column("name", sa.LargeBinary, primary_key=True),
    sa.Column("version", sa.BigInteger, nullable=False),  # The latest, or 0.
    sa.Column("live", sa.Boolean, nullable=False),  # The latest is neither deleted nor destroyed.
    sa.Column("taken", sa.BigInteger, nullable=False),  # The highest number. None is used twice.
    sa.Column("purged", sa.BigInteger, nullable=False),  # When all were last destroyed: a sequence.
    sa.Column("expires_at", sa.Double, nullable=False),  # That of the latest.
    sa.Column(
        "listed", sa.Boolean, nullable=False
    ),  # It has metadata, or a version since an erase.
)
versions = sa.Table(
    "versions",
    metadata,
    sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
    sa.Column("sequence", sa.BigInteger, nullable=False),  # Of this version's latest record.
    sa.Column("name", sa.LargeBinary, nullable=False),
    sa.Column("version_id", sa.LargeBinary, nullable=False),
    sa.Column("version", sa.BigInteger, nullable=False),  # 0 for a put that was aborted.
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("deleted_at", sa.Double),
    sa.Column("destroyed", sa.Boolean, nullable=False),
    sa.Column("found", sa.Boolean, nullable=False),  # It is under lost+found/.
    sa.Column("group_name", sa.Text, nullable=False),
    sa.Column("scheme", sa.Text, nullable=False),
    sa.Column("block_width", sa.Integer, nullable=False),
    sa.Column("width", sa.BigInteger, nullable=False),
    sa.Column("epoch", sa.BigInteger, nullable=False),
    sa.Column("epoch_digest", sa.LargeBinary, nullable=False),
    sa.Column("missing", sa.Text, nullable=False),  # The slots that lack it, such as "2,5".
    sa.Column("unverified", sa.Text, nullable=False),  # Slots rebuilt with no passing check.
    sa.Column("disputed", sa.Boolean, nullable=False),  # Some share is wrong, but which is unknown.
    sa.Column("displaced", sa.Boolean, nullable=False),  # Some node has a share set aside.
    sa.Column("changed_by", sa.Text, nullable=False),  # The token that deleted or destroyed it.
    sa.Column("expires_at", sa.Double, nullable=False),  # 0 for never.
    sa.Column("request_key", sa.Text, nullable=False),
    sa.Column("metadata_json", sa.Text, nullable=False),
    # Other groups that get its records, since a move may have left shares there: " a b ".
    sa.Column("also_in", sa.Text, nullable=False, default=""),
    sa.Index(
        "versions_by_request", "name", "request_key", sqlite_where=HAS_KEY, postgresql_where=HAS_KEY
    ),
    sa.Index("versions_in_doubt", "id", sqlite_where=IN_DOUBT, postgresql_where=IN_DOUBT),
    sa.Index("versions_by_id", "version_id", "name", unique=True),
    sa.Index("versions_by_name", "name", "version"),
    sa.Index("versions_by_sequence", "sequence"),
    sa.Index(
        "versions_with_gaps",
        "group_name",
        "scheme",
        "missing",
        "width",
        sqlite_where=HAS_GAPS,
        postgresql_where=HAS_GAPS,
    ),
)
slots = sa.Table(
    "slots",
    metadata,
    sa.Column("group_name", sa.Text, primary_key=True),
    sa.Column("slot", sa.Integer, primary_key=True),
    sa.Column("incarnation", sa.Text, nullable=False),  # The store that `missing` speaks of.
    sa.Column("closed", sa.Boolean, nullable=False, default=False),  # Its group was drained.
)
jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False, unique=True),
    sa.Column("job", sa.Text, nullable=False),  # The Job message, as JSON.
    # As JSON, where to resume it. Once it has ended, null or the work that it left undone.
    sa.Column("place", sa.Text),
)
upkeep = sa.Table(
    "upkeep",
    metadata,
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("done_at", sa.Double, nullable=False),  # When the last whole one began.
    sa.Column("replacements", sa.BigInteger, nullable=False),  # The manifest's count then.
    sa.Column("finished_at", sa.Double, nullable=False, default=0),  # 0 until there has been one.
)
tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("expires_at", sa.Double, nullable=False),
    sa.Column("info", sa.Text, nullable=False),  # The TokenInfo message, as JSON.
)

_Version = namedtuple("_Version", versions.c.keys())  # type: ignore[misc]
INSERT_VERSION = sa.insert(versions)
UPDATE_VERSION = sa.update(versions).where(versions.c.id == sa.bindparam("row"))


def plain(row: Any) -> Any:
    """Return a whole row of `versions` as a tuple, whose fields are far quicker to read."""
    return _Version._make(row)


def slots_to_text(missing: set[int] | Slots) -> str:
    return ",".join(map(str, sorted(missing)))


@lru_cache(256)
def slots_from_text(text: str) -> Slots:
    return tuple(map(int, text.split(","))) if text else ()


def with_groups(also_in: str, *groups: str, but: str) -> str:
    names = sorted({*also_in.split(), *groups} - {but, ""})
    return f" {' '.join(names)} " if names else ""


def extent_of(row: Any) -> Extent:
    label = Label(
        row.name.decode(),
        row.version_id,
        row.group_name,
        row.scheme,
        row.block_width,
        row.epoch,
        row.epoch_digest,
    )
    return Extent(label, row.width)


def extent_columns(extent: Extent) -> dict[str, Any]:
    label = extent.label
    return {
        "name": label.name.encode(),
        "version_id": label.version_id,
        "group_name": label.group,
        "scheme": label.spec,
        "block_width": label.block_width,
        "epoch": label.epoch,
        "epoch_digest": label.epoch_digest,
        "width": extent.width,
    }


_AS_IN_RECORDS = (
    "sequence",
    "version_id",
    "version",
    "created_at",
    "deleted_at",
    "destroyed",
    "found",
    "epoch",
    "epoch_digest",
    "scheme",
    "block_width",
    "width",
    "expires_at",
    "request_key",
    "metadata_json",
)


def record_of(row: Any) -> Record:
    row = plain(row)
    fields = {field: getattr(row, field) for field in _AS_IN_RECORDS}
    return Record(name=row.name.decode(), group=row.group_name, changed_by=row.changed_by, **fields)


def record_columns(record: Record) -> dict[str, Any]:
    return {field: getattr(record, field) for field in _AS_IN_RECORDS} | {
        "name": record.name.encode(),
        "group_name": record.group,
        "deleted_at": record.deleted_at if record.HasField("deleted_at") else None,
    }
