"""Recovers what a catalog has lost or never heard of.

Start with `rebuild`, which merges the nodes' records. `strays` deals with puts that have no record.
"""
