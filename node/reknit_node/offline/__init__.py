"""Reads a stopped node's data folder, for `reknit recover`. It is all in `salvage`."""
