"""Who may do what: certificates for services, tokens for callers, and revocations.

Start with `tokens`. `credentials` is a service's own folder of keys, and `authority` the admin's.
"""
