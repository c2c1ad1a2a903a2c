"""Alembic runs this, with the connection that `schema` hands it."""

from alembic import context

if __name__ != f"{__package__}.env":  # Run by Alembic, and not merely imported.
    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
