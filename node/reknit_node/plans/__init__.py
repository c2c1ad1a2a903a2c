"""A node's part in repairs, checks, refreshes and moves.

Start with `orders`, which checks the coordinator's order and derives its plan. `executor` runs any
plan, and `attempt` connects the executor to the store and the other nodes.
"""
