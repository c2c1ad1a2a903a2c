"""Reads, repairs, checks, refreshes and moves, each as a plan of matrix steps.

Start with `plan`, and then `two_round`, the repair that is safe for every scheme. `repair` chooses
between that and a scheme's own. `audit` proves by rank what a plan shows to a set of nodes.
"""
