"""Copies a single coordinator's SQLite catalog into PostgreSQL, for several to share."""

from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.files import owning
from reknit_cluster.errors import SetupError
from reknit_cluster.limits import PAGE_ROWS
from reknit_coordinator.storage import schema, tables
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_coordinator.storage.postgres import PostgresStorage

MIGRATED = "catalog-migrated"


def migrate(data: Path, url: str) -> int:
    """Copy a catalog in one transaction, which is safe to interrupt. Returns the record count."""
    if not (data / "catalog" / "catalog.db").is_file():
        raise SetupError(f"{data} has no catalog: give a coordinator's data folder")
    if (data / MIGRATED).exists():
        raise SetupError(f"{data / MIGRATED} is left from an earlier migration: remove it first")
    with owning(data), closing(PostgresStorage(url)) as target:
        with (
            closing(EmbeddedStorage(disk := Disk(data))) as source,
            source.in_use(),
            source.transaction(writes=True) as old,
            target.in_use(),
            target.transaction(writes=True) as new,
        ):
            cluster = old.execute(sa.select(tables.catalog.c.cluster)).scalar_one()
            schema.prepare(old, cluster, source.where)
            schema.prepare(new, cluster, target.where)
            if new.execute(sa.select(tables.catalog.c.term).with_for_update()).scalar_one():
                raise SetupError(f"{target.where} has been used as a catalog; it was not changed")
            counts = {table: _copy(table, old, new) for table in tables.metadata.sorted_tables}
        disk.move("catalog", MIGRATED)  # So that no coordinator uses the old catalog again.
    return counts[tables.versions]


def _copy(table: sa.Table, old: sa.Connection, new: sa.Connection) -> int:
    new.execute(sa.delete(table))
    count = 0
    for rows in old.execute(sa.select(table)).mappings().partitions(PAGE_ROWS):
        new.execute(sa.insert(table), list(map(dict, rows)))
        count += len(rows)
    if (column := table.autoincrement_column) is not None:
        counter = sa.func.pg_get_serial_sequence(table.name, column.name)
        new.execute(sa.select(sa.func.setval(counter, sa.func.max(column))))
    new.exec_driver_sql(f"ANALYZE {table.name}")
    return count
