"""The gRPC calls that a coordinator serves, one module for each kind.

Start with `shared_api`, which every coordinator serves: `secret_calls` commits a put, and
`locate_calls` finds a version. Only the scheduler hears `heartbeats` and takes `change_calls`.
"""
