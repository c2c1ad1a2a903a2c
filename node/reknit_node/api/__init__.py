"""The gRPC calls that a node serves, one module for each kind.

Start with `share_calls`, where a client's token is checked and its share is stored or read.
`plan_calls` takes the coordinator's orders and other nodes' pieces.
"""
