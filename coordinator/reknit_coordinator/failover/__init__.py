"""Several coordinators on one PostgreSQL catalog, of which one is the scheduler.

Start with `peer`.
"""
