"""Tells a cluster's gateways from its direct clients. Both have a client's certificate."""

import re

from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import Manifest


def is_gateway(peer: Identity, manifest: Manifest) -> bool:
    """Say whether a client is one of the cluster's gateways, and not a direct client."""
    if peer.anchor:
        return bool(manifest.governance and peer.anchor in manifest.governance.gateways.values())
    # An admin's authority gives each direct client a random serial.
    return peer.serial == "0" and re.fullmatch("gateway(-[0-9]+)?", peer.name) is not None
