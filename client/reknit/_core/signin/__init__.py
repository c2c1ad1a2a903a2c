"""A client's part in sign-in: it gathers the nodes' signatures, and has no authority of its own.

`api` maps Vault's paths under `auth/` and `sys/` to the other modules, for the gateway and for a
direct client alike. `quorum` asks the nodes, `statements` writes and reads policies and roles, and
`logins` turns a login into a token.
"""
