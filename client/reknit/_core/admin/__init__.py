"""Operates a cluster from a client: drills, moves, mounts, tokens, revocations and share lists.

Each module stands alone, so start with the one for your task. This work is done in a client because
it needs the caller's token, or an answer from the nodes that the coordinator cannot fake.
"""
