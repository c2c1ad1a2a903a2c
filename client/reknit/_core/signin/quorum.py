"""Asks several nodes at once, and waits for all of them unless the rest are slow and not needed."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls, too_few
from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, Unavailable, Unreachable
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc.calls import Answer, Ask, Unary, malformed, timed_out
from reknit_cluster.runtime import monotonic
from reknit_cluster.signin.node_keys import signers_of
from reknit_cluster.signin.statements import require_upgraded
from reknit_protos.signin_pb2 import NodeSignature

T = TypeVar("T")


class Answers(NamedTuple, Generic[T]):
    """What each node answered, or why it did not."""

    good: dict[Member, T]
    failures: dict[Member, ReknitError]

    def error(self, action: str, need: int) -> ReknitError:
        """Return the commonest refusal, or "too few nodes" if the silent ones could have helped."""
        refusals = [e for e in self.failures.values() if not isinstance(e, Unavailable)]
        if not refusals or len(self.good) + len(self.failures) - len(refusals) >= need:
            return too_few(action, need, len(self.good), self.failures)
        counts = Counter(map(str, refusals))
        return max(refusals, key=lambda error: counts[str(error)])


async def find_signers(cluster: Cluster) -> list[Member]:
    """Return the nodes that sign. With no coordinator, they are asked at their last addresses."""
    with suppress(Unavailable):
        await cluster.refresh(unless_fresh=True)
    require_upgraded(manifest := cluster.manifest)
    return [node for group in signers_of(manifest).groups for node in manifest.nodes_of(group)]


async def call(cluster: Cluster, node: Member, method: Unary[Ask, Answer], request: Ask) -> Answer:
    """Call outside any batch, since a login may wait for its provider, which must delay no read.

    A node that refuses the connection at once may be loading a new manifest, and gets a second try.
    """

    def send() -> Awaitable[Answer]:
        link = cluster.link(node, cluster.roster.last_address(node))
        timeout_s = limits.CALL_TIMEOUT_S + limits.PROVIDER_TIMEOUT_S
        return link.call(method, request, timeout_s=timeout_s, batched=False)

    began = monotonic()
    try:
        return await send()
    except Unreachable:
        if monotonic() - began > limits.BLINK_S or not cluster.state(node).up:
            raise
    await asyncio.sleep(limits.BLINK_S)
    return await send()


async def ask_all(
    cluster: Cluster,
    nodes: Iterable[Member],
    ask: Callable[[Member], Awaitable[T]],
    are_enough: Callable[[Mapping[Member, T]], bool],
) -> Answers[T]:
    answers = Answers[T]({}, {})
    with NodeCalls[T](cluster) as calls:
        for node in nodes:
            calls.start(node, ask)
        while calls.waiting and not (calls.are_slow and are_enough(answers.good)):
            for node, outcome in await calls.outcomes(len(calls.waiting)):
                if isinstance(outcome, ReknitError):
                    answers.failures[node] = outcome
                else:
                    answers.good[node] = outcome
        answers.failures.update({node: timed_out(node.identity) for node in calls.waiting})
    return answers


def require_own_signature(
    cluster: Cluster, node: Member, answer: NodeSignature, signed_bytes: bytes, origin: str
) -> NodeSignature:
    """Return a node's answer, if the signature in it is that node's and is good."""
    keys = cluster.credentials.node_keys
    keys.learn(filter(None, [answer.certificate]))
    if keys.valid(answer.signature, signed_bytes, origin) != {node.name: answer.signature}:
        raise malformed(node.identity)
    return answer


def is_quorum(cluster: Cluster, nodes: Iterable[Member]) -> bool:
    return cluster.credentials.node_keys.is_quorum(node.name for node in nodes)
