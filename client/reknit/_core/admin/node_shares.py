"""Asks one node directly which shares it holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from blake3 import blake3

from reknit._core.cluster import Cluster
from reknit_cluster import limits
from reknit_cluster.errors import Forbidden, NotFound, ReknitError, Unauthenticated, Unavailable
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import malformed
from reknit_protos.coordinator_pb2 import Fates, FatesRequest
from reknit_protos.node_pb2 import HeldShare, ListSharesRequest


async def shares_page(
    cluster: Cluster, token: str, name: str, prefix: str, after: int, *, exact: bool, fates: bool
) -> dict[str, Any]:
    """Return a page of the named node's shares, as the REST API gives it.

    Everything comes from the node itself, except each share's `fate`. If `fates` is set, the
    coordinator is asked for that: whether the share is current, superseded or destroyed.
    """
    with _asking_the_coordinator("where the nodes are"):
        await cluster.refresh(unless_fresh=True)
    if not (node := cluster.manifest.members.get(name)):
        raise NotFound(f"there is no node {name[:64]!r}")
    request = ListSharesRequest(
        token=cluster.tokens.narrow(token, node.identity),
        prefix=normalise_fragment(prefix, "prefix"),
        exact=exact,
        after=after,
    )
    address = cluster.roster.last_address(node) if cluster.state(node).up else ""
    page = await cluster.link(node, address).call(methods.LIST_SHARES, request)
    is_astray = any(not share.label.name.startswith(request.prefix) for share in page.shares)
    if is_astray or len(page.shares) > limits.PAGE_ROWS or 0 < page.next <= after:
        raise malformed(node.identity)
    shares = list(map(_share_json, page.shares))
    if fates and shares:
        labels = [share.label for share in page.shares]
        question = FatesRequest(token=cluster.for_coordinator(token), labels=labels)
        with _asking_the_coordinator("which shares should be gone"):
            answer = await cluster.ask(methods.GET_FATES, question)
        if len(answer.fates) != len(shares) or not set(answer.fates) <= set(Fates.Fate.values()):
            raise malformed(cluster.manifest.coordinator)
        for share, fate in zip(shares, answer.fates, strict=True):
            share["fate"] = Fates.Fate.Name(fate).lower()
    set_aside = [folder[:64] for folder in page.set_aside[: limits.NAMED_MAX]]
    return {"shares": shares, "next": page.next or None, "set_aside": set_aside}


@contextmanager
def _asking_the_coordinator(what: str) -> Iterator[None]:
    """Report a coordinator's errors as Unavailable.

    The check of an erasure skips a node whose error says that it is too old to list shares. If a
    coordinator's errors passed through unchanged, it could get any node skipped.
    """
    try:
        yield
    except (Unavailable, Unauthenticated, Forbidden):
        raise
    except ReknitError:
        raise Unavailable(f"the coordinator does not say {what}: it may be too old") from None


def _share_json(share: HeldShare) -> dict[str, Any]:
    """Describe a share. Its id hashes only the label, which changes with each epoch."""
    return {
        "id": blake3(share.label.SerializeToString()).hexdigest(16),
        "name": share.label.name,
        "version": share.version or None,
        "found": share.found,
        "epoch": share.label.epoch,
        "surplus": share.surplus,
        "fate": None,
    }
