"""Moves many secrets in or out: files, environment variables, Vault, and stopped nodes' disks.

Start with `folders`, which works through the secrets under a prefix.
"""
