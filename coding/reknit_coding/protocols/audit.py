"""Proves what a coalition (a set of colluding nodes) learns from its shares and any repairs.

Everything that a node sees is a linear function of message and keys, so a view is a matrix V, and
it leaks rank(V) - rank(V's key columns) symbols of the message.

The auditor runs each plan on such matrices in place of bytes. A coalition sees its members' shares,
the keys that they draw and the pieces that they get. A plan's keys serve once, so eliminating them
leaves all that this plan will ever say about the stored stripes: the plan's *remainder*. The
remainders then add up over a lifetime of repairs.

A plan works on several stripes at once, its *lanes*, and a stripe may fall in any lane of any
repair. So where a remainder ties several lanes together, each lane's part counts as known on its
own. That can only overstate a leak, and `Finding.exact` says whether it happened.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols.plan import COORDINATOR, Keys, Piece, Plan, Share
from reknit_coding.schemes.scheme import Scheme, Slots

Echelon: TypeAlias = Callable[[Matrix], Matrix]


@dataclass(frozen=True)
class Finding:
    """What one coalition of nodes learns."""

    coalition: Slots
    leak: int
    """Message symbols learnt per stripe."""
    exact: bool
    """False when `leak` is an upper bound."""


class Transcript:
    """One plan, run on symbols: what each node saw, and the shares that it wrote (`rebuilt`).

    Every value is a matrix whose columns are the plan's keys, then each lane's message and keys.
    """

    def __init__(self, plan: Plan, earlier: "Transcript | None" = None) -> None:
        """`earlier` is the refresh or move that `plan` checks. Its keys and views carry over."""
        self.plan, self._earlier = plan, earlier
        keys = {i for step in plan.steps for i in step.inputs if isinstance(i, Keys)}
        heights = {k.label: max(o.rows for o in keys if o.label == k.label) for k in keys}
        self._own_keys = sum(heights.values())
        self.key_columns: int = self._own_keys + (earlier.key_columns if earlier else 0)
        self._columns = self.share(plan.steps[0].node).shape[1]
        self._key_starts = dict(zip(heights, np.cumsum([0, *heights.values()]), strict=False))
        self._pieces: dict[Piece, Matrix] = {}
        self.rebuilt: dict[int, Matrix] = {}
        self._seen: dict[int, list[Matrix]] = defaultdict(list)
        for step in plan.steps:
            inputs = np.vstack([self._input(step.node, source) for source in step.inputs])
            cuts = np.cumsum([output.rows for output in step.outputs])[:-1]
            results = np.split(linear.product(step.matrix, inputs), cuts)
            for output, rows in zip(step.outputs, results, strict=True):
                if isinstance(output, Share):
                    self.rebuilt[step.node] = rows
                else:
                    self._pieces[output] = rows
                    if output.travels:
                        self._seen[output.receiver].append(rows)

    def share(self, slot: int) -> Matrix:
        stripes = linear.on_lanes(self.plan.scheme.rows(slot), self.plan.lanes)
        return _after_zeros(self.key_columns, stripes)

    def view(self, coalition: Slots, watched: Slots | None = None) -> Matrix:
        """Return the coalition's shares, and all that its `watched` members (default: all) saw."""
        seen = self.seen_by(coalition if watched is None else watched)
        return np.vstack([*map(self.share, coalition), *seen])

    def seen_by(self, watched: Slots) -> list[Matrix]:
        """Return the keys and pieces that these nodes and the coordinator saw."""
        before = self._earlier.seen_by(watched) if self._earlier else []
        seen = [rows for slot in (COORDINATOR, *watched) for rows in self._seen[slot]]
        return [_after_zeros(self._own_keys, rows) for rows in before] + seen

    def leak(self, coalition: Slots) -> int:
        """Return how many message symbols a coalition learns from a plan that has one lane."""
        known = without(self.key_columns, self.view(coalition), linear.echelon)
        return leak_of(self.plan.scheme, known)

    def rebuilds_exactly(self) -> bool:
        return all(np.array_equal(rows, self.share(slot)) for slot, rows in self.rebuilt.items())

    def _input(self, node: int, source: Share | Keys | Piece) -> Matrix:
        if isinstance(source, Share):
            if not source.next_epoch:
                return self.share(node)
            if self._earlier is None:
                raise ValueError("a plan that reads the next epoch needs the plan that made it")
            return _after_zeros(self._own_keys, self._earlier.rebuilt[node])
        if isinstance(source, Piece):
            return self._pieces[source]
        rows = np.eye(source.rows, self._columns, self._key_starts[source.label], np.uint8)
        self._seen[node].append(rows)
        return rows


