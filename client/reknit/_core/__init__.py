"""The client that talks to the nodes itself. Plaintext is split and joined here and nowhere else.

The gateway and the SDK's direct clients are both built on this package. Start with `client`.
Imports run one way, from the top of this list to the bottom:

    admin/                  drills, moves, mounts, tokens and revocations
    client                  `ClusterClient`: put, get and the other operations on secrets
    read/, write/           the transfer of one version's shares from or to the nodes
    node_calls, segments    calls to several nodes at once; a value's payload format
    clock_skew              warnings about clocks, added to the cluster's status
    descriptions            the coordinator's answers as JSON
    cluster                 `Cluster`: credentials, tokens and connections
    roster                  which nodes are up, and at which addresses
"""
