"""Stores a version: sends shares to the nodes, and then commits at the coordinator.

Start with `upload`. `group_choice` picks the nodes, `share_stream` carries a large share to one
node, and `settings` checks changes to a name's metadata.
"""
