"""Who may do what: certificates for services, tokens for callers, and revocations.

Start with `tokens`, which turns a token into a principal, and `access`, which decides what a
principal may do. `credentials` is a service's own folder of keys, and `authority` the admin's.
`trust` says which certificates a service shows and accepts, and `grant_tokens` makes a token from
the operators' grant.
"""
