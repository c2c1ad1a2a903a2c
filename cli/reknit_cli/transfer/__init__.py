"""Moves many secrets in or out: files, environment variables, Vault, and stopped nodes' disks.

Start with `folders`, which works through the secrets under a prefix. Most other modules are the
work of one command, such as `copying` for `reknit cp` and `recovery` for `reknit recover`.
"""
