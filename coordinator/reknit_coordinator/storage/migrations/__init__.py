"""The catalog's Alembic migrations. They run when the coordinator starts."""
