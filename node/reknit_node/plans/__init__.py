"""A node's part in repairs, checks, refreshes and moves.

The coordinator sends an *order* that names each node's role, and from it the node derives a *plan*:
the matrices to apply, and the *pieces* to send to other nodes. Start with `orders`, which checks
the order and derives the plan. `executor` runs any plan, and `attempt` connects the executor to the
store and the other nodes.
"""
