"""The coordinator: it orders versions, watches the nodes and runs the jobs. It never sees a share.

Start with `coordinator`, which puts the parts together, and `server`, which runs them as a process.
Each folder imports only from those after it: `failover` (several coordinators), `api` (gRPC calls),
`recovery` (a lost catalog), `jobs` (repairs and other long work), `plans` (one batch on the nodes),
`nodes` (their state), `catalog` (names and versions) and `storage` (the SQL database).
"""
