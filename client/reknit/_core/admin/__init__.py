"""Operating a cluster from a client: drills, moves, mounts, tokens and revocations.

Each module stands alone. They are here because they need the caller's token, or the nodes' own
word.
"""
