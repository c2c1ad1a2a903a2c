"""The calls that run a plan: the coordinator's order, and the pieces that other nodes send.

A *plan* is the steps of a repair, check, refresh or move, and a *piece* is the data that one node
sends another in a step. Despite its name, the Repair call carries orders of all four kinds.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing
from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Overloaded, Refused, ReknitError
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, Service
from reknit_cluster.runtime import Background, Runtime
from reknit_cluster.telemetry.metrics import Metric, counter
from reknit_node.api.session import Session
from reknit_node.audit_log import KINDS, AuditLog
from reknit_node.plans.attempt import ROUNDS, Attempt, WirePiece
from reknit_node.plans.orders import accept_order
from reknit_node.plans.rate_limit import RateLimiter
from reknit_node.plans.share_cache import ShareCache
from reknit_node.store.share_store import ShareStore
from reknit_protos.node_pb2 import RepairCommand, RepairProgress
from reknit_protos.transport_pb2 import Empty


class PlanCalls:
    """Owns this node's running attempts, and routes each incoming piece to the right one."""

    def __init__(
        self,
        credentials: Credentials,
        store: ShareStore,
        session: Session,
        tokens: Tokens,
        network: Network,
        audit: AuditLog,
        limiter: RateLimiter,
        runtime: Runtime,
        require_revocations: Callable[[], Awaitable[None]],
    ) -> None:
        """`require_revocations` returns once this node knows which tokens are revoked."""
        self._credentials, self._store, self._limiter = credentials, store, limiter
        self._network, self._audit, self._runtime = network, audit, runtime
        self._session, self._tokens = session, tokens
        self._require_revocations = require_revocations
        self._cache = ShareCache(store)
        self._attempts: dict[bytes, Attempt] = {}
        """The running attempts, by plan digest."""
        self._sent: Counter[tuple[str, str]] = Counter({("repair", "1"): 0, ("repair", "2"): 0})

    def metrics(self) -> Iterator[Metric]:
        meaning = "Bytes of pieces that this node has sent to others."
        yield counter("node_sent_bytes", meaning, self._sent, "plan", "round")

    def add_to(self, service: Service) -> None:
        service.streaming(methods.REPAIR, self._repair)
        for number, method in ROUNDS.items():
            service.streaming(method, partial(self._round, number))

    async def _repair(
        self, _: Identity, commands: AsyncIterator[RepairCommand]
    ) -> AsyncGenerator[RepairProgress, None]:
        """Serve one order's stream, and write its outcome to the audit log."""
        first, outcome = await _next(commands, "order"), "abandoned"
        try:
            async with aclosing(self._follow(first, commands)) as reports:
                async for report in reports:
                    outcome = (
                        "ran" if report.finished else "unusable" if report.unusable else outcome
                    )
                    yield report
        except ReknitError as error:
            outcome = f"refused: {error}" if isinstance(error, Refused) else f"failed: {error}"
            raise
        finally:
            self._audit.plan(first.order, outcome)

    async def _follow(
        self, first: RepairCommand, commands: AsyncIterator[RepairCommand]
    ) -> AsyncGenerator[RepairProgress, None]:
        """Accept the order, report readiness, wait for `start`, then run it and report progress."""
        me, manifest = self._credentials.member, self._credentials.manifest
        # Only a move's order carries a token, so only a move must wait to learn of revocations.
        if first.order.HasField("move"):
            await self._require_revocations()
        self._session.require(first.session)
        order = await self._runtime.offload(
            partial(accept_order, first.order, manifest, me, self._tokens)
        )
        if order.digest in self._attempts:
            raise Refused(f"{me.name} is running this attempt already")
        if len(self._attempts) >= limits.REPAIRS_AT_ONCE_MAX:
            raise Overloaded(f"{me.name} is busy with other repairs")
        attempt = Attempt(order, me, self._store, self._network, self._limiter, self._runtime)
        self._attempts[order.digest] = attempt
        progress, work = attempt.progress, Background()
        try:
            await attempt.check_shares(self._cache)
            yield progress
            if progress.unusable:
                return
            await _next(commands, "start")
            self._session.require(first.session)
            running = work.start(attempt.run())
            running.add_done_callback(lambda _: attempt.changed.notify())
            while not progress.finished and not progress.unusable:
                await attempt.changed.until(
                    lambda: running.done() or progress.wants_challenge, limits.HEARTBEAT_S
                )
                if running.done() and not progress.unusable:
                    running.result()
                    progress.finished = True
                asked = progress.wants_challenge
                yield RepairProgress.FromString(progress.SerializeToString())
                if asked:
                    attempt.open_challenge((await _next(commands, "challenge")).challenge)
        finally:
            del self._attempts[order.digest]
            for number, sent in (("1", progress.round_one_bytes), ("2", progress.round_two_bytes)):
                self._sent[KINDS[order.wire.kind], number] += sum(sent.values())
            await work.close()

    async def _round(
        self, number: int, peer: Identity, pieces: AsyncIterator[WirePiece]
    ) -> AsyncGenerator[Empty, None]:
        """Take a peer's stream of pieces for round `number`."""
        first = await anext(pieces, None)
        if first is not None:
            attempt = self._attempts.get(first.plan_digest)
            if attempt is None:
                me = self._credentials.identity
                raise Refused(f"{me.name} has no order with the plan digest that {peer.name} sent")
            await attempt.receive(
                number, self._credentials.manifest.members[peer.name], first, pieces
            )
            yield Empty()


async def _next(commands: AsyncIterator[RepairCommand], kind: str) -> RepairCommand:
    """Return the coordinator's next command. Raises BadRequest unless it is of this kind."""
    try:
        async with asyncio.timeout(limits.STREAM_TIMEOUT_S):
            command = await anext(commands, None)
    except TimeoutError:
        command = None
    if command is None or command.WhichOneof("command") != kind:
        raise BadRequest(f"the {kind} did not come")
    return command
