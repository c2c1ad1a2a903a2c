"""Stores a version: shares to the nodes, and then a commit at the coordinator.

Start with `upload`.
"""
