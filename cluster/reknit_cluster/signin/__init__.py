"""Sign-in: policies, roles and logins, each of which a quorum of nodes signs.

Start with `statements`, the signed form of a policy, role, provider, secret id or lease, and
`login_grants`, the signed form of a login. `node_keys` checks the nodes' signatures, `store` keeps
a service's statements, and `policies` decides what a token's policies allow. The other modules hold
the fields and proofs of each auth method.
"""
