"""Decides when enough nodes have been heard to confirm that the catalog is up to date.

Every acknowledged change is on a write quorum of nodes. A set of nodes that overlaps every write
quorum therefore knows, between its members, every acknowledged change.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import TypeVar

from reknit_cluster.errors import ReknitError, TooFewNodes, Unavailable
from reknit_cluster.limits import NODE_SILENCE_S, REBUILD_WAIT_S
from reknit_cluster.model.manifest import DEFAULT_PROFILE, Manifest, write_quorum
from reknit_cluster.runtime import monotonic, together
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState

T = TypeVar("T")
log = logging.getLogger(__name__)


def is_quorum(roster: Roster, nodes: Collection[NodeState]) -> bool:
    """Say whether every acknowledged change must be known to one of these nodes."""
    return _unheard_group(roster, nodes) is None


def is_quorum_up(roster: Roster) -> bool:
    return is_quorum(roster, roster.up())


def require(roster: Roster, nodes: Collection[NodeState]) -> None:
    if not is_quorum(roster, nodes):
        raise _too_few(roster, nodes)


async def ask(
    roster: Roster, nodes: Collection[NodeState], question: Callable[[NodeState], Awaitable[T]]
) -> dict[NodeState, T]:
    """Ask nodes in parallel, and raise unless a quorum answers.

    Once a quorum has answered, the other nodes get as long as that took, or NODE_SILENCE_S if that
    is longer.
    """
    answers: dict[NodeState, T] = {}
    began, deadline = monotonic(), asyncio.timeout(None)

    async def one(node: NodeState) -> None:
        try:
            answers[node] = await question(node)
        except ReknitError as error:
            log.warning("%s is left out of a survey of the nodes: %s", node.name, error)
        if deadline.when() is None and is_quorum(roster, answers):
            deadline.reschedule(monotonic() + max(monotonic() - began, NODE_SILENCE_S))

    with suppress(TimeoutError):
        async with deadline:
            await together(*map(one, nodes))
    require(roster, answers)
    return answers


def catalog_problem(roster: Roster) -> str:
    return "" if roster.is_current else str(_why_not_current(roster))


async def settled(roster: Roster) -> None:
    """Just after a start, wait for the nodes to report, and briefly for a rebuild to finish."""
    await roster.heard()
    await roster.changed.until(
        lambda: roster.is_current or not is_quorum_up(roster), REBUILD_WAIT_S
    )


async def require_current_catalog(roster: Roster) -> None:
    """Raise unless the nodes have confirmed that the catalog lacks no acknowledged change.

    With an old catalog, a stored secret would read as absent, its version numbers would be used
    again, and an abort could erase a put that had committed.
    """
    if not roster.is_current:
        await settled(roster)
    if not roster.is_current:
        raise _why_not_current(roster)


def _unheard_group(roster: Roster, nodes: Collection[NodeState]) -> str | None:
    """Return a group that has too few of these nodes for a quorum, or None.

    Every group needs its own quorum, because a change may be recorded in just one group.
    """
    manifest = roster.manifest
    for group in manifest.groups:
        quorum = write_quorum(manifest.profile(DEFAULT_PROFILE, group))
        heard = [n for n in nodes if n.member.group == group and not n.cursor.has_foreign_seal]
        needed = _needed(manifest, group)
        if sum(node.cursor.has_history for node in heard) < needed and len(heard) < max(
            quorum, needed
        ):
            return group
    return None


def _needed(manifest: Manifest, group: str) -> int:
    """Return how many of a group's nodes, wiped ones aside, it takes to confirm the catalog.

    That is enough nodes to overlap every write quorum, and at least `need`.
    """
    schemes = manifest.schemes_of(group).values()
    overlap = max(scheme.n - write_quorum(scheme) + 1 for scheme in schemes)
    return max(overlap, min(scheme.need for scheme in schemes))


def _why_not_current(roster: Roster) -> Unavailable:
    if is_quorum_up(roster):
        return Unavailable("the catalog is being rebuilt from the nodes")
    return _too_few(roster, roster.up())


def _too_few(roster: Roster, nodes: Collection[NodeState]) -> TooFewNodes:
    group = _unheard_group(roster, nodes) or next(iter(roster.manifest.groups))
    silent = {
        node.name: f"{node.name} {_why_not_counted(node, is_heard=node in nodes)}"
        for node in roster.of_group(group)
        if node not in nodes or not node.cursor.has_history
    }
    answered = len(roster.of_group(group)) - len(silent)
    return TooFewNodes.to("confirm the catalog", _needed(roster.manifest, group), answered, silent)


def _why_not_counted(node: NodeState, *, is_heard: bool) -> str:
    if not is_heard:
        return "did not answer" if node.up else "is down"
    return (
        "has records that our seal.key did not seal" if node.cursor.has_foreign_seal else "is empty"
    )
