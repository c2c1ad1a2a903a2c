"""What the commands for access do beyond calling the SDK.

`browser` signs a person in by OIDC, and `saving` keeps and ends a login. `fields` reads policies
and KEY=VALUE arguments, and `revoking` says what a revocation will end.
"""
