"""Creates a catalog's tables, or brings them to this release's format."""

import logging
from functools import cache

import sqlalchemy as sa

from reknit_cluster.errors import SetupError
from reknit_coordinator.storage import tables

log = logging.getLogger(__name__)

FORMAT = "1"
_FOR_ANY_TEXT = ("UTF8", "SQL_ASCII")  # SQL_ASCII stores UTF-8 bytes unchanged.
_LOCK = int.from_bytes(b"reknit")


def prepare(db: sa.Connection, cluster: str, where: str) -> None:
    """Create or migrate the tables. Raises SetupError if the database is not this cluster's."""
    if db.dialect.name == "postgresql":
        # Coordinators may start together, so take a lock, and allow time for a slow migration.
        db.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
        db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '1min'")
    present = set(sa.inspect(db).get_table_names())
    is_new = "alembic_version" not in present
    if present and (is_new or tables.catalog.name not in present):
        raise SetupError(f"{where} has another program's tables: give Reknit its own database")
    if db.dialect.name == "postgresql":
        _check_encoding(db, where, is_new=is_new)
    if is_new or db.exec_driver_sql("SELECT * FROM alembic_version").scalar() != FORMAT:
        _migrate(db, where)
    for table in tables.ADDED_TO_FORMAT_1:
        if table.name not in present:
            table.create(db)
    if is_new:
        db.execute(sa.insert(tables.catalog).values(cluster=cluster))
        db.execute(sa.insert(tables.lease).values(id=1))
    if db.execute(sa.select(tables.catalog.c.cluster)).scalar_one() != cluster:
        raise SetupError(f"{where} is the catalog of another cluster; it was not changed")


def _check_encoding(db: sa.Connection, where: str, *, is_new: bool) -> None:
    """Refuse a new catalog whose encoding cannot hold all text. For an existing one, only warn."""
    encoding = db.exec_driver_sql("SHOW server_encoding").scalar_one()
    if encoding in _FOR_ANY_TEXT:
        return
    problem = f"{where} has the encoding {encoding}, which cannot hold all metadata"
    if is_new:
        raise SetupError(f"{problem}: create it with ENCODING 'UTF8' TEMPLATE template0")
    _warn_once(f"{problem}: dump it, and restore it into a UTF8 database")


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _migrate(connection: sa.Connection, where: str) -> None:
    from alembic import command
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "reknit_coordinator.storage:migrations")
    try:
        command.upgrade(config, "head")
    except CommandError:
        raise SetupError(f"{where} has a format that needs a newer reknit") from None
