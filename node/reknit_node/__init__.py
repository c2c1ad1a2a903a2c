"""A storage node: holds one slot's shares, and takes part in repairing, checking and moving them.

Start with `node`, which wires the parts together and sends heartbeats; `server` runs it as a
process. `api` serves the gRPC calls, `plans` runs repairs and checks, `store` keeps shares on disk,
and `offline` reads a stopped node's folder. Nothing here is public API.
"""
