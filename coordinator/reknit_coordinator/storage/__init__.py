"""The SQL database under the catalog: SQLite or PostgreSQL, its tables, and their migrations.

Start with `tables`.
"""
