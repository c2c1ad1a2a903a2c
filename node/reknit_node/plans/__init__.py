"""A node's part in repairs, checks, refreshes and moves.

Start with `orders`, which checks an order and derives its plan. `attempt` joins the `executor`,
which runs any plan, to the store and the other nodes.
"""
