"""Reads a stopped node's data folder, for `reknit recover`. The one module is `salvage`."""
