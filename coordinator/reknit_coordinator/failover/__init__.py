"""Several coordinators on one PostgreSQL catalog, of which one is the scheduler.

Start with `peer`. `lease` elects the scheduler, and `shared_state` spreads the manifest and
revocations among the coordinators.
"""
