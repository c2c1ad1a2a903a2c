"""The checks of one scrub, and an account of the shares that they could not include."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.plans import job_events
from reknit_coordinator.plans.share_checker import ShareChecker


class Scrub:
    def __init__(self, roster: Roster, checker: ShareChecker, saved: Mapping[str, Any]) -> None:
        """`saved` is from `to_json`, or is empty for a new scrub."""
        self._roster, self._checker = roster, checker
        self.spoilers: set[str] = set()
        """Nodes that are up, and are left out because checks with them keep failing."""
        self.skipped = Counter[str](saved.get("skipped", {}))
        """By node, how many of its shares were not checked."""
        self.disputed: int = saved.get("disputed", 0)
        # The versions to check again lie in these groups, between these two ids.
        self._groups: set[str] = set(saved.get("groups", ()))
        self._span: list[int] = saved.get("span", [])

    async def __call__(self, batch: Sequence[Placement]) -> list[int]:
        """Check a batch with the nodes that can take part. Returns the ids that were checked."""
        absent = self._absent(batch[0])
        slots = tuple(node.slot for node in self._holders(batch[0]) if node not in absent)
        if len(slots) <= batch[0].label.scheme.hide:
            return []
        findings = await self._checker.check(batch, slots)
        self.disputed += len(findings.disputed)
        checked = findings.checked
        for share in batch if absent else ():
            if share.id in checked:
                self._note(share, absent)
        return sorted(checked)

    def give_up_on(self, shares: Sequence[Placement]) -> None:
        """Note versions that were not checked on any node."""
        for share in shares:
            self._note(share, self._absent(share))

    def to_json(self) -> dict[str, Any]:
        counts = {"skipped": dict(self.skipped), "disputed": self.disputed}
        return counts | {"groups": sorted(self._groups), "span": self._span}

    def remainder(self) -> dict[str, Any]:
        """Say which versions a later scrub must check, once a node that was skipped is up."""
        return {
            "nodes": sorted(self.skipped),
            "group": min(self._groups) if len(self._groups) == 1 else "",
            "after": self._span[0] - 1,
            "last": self._span[1],
            "total": max(self.skipped.values()),
        }

    def describe_skipped(self, reason: str) -> str:
        """`reason` is why checks with the spoilers failed."""
        names = sorted(self.skipped)
        nodes = f"{job_events.join_names(names)} {'was' if len(names) == 1 else 'were'}"
        why = f"left out ({reason})" if self.spoilers & {*names} else "down"
        return (
            f"{nodes} {why}, so {self.skipped.total():,} of the shares were not checked: "
            f"another scrub checks them as soon as it can"
        )

    def _holders(self, share: Placement) -> list[NodeState]:
        nodes = self._roster.of_group(share.label.group)
        return [node for node in nodes if node.slot not in share.missing]

    def _absent(self, share: Placement) -> list[NodeState]:
        return [node for node in self._holders(share) if not node.up or node.name in self.spoilers]

    def _note(self, share: Placement, absent: Sequence[NodeState]) -> None:
        self.skipped.update(node.name for node in absent)
        self._groups.add(share.label.group)
        self._span = [min([share.id, *self._span]), max([share.id, *self._span])]
