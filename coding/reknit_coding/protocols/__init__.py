"""Reads, repairs, checks, refreshes and moves, each as a plan of matrix steps.

Start with `plan`, and then `two_round`, the repair that is safe for every scheme. `repair` chooses
between the two-round repair and a scheme's own. `audit` works out, from the ranks of matrices, what
a plan shows to a set of nodes.
"""
