"""Sign-in for the clients: how one gets its token and keeps it alive, and how access is managed.

Start with `session`, which owns a client's token. The token is given, comes from one of the
`logins`, or is the one that `reknit login` left in `saved`. `jwt_sources` fetches the JWT for a
login, and `access` has the clients' methods for tokens, policies, auth methods and roles.
"""
