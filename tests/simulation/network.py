"""A network in memory. Like TCP, it keeps each call's messages in order, or breaks the call.

It stands in for gRPC only. Callers use the shipped `BatchedCalls`, and servers the shipped
`Dispatcher`, so a broken batch stream fails every small call that is on it.
"""

import asyncio
from collections import Counter, deque
from contextlib import contextmanager
from functools import partial

from reknit_cluster.errors import ReknitError, Unreachable
from reknit_cluster.limits import CALL_TIMEOUT_S, KEEPALIVE_S
from reknit_cluster.model.addresses import split_address
from reknit_cluster.rpc.batching import BatchedCalls
from reknit_cluster.rpc.calls import Unary, from_fault, timed_out, to_fault
from reknit_cluster.rpc.dispatch import Dispatcher
from reknit_protos.transport_pb2 import Batch

_END, _CANCEL = "end", "cancel"


class Wires:
    """The state of the whole network: who listens, and which faults are in force."""

    def __init__(self, dice, trace):
        self.dice, self.trace, self.counts = dice, trace, Counter()
        self.servers = {}
        """By host name: the process and its dispatcher."""
        self.cut = set()
        """The (sender, receiver) pairs between which nothing gets through."""
        self.loss = self.lag = 0.0
        self.distance_s = 0.0
        """Every message takes at least this long, one way."""

    def listen(self, process, service, dispatcher=None):
        dispatcher = dispatcher or partial(_CountingDispatcher, self.counts)
        served = dispatcher(service, process.host.identity, _NoMetrics())
        self.servers[process.host.name] = process, served

    def latency_s(self):
        slow = self.lag and self.dice.chance(self.lag)
        return self.dice.between(0, 2) if slow else self.dice.between(0.0001, 0.002)


class _NoMetrics:
    def requests(self, *_):
        return lambda labels, seconds: None


class _CountingDispatcher(Dispatcher):
    """Counts unbatched and gathered calls, to show that runs reach those paths."""

    def __init__(self, counts, *arguments):
        super().__init__(*arguments)
        self._counts = counts

    def serve_unary(self, method, peer, body):
        self._counts[f"unbatched {method.name}"] += 1
        return super().serve_unary(method, peer, body)

    def serve_calls(self, peer, calls, send):
        if len(calls) > 1:
            self._counts[f"gathered {calls[0].method}"] += len(calls)
        return super().serve_calls(peer, calls, send)


class Network:
    """One process's links."""

    def __init__(self, wires, process):
        self._wires, self._process, self._links = wires, process, {}

    def link(self, peer, address):
        if address not in self._links:
            host = split_address(address)[0] if address else None
            self._links[address] = Link(peer, partial(Call, self._wires, self._process, peer, host))
        return self._links[address]

    async def aclose(self):
        for link in list(self._links.values()):
            await link.close()


class Link:
    """A link to one peer, with the interface of `GrpcLink`."""

    def __init__(self, peer, new_call):
        self._peer, self._new_call = peer, new_call
        self._batches = BatchedCalls(peer, partial(self.stream, None))

    async def call(self, method, request, *, timeout_s=CALL_TIMEOUT_S, batched=True):
        if batched:
            return await self._batches.begin(method, request, timeout_s)
        try:
            async with asyncio.timeout(timeout_s):
                with self.stream(method) as call:
                    await call.send(request)
                    return await call.receive()
        except TimeoutError:
            raise timed_out(self._peer) from None

    def begin(self, method, request):
        return self._batches.begin(method, request, CALL_TIMEOUT_S)

    async def close(self):
        await self._batches.close()

    @contextmanager
    def stream(self, method):
        call = self._new_call(method)
        try:
            yield call
        finally:
            call.hang_up()