class Auditor:
    """What coalitions know of one scheme's stripes after every one of `plans` has run."""

    def __init__(
        self, scheme: Scheme, plans: Iterable[Plan] = (), echelon: Echelon = linear.echelon
    ) -> None:
        self._scheme = scheme
        # Plans with few lanes go first. Their results are exact, and if they already leak the whole
        # message, `examine` can skip the other plans.
        self._transcripts = [Transcript(plan) for plan in sorted(plans, key=lambda p: p.lanes)]
        self._echelon = echelon

    def worst(self, size: int) -> Finding:
        """Return the finding for the coalition of this size that learns most."""
        findings = map(self.examine, combinations(self._scheme.slots, size))
        return max(findings, key=lambda finding: finding.leak)

    def examine(self, coalition: Slots, watched: Slots | None = None) -> Finding:
        """Return what a coalition learns if the traffic of its `watched` members is seen too.

        By default every member is watched.
        """
        certain = known = self._echelon(self._scheme.rows(*coalition))
        leak = leak_of(self._scheme, certain, self._echelon)
        for rows, exact in (
            self._remainders(coalition, watched) if leak < self._scheme.message else ()
        ):
            known = self._echelon(np.vstack([known, rows]))
            if exact and len(more := self._echelon(np.vstack([certain, rows]))) > len(certain):
                certain, leak = more, leak_of(self._scheme, more, self._echelon)
                if leak == self._scheme.message:
                    break
        most = leak if len(known) == len(certain) else leak_of(self._scheme, known, self._echelon)
        return Finding(coalition, most, most == leak)

    def knowledge(self, coalition: Slots) -> tuple[Matrix, bool]:
        """Return a basis of what the coalition knows of one stripe, and whether that is exact."""
        found = list(self._remainders(coalition, None))
        known = np.vstack([self._scheme.rows(*coalition), *(rows for rows, _ in found)])
        return self._echelon(known), all(exact for _, exact in found)

    def _remainders(self, coalition: Slots, watched: Slots | None) -> Iterator[tuple[Matrix, bool]]:
        """Yield what each plan says of one stripe, and whether that is exact."""
        for transcript in self._transcripts:
            if transcript.seen_by(coalition if watched is None else watched):
                lanes, view = transcript.plan.lanes, transcript.view(coalition, watched)
                joint = without(transcript.key_columns, view, self._echelon)
                single = self._echelon(np.vstack([joint[:, lane::lanes] for lane in range(lanes)]))
                yield single, len(joint) == lanes * len(single)


def leak_of(scheme: Scheme, view: Matrix, echelon: Echelon = linear.echelon) -> int:
    """Return how many message symbols `view` reveals, given as rows over message and keys."""
    keys_first = np.hstack([view[:, scheme.message :], view[:, : scheme.message]])
    return len(without(scheme.keys, keys_first, echelon))


def _after_zeros(columns: int, rows: Matrix) -> Matrix:
    return np.hstack([linear.zeros(len(rows), columns), rows])


def without(columns: int, view: Matrix, echelon: Echelon) -> Matrix:
    """Return a basis of the combinations of `view` in which its first `columns` cancel."""
    reduced = echelon(view)
    return reduced[~reduced[:, :columns].any(axis=1), columns:]
