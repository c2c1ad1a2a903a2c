"""The gateway: HTTP in front of the direct client in `reknit._core`. It stores nothing.

Start with `app`, which assembles the routes, and then `rest`, Reknit's own API. `vault` is the
Vault-compatible API, `console` holds the web console's files, and `http` is what they all share.
`server` runs the process.
"""
