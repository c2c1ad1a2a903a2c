"""Catalog format 1."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "catalog",
        sa.Column("cluster", sa.Text, primary_key=True),
        sa.Column("term", sa.Text, nullable=False),
        sa.Column("run", sa.Text, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "lease",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("term", sa.Text, nullable=False),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("beats", sa.BigInteger, nullable=False),
        sa.Column("roster", sa.Text, nullable=False),
        sa.Column("manifest_number", sa.BigInteger, nullable=False),
        sa.Column("manifest", sa.Text, nullable=False),
    )
    op.create_table("revocations", sa.Column("id", sa.Text, primary_key=True))
    op.create_table(
        "terms",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("last", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "names",
        sa.Column("name", sa.LargeBinary, primary_key=True),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("live", sa.Boolean, nullable=False),
        sa.Column("taken", sa.BigInteger, nullable=False),
        sa.Column("purged", sa.BigInteger, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("listed", sa.Boolean, nullable=False),
    )
    op.create_table(
        "versions",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("sequence", sa.BigInteger, nullable=False),
        sa.Column("name", sa.LargeBinary, nullable=False),
        sa.Column("version_id", sa.LargeBinary, nullable=False),
        sa.Column("version", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("deleted_at", sa.Double),
        sa.Column("destroyed", sa.Boolean, nullable=False),
        sa.Column("found", sa.Boolean, nullable=False),
        sa.Column("group_name", sa.Text, nullable=False),
        sa.Column("scheme", sa.Text, nullable=False),
        sa.Column("block_width", sa.Integer, nullable=False),
        sa.Column("width", sa.BigInteger, nullable=False),
        sa.Column("epoch", sa.BigInteger, nullable=False),
        sa.Column("epoch_digest", sa.LargeBinary, nullable=False),
        sa.Column("missing", sa.Text, nullable=False),
        sa.Column("unverified", sa.Text, nullable=False),
        sa.Column("disputed", sa.Boolean, nullable=False),
        sa.Column("displaced", sa.Boolean, nullable=False),
        sa.Column("changed_by", sa.Text, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("request_key", sa.Text, nullable=False),
        sa.Column("metadata_json", sa.Text, nullable=False),
        sa.Column("also_in", sa.Text, nullable=False),
    )
    has_key = sa.text("request_key != ''")
    op.create_index(
        "versions_by_request",
        "versions",
        ["name", "request_key"],
        sqlite_where=has_key,
        postgresql_where=has_key,
    )
    op.create_index("versions_by_id", "versions", ["version_id", "name"], unique=True)
    op.create_index("versions_by_name", "versions", ["name", "version"])
    op.create_index("versions_by_sequence", "versions", ["sequence"])
    op.create_index(
        "versions_with_gaps",
        "versions",
        ["group_name", "scheme", "missing", "width"],
        sqlite_where=sa.text("missing != ''"),
        postgresql_where=sa.text("missing != ''"),
    )
    op.create_table(
        "slots",
        sa.Column("group_name", sa.Text, primary_key=True),
        sa.Column("slot", sa.Integer, primary_key=True),
        sa.Column("incarnation", sa.Text, nullable=False),
        sa.Column("closed", sa.Boolean, nullable=False),
    )
    op.create_table(
        "jobs",
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        sa.Column("job", sa.Text, nullable=False),
        sa.Column("place", sa.Text),
    )
    in_doubt = sa.text("(unverified != '' OR disputed)")
    op.create_index(
        "versions_in_doubt", "versions", ["id"], sqlite_where=in_doubt, postgresql_where=in_doubt
    )
    op.create_table(
        "upkeep",
        sa.Column("kind", sa.Text, primary_key=True),
        sa.Column("done_at", sa.Double, nullable=False),
        sa.Column("replacements", sa.BigInteger, nullable=False),
        sa.Column("finished_at", sa.Double, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("expires_at", sa.Double, nullable=False),
        sa.Column("info", sa.Text, nullable=False),
    )