class Pipe:
    """One direction of a call: a queue of messages that are on their way."""

    def __init__(self, wires, route, arrive, give_up):
        self._wires, self._route, self._arrive, self._give_up = wires, route, arrive, give_up
        self._queue, self._loop = deque(), asyncio.get_running_loop()

    def put(self, message):
        self._queue.append((message, self._loop.time()))
        if len(self._queue) == 1:
            self._send_next()

    def _send_next(self):
        wires, (_, sent_at) = self._wires, self._queue[0]
        on_the_way_s = max(0, sent_at + wires.distance_s - self._loop.time())
        self._loop.call_later(on_the_way_s + wires.latency_s(), self._deliver)

    def _deliver(self):
        wires, (message, sent_at) = self._wires, self._queue[0]
        if self._loop.time() - sent_at > 2 * KEEPALIVE_S or wires.dice.chance(wires.loss):
            self._give_up()
        elif self._route in wires.cut:
            self._loop.call_later(0.5, self._deliver)
        else:
            wires.trace.update(f"{self._loop.time()} {self._route}".encode())
            self._queue.popleft()
            if self._queue:
                self._send_next()
            self._arrive(message)


class Call:
    """Both ends of one gRPC call. With no method, it is the stream that carries batches."""

    def __init__(self, wires, caller, peer, host, method):
        self._wires, self._caller, self._peer = wires, caller, peer
        self._host, self._method = host, method
        self._requests, self._answers = asyncio.Queue(), asyncio.Queue()
        self._server = self._handler = self._error = None
        self._over = False
        route = (caller.host.name, host)
        self._up = Pipe(wires, route, self._at_server, self._break)
        self._down = Pipe(wires, route[::-1], self._at_caller, self._break)
        caller.on_exit[self._on_exit] = None

    async def send(self, message):
        if self._error:
            raise self._error
        self._put(message.SerializeToString())

    async def finish(self):
        self._put(_END)

    async def receive(self):
        if self._error and self._answers.empty():
            raise self._error
        answer = await self._answers.get()
        if isinstance(answer, ReknitError):
            raise answer
        kind = self._method.response if self._method else Batch
        return None if answer is _END else kind.FromString(answer)

    def hang_up(self):
        self._caller.on_exit.pop(self._on_exit, None)
        if not self._over:
            self._put(_CANCEL)

    def _put(self, message):
        if self._caller.alive:
            self._up.put(message)

    def _on_exit(self, silently):
        """Break the call when either end dies. After a power cut, only a keepalive finds out."""
        pause_s = self._wires.dice.between(0, 2 * KEEPALIVE_S if silently else 0.005)
        asyncio.get_running_loop().call_later(pause_s, self._break)

    def _break(self):
        name = self._peer.name
        self._at_caller(Unreachable(f"{name} is unreachable", peer=name))
        self._requests = None
        if self._handler:
            self._handler.cancel()

    def _at_caller(self, answer):
        if not self._over:
            self._over = answer is _END or isinstance(answer, ReknitError)
            self._over |= isinstance(self._method, Unary)
            self._error = answer if isinstance(answer, ReknitError) else None
            self._answers.put_nowait(answer)

    def _at_server(self, message):
        if self._requests is None or message is _CANCEL:
            return self._break()
        listener, dispatcher = self._wires.servers.get(self._host, (None, None))
        if self._server is None:
            if not (listener and listener.alive):
                return self._break()
            self._server = listener
            listener.on_exit[self._on_exit] = None
            self._handler = listener.start(self._handle(dispatcher, self._requests))
        elif listener is not self._server:  # A host that has restarted resets old connections.
            return self._break()
        return self._requests.put_nowait(message)

    async def _handle(self, dispatcher, queue):
        method, caller = self._method, self._caller.host.identity

        async def read(kind):
            return None if (request := await queue.get()) is _END else kind.FromString(request)

        async def write(answer):
            self._answer(answer.SerializeToString())

        try:
            if isinstance(method, Unary):
                return self._answer(await dispatcher.serve_unary(method, caller, await queue.get()))
            if method:
                await dispatcher.serve_stream(method, caller, read, write)
            else:
                await dispatcher.serve_batches(caller, read, write)
            self._answer(_END)
        except Exception as failure:  # An unexpected one is logged, which fails the run.
            self._answer(from_fault(to_fault(dispatcher.public_error(failure))))
        finally:
            self._server.on_exit.pop(self._on_exit, None)

    def _answer(self, message):
        if self._server.alive:
            self._down.put(message)
