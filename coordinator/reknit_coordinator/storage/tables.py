"""The catalog's tables, as the latest migration leaves them.

Names are stored as UTF-8 bytes, so that they sort the same under every engine and locale.
"""

from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from reknit_coordinator.storage.rows import NameRow, VersionRow

metadata = sa.MetaData()
HAS_GAPS = sa.text("missing != ''")
HAS_KEY = sa.text("request_key != ''")
IN_DOUBT = sa.text("(unverified != '' OR disputed)")

_TYPES = {
    int: sa.BigInteger,
    float: sa.Double,
    bool: sa.Boolean,
    str: sa.Text,
    bytes: sa.LargeBinary,
}


def _columns(row_type: type, *special: sa.Column[Any]) -> Iterator[sa.Column[Any]]:
    """Yield a column for each field of a row, in order: the `special` one, or a plain NOT NULL."""
    given = {column.name: column for column in special}
    for name, kind in row_type.__annotations__.items():
        yield given[name] if name in given else sa.Column(name, _TYPES[kind], nullable=False)


def _where(condition: sa.TextClause) -> dict[str, Any]:
    """Return the options that make an index partial under both engines."""
    return {"sqlite_where": condition, "postgresql_where": condition}


catalog = sa.Table(
    "catalog",
    metadata,
    sa.Column("cluster", sa.Text, primary_key=True),
    sa.Column("term", sa.Text, nullable=False, default=""),  # The present term: see catalog.terms.
    # Which start of the database server the term began in. See `Storage.server_run`.
    sa.Column("run", sa.Text, nullable=False, default=""),
    # The sequence number of the latest record.
    sa.Column("sequence", sa.BigInteger, nullable=False, default=0),
)
lease = sa.Table(  # One row, used only with a shared catalog. See the folder `failover`.
    "lease",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("term", sa.Text, nullable=False, default=""),
    sa.Column("holder", sa.Text, nullable=False, default=""),
    sa.Column("beats", sa.BigInteger, nullable=False, default=0),
    sa.Column("roster", sa.Text, nullable=False, default=""),  # See `Roster.to_json`.
    sa.Column("manifest_number", sa.BigInteger, nullable=False, default=0),
    sa.Column("manifest", sa.Text, nullable=False, default=""),
)
revocations = sa.Table("revocations", metadata, sa.Column("id", sa.Text, primary_key=True))
terms = sa.Table(
    "terms",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    # The sequence number of the catalog's last record when this term, a scheduler's run, ended.
    sa.Column("last", sa.BigInteger, nullable=False),
)
names = sa.Table(
    "names", metadata, *_columns(NameRow, sa.Column("name", sa.LargeBinary, primary_key=True))
)
versions = sa.Table(
    "versions",
    metadata,
    *_columns(
        VersionRow,
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("deleted_at", sa.Double),
        sa.Column("block_width", sa.Integer, nullable=False),
        sa.Column("also_in", sa.Text, nullable=False, default=""),
    ),
    sa.Index("versions_by_request", "name", "request_key", **_where(HAS_KEY)),
    sa.Index("versions_in_doubt", "id", **_where(IN_DOUBT)),
    sa.Index("versions_by_id", "version_id", "name", unique=True),
    sa.Index("versions_by_name", "name", "version"),
    sa.Index("versions_by_sequence", "sequence"),
    sa.Index("versions_with_gaps", "group_name", "scheme", "missing", "width", **_where(HAS_GAPS)),
)
slots = sa.Table(
    "slots",
    metadata,
    sa.Column("group_name", sa.Text, primary_key=True),
    sa.Column("slot", sa.Integer, primary_key=True),
    sa.Column("incarnation", sa.Text, nullable=False),  # The id of the slot's present store.
    sa.Column("closed", sa.Boolean, nullable=False, default=False),  # The group was drained.
)
jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False, unique=True),
    sa.Column("job", sa.Text, nullable=False),  # The Job message, as JSON.
    # JSON: a running job's checkpoint. For a job that has ended, null or a scrub's remainder.
    sa.Column("place", sa.Text),
)
upkeep = sa.Table(
    "upkeep",
    metadata,
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("done_at", sa.Double, nullable=False),  # When the last complete job began.
    # How many nodes had been replaced when the last complete job began.
    sa.Column("replacements", sa.BigInteger, nullable=False),
    sa.Column("finished_at", sa.Double, nullable=False, default=0),  # 0 until a job has finished.
)
tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("expires_at", sa.Double, nullable=False),
    sa.Column("info", sa.Text, nullable=False),  # The TokenInfo message, as JSON.
)
secret_id_uses = sa.Table(  # One row for each login with a secret id that counts its uses.
    "secret_id_uses",
    metadata,
    sa.Column("secret_id", sa.Text, primary_key=True),  # The name of the secret id's statement.
    sa.Column("login", sa.Text, primary_key=True),  # The login's new key, and its time.
    sa.Column("expires_at", sa.Double, nullable=False),  # The secret id's expiry. 0 for never.
)
ADDED_TO_FORMAT_1 = (secret_id_uses,)
"""Tables that need no new format, since a coordinator that does not know them can ignore them."""


IS_VERSION = versions.c.version > 0
"""Selects the rows of Kind.VERSION, destroyed or not."""
HAS_SHARES = sa.not_(versions.c.destroyed)
"""Selects the rows of Kind.VERSION that are not destroyed."""
INSERT_VERSION = sa.insert(versions)
UPDATE_VERSION = sa.update(versions).where(versions.c.id == sa.bindparam("row"))
