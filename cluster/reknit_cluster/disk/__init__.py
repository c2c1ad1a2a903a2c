"""Durable files and SQLite, as nodes and coordinators both need them.

Start with `data_folder`, through which all of a service's data goes. `group_commit` shares one
transaction and one fsync among many callers. `data_file` notices a damaged database, and `reserve`
keeps a service running on a full disk.
"""
