"""Precompiled statements, for the path of every put and get.

On SQLite, SQLAlchemy's execution takes several times as long as the query itself. So on SQLite,
SQLAlchemy only compiles the SQL, once, and the driver runs it. Booleans then come back as 0 and 1.
"""

from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

_SQLITE = sqlite.dialect(paramstyle="named")


class Prepared:
    """One statement, whose rows come back as named tuples, or as `row_type` if that is given.

    An insert must be given every column, since defaults are not filled in.
    """

    def __init__(self, statement: Any, row_type: Any = None) -> None:
        self._statement, self._compiled = statement, cache(self._compile)
        columns = statement.exported_columns.keys()
        row_class: Any = row_type or namedtuple("Row", columns, rename=True)
        self._row = row_class._make

    def all(self, db: sa.Connection, values: Mapping[str, Any] | None = None) -> list[Any]:
        values = values or {}
        if db.dialect.name != _SQLITE.name:
            result = db.execute(self._statement, values)
            return list(map(self._row, result)) if result.returns_rows else []
        sql, constants = self._compiled(tuple(values))
        driver: Any = db.connection.dbapi_connection
        return list(map(self._row, driver.execute(sql, {**constants, **values}).fetchall()))

    def first(self, db: sa.Connection, values: Mapping[str, Any] | None = None) -> Any:
        rows = self.all(db, values)
        return rows[0] if rows else None

    def _compile(self, keys: tuple[str, ...]) -> tuple[str, dict[str, Any]]:
        compiled = self._statement.compile(dialect=_SQLITE, column_keys=keys)
        return str(compiled), {k: v for k, v in compiled.params.items() if v is not None}
