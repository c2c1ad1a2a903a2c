"""The SQL database under the catalog: SQLite or PostgreSQL, its tables, and their migrations.

Start with `rows` and `tables`. `engine` has the interface that both databases implement.
"""
