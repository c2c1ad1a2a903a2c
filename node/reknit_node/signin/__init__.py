"""What a node checks before it signs a login or a statement.

`logins` works out the grant that a login earns, and `statement_rules` says who may write which
statement. `jwt_check` verifies a JWT, with the keys that `provider_keys` fetches.
"""
