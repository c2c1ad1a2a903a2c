"""Has the nodes run one plan on one batch of versions. No share or piece passes through here.

A *plan* is the steps of a repair, check, refresh or move, and an *order* tells the nodes to run
one. Start with `plan_runner`, which writes the orders. `attempt` takes one order through its
phases, and `share_checker` finds wrong shares by blind checks.
"""
