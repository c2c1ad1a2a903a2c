"""The gRPC calls that a coordinator serves, with one module for each group of calls.

Start with `shared_api`, which lists what every coordinator serves: `secret_calls` commits a put,
and `locate_calls` finds a version for a get. Only the scheduler serves `heartbeats`, `change_calls`
and `read_reports`. `rights` checks the caller's token, and `vault_numbering` translates the
fields that the Vault API sends. `proposal_calls` carries a governed cluster's proposals.
"""
