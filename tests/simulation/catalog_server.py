"""A database server that several coordinators share, in the role of PostgreSQL.

The server is a host of its own, so it can crash, fill up, lose its files or be cut off. Its engine
is SQLite, and each transaction runs in one step, so PostgreSQL's locking is not simulated.
"""

import sqlite3
from contextlib import contextmanager, nullcontext

import sqlalchemy as sa

from reknit_cluster.errors import DiskFull, NotScheduler, Unreachable

CATALOG = "catalog/catalog.db"


class CatalogServer:
    """One run of the database server, from a start to a crash."""

    def __init__(self, disk, process):
        self.process, connection, run = process, disk.database(CATALOG), process.random(8).hex()
        disk.files[CATALOG].database.create_function("server_run", 0, lambda: run)
        self.engine = sa.create_engine("sqlite://", creator=lambda: connection)


class SharedStorage:
    """One coordinator's connection to the server, with the interface of `PostgresStorage`."""

    where, is_shared, is_full = "the shared database", True, False
    server_run = sa.literal_column("server_run()")
    in_use = staticmethod(nullcontext)

    def __init__(self, wires, process, find_server):
        self._wires, self._process, self._find_server = wires, process, find_server

    @contextmanager
    def transaction(self, *, writes):
        self._require_connected(server := self._find_server())
        try:
            with server.engine.begin() as connection:
                connection.connection.dbapi_connection.execute("BEGIN")
                yield connection
        except (OSError, sqlite3.Error, sa.exc.DBAPIError) as failure:
            self._require_connected(server)
            if "disk is full" in str(failure):
                raise DiskFull.on("the catalog") from None
            if "no such table" in str(failure):  # The server came back with no files.
                raise Unreachable(f"{self.where} has no tables") from None
            raise
        self._require_connected(server)  # A commit can be durable, and its answer lost.

    def write_count(self, connection):
        return connection.connection.dbapi_connection.total_changes

    def fenced_error(self):
        return NotScheduler("the coordinators are choosing a scheduler")

    def require_kept(self):
        pass

    def tend(self):
        pass

    def set_aside(self):
        return []

    def _require_connected(self, server):
        wires = self._wires
        if server and server.process.alive and self._process.alive:
            route = self._process.host.name, server.process.host.name
            if wires.cut.isdisjoint({route, route[::-1]}) and not wires.dice.chance(wires.loss / 4):
                return
        raise Unreachable(f"{self.where} cannot be reached")
