"""A node's shares and records on disk.

Start with `share_store`. A small share is a row of the SQLite `index`, and a large one is a file
that begins as a `draft`. `rules` decides what may be stored or erased.
"""
