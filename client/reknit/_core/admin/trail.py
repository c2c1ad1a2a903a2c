"""Asks every node directly for its audit lines, and says how far each answer can be relied on.

Each node has its own limits on lines, pages and time, and nothing is dropped after the merge. So a
node that floods or stalls costs only its own answer.
"""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from reknit._core.admin.trail_merge import NodeTrail, merge
from reknit._core.cluster import Cluster
from reknit._core.node_calls import too_few
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.model.names import normalise_fragment, require_text
from reknit_cluster.rpc import audit_reports, methods
from reknit_cluster.rpc.calls import malformed, timed_out
from reknit_cluster.runtime import together
from reknit_cluster.telemetry import audit_lines
from reknit_cluster.telemetry.audit_lines import Fields, Selection, time_text
from reknit_protos.node_pb2 import NewToken, TrailPage, TrailQuery


async def read_trail(
    cluster: Cluster,
    token: str,
    name: str = "",
    subject: str = "",
    since: float = 0,
    until: float | None = None,
    limit: int = limits.TRAIL_REQUESTS,
) -> dict[str, Any]:
    """Return the trail as the REST API gives it, with each node's newest `limit` requests."""
    name, subject = normalise_fragment(name, "name"), require_text(subject, "subject")
    wanted = Selection(name, subject, since, limits.LAST_DATE_S if until is None else until)
    if not 0 <= wanted.since <= wanted.until <= limits.LAST_DATE_S:
        raise BadRequest("since and until must be from 1970 to 9999, and in that order")
    if not 0 < limit <= limits.TRAIL_REQUESTS_MAX:
        raise BadRequest(f"the limit must be from 1 to {limits.TRAIL_REQUESTS_MAX:,}")
    if max(len(name), len(subject)) > limits.NAME_BYTES_MAX:
        raise BadRequest("the name or the subject is too long")
    caller = cluster.caller(token)
    with suppress(Unavailable):  # With no coordinator, nodes are asked at their last addresses.
        await cluster.refresh(unless_fresh=True)
    manifest = cluster.manifest
    bytes_max = limits.TRAIL_KEPT_BYTES // len(manifest.members)
    answers = [_NodeAnswer(node, wanted, limit, bytes_max) for node in manifest.members.values()]
    await together(*(answer.read(cluster, token) for answer in answers))
    if not any(answer.has_begun for answer in answers):
        raise _no_answer({each.node: each.error for each in answers if each.error})
    trails = {answer.node.name: answer.trail for answer in answers}
    return {
        "entries": await cluster.runtime.offload(partial(merge, trails)),
        "nodes": [answer.to_json() for answer in answers],
        "complete_since": _complete_since(answers, manifest),
        "prefixes": caller.allowed_under(Operation.ADMIN, ""),
    }


async def show_new_token(cluster: Cluster, token: str) -> None:
    """Show the live nodes a token that was just derived, so that they log it."""
    calls = []
    for node in cluster.manifest.members.values():
        with suppress(ReknitError):
            address = cluster.roster.last_address(node) if cluster.state(node).up else ""
            request = NewToken(token=cluster.tokens.narrow(token, node.identity))
            calls.append(cluster.link(node, address).begin(methods.SHOW_NEW_TOKEN, request))
    await audit_reports.count_answers(calls)


class _NodeAnswer:
    """One node's answer to a query, which is kept as far as it got if the node then fails."""

    def __init__(self, node: Member, wanted: Selection, limit: int, bytes_max: int) -> None:
        self.node, self.trail, self.has_begun = node, NodeTrail(), False
        self.error: ReknitError | None = None
        self._wanted, self._limit, self._bytes_max = wanted, limit, bytes_max
        self._whole_since, self._reached, self._has_more = 0.0, wanted.until, True

    @property
    def covers_from(self) -> float | None:
        """The time from which the answer has all of the node's lines. None if it has no such."""
        start = max(self._whole_since, self._reached if self._has_more else self._wanted.since)
        return start if self.has_begun and start < self._wanted.until else None

    async def read(self, cluster: Cluster, token: str) -> None:
        query = TrailQuery(**self._wanted._asdict())
        try:
            link = cluster.link(self.node, cluster.roster.last_address(self.node))
            async with asyncio.timeout(limits.TRAIL_TIMEOUT_S):
                for _ in range(limits.TRAIL_PAGES_MAX):
                    query.token = cluster.tokens.narrow(token, self.node.identity)
                    if not self._take(page := await link.call(methods.READ_TRAIL, query)):
                        break
                    query.before.CopyFrom(page.next)
        except TimeoutError:
            self.error = timed_out(self.node.identity)
        except BadRequest:  # The query was checked here, so the node lacks the call.
            self.error = Unavailable(f"{self.node.name} is too old to answer: upgrade it")
        except ReknitError as error:
            text = audit_lines.safe_text(str(error)[:200])
            self.error = ReknitError.from_code(error.code, text, {})

    def to_json(self) -> Fields:
        has_more, start = self.has_begun and self._has_more, self.covers_from
        is_short = self._whole_since > self._wanted.since
        state = "cut-off" if has_more else "short" if is_short else "complete"
        return {
            "name": self.node.name,
            "state": "silent" if self.error else state,
            "covers_from": None if start is None else time_text(start),
            "problem": str(self.error) if self.error else None,
        }

    def _take(self, page: TrailPage) -> bool:
        """Keep a page's lines, and say whether to ask for the next page."""
        is_large = sum(map(len, page.lines)) > 2 * limits.TRAIL_PAGE_BYTES
        is_dated = 0 <= page.whole_since <= limits.LAST_DATE_S
        if is_large or len(page.lines) > limits.PAGE_ROWS or not is_dated:
            raise malformed(self.node.identity)
        self.has_begun, self._whole_since = True, max(self._whole_since, page.whole_since)
        for line in page.lines:
            if self.trail.count >= self._limit or self.trail.size_bytes >= self._bytes_max:
                return False
            given = audit_lines.parse(line)
            fields, time = audit_lines.cleaned(given), audit_lines.time_of(given)
            # Cleaning may lengthen a name that holds control characters, but keeps its folder.
            if time is None or "event" not in fields or not self._wanted.has(fields, time):
                raise malformed(self.node.identity)
            self.trail.add(fields, time)
            self._reached = time
        self._has_more = page.HasField("next")
        return self._has_more


def _complete_since(answers: Sequence[_NodeAnswer], manifest: Manifest) -> str | None:
    """Return the time from which any `need` nodes of a group include one whose lines are here."""
    starts = []
    for group in manifest.groups:
        known = sorted(
            start
            for answer in answers
            if answer.node.group == group and (start := answer.covers_from) is not None
        )
        if len(known) < (enough := manifest.confirming(group)):
            return None
        starts.append(known[enough - 1])
    return time_text(max(starts))


def _no_answer(failures: dict[Member, ReknitError]) -> ReknitError:
    """Return the refusal of most nodes, or else say that none answered."""
    refusals = [error for error in failures.values() if not isinstance(error, Unavailable)]
    if 2 * len(refusals) <= len(failures):
        return too_few("read the audit trail", 1, 0, failures)
    counts = Counter(error.code for error in refusals)
    return max(refusals, key=lambda error: counts[error.code])
