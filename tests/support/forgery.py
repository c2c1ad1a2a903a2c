"""What a reader and a node can do with what they know. Neither has the writer's keys."""

import os

import numpy as np

from reknit._core import segments
from reknit_cluster.model.authorship import Author
from reknit_cluster.rpc import methods
from reknit_coding.algebra import linear
from reknit_coding.protocols.read import read_plan
from reknit_node.store.share_format import ShareFormat, share_key
from reknit_protos.node_pb2 import ReadBlockRequest
from tests.support import stored


def impostor(label):
    """Return an author who claims an existing label, but signs with other keys."""
    author = Author(label, os.urandom)
    author.label = label
    return author


def payload_of(author, segment):
    scheme = author.label.scheme
    blocks = segments.encode(author, segment, os.urandom)[: scheme.need]
    return read_plan(scheme, scheme.slots[: scheme.need]).decode(blocks, len(blocks[0]))


def rows(*blocks):
    return np.vstack([np.frombuffer(block, np.uint8) for block in blocks])


def on_disk(cluster, node, label):
    body = stored.shares_named(cluster.data(node), label.name)[share_key(label)]
    return ShareFormat(label, cluster.manifest.members[node].slot).unframed(0, body)


async def payload_from_nodes(cluster, extent, token):
    """Ask the first three nodes, and not the coordinator."""
    blocks = []
    for node in ("node-1", "node-2", "node-3"):
        request = ReadBlockRequest(access=cluster.access(node, extent.label, token))
        blocks.append((await cluster.link("gateway", node).call(methods.READ_BLOCK, request)).data)
    return read_plan(extent.label.scheme, (1, 2, 3)).decode(blocks, extent.width)


def shift_first_share(cluster, label, old, new):
    """Change node-1's share, so that with those of node-2 and node-3 it gives the new payload."""
    weight = read_plan(label.scheme, (1, 2, 3)).decoder[:, :1]
    delta = linear.product(linear.solve(weight, linear.identity(1)), rows(old) ^ rows(new))
    share = (rows(on_disk(cluster, "node-1", label)) ^ delta).tobytes()
    framed = b"".join(ShareFormat(label, 1).framed(0, share))
    stored.overwrite(cluster.data("node-1"), share_key(label), framed)
