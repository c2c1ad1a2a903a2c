"""A network in memory. Like TCP, it keeps each call's messages in order, or breaks the call."""

import asyncio
from collections import deque
from contextlib import aclosing, contextmanager, suppress

from reknit_cluster.errors import ReknitError, Unavailable, Unreachable
from reknit_cluster.limits import CALL_TIMEOUT_S, KEEPALIVE_S
from reknit_cluster.rpc.calls import Unary, from_fault, timed_out, to_fault

_END, _CANCEL = "end", "cancel"


class Wires:
    def __init__(self, dice, trace, complain):
        self.dice, self.trace, self.complain = dice, trace, complain
        self.servers = {}
        """By name: the process and its service."""
        self.cut = set()
        """Pairs of a sender and a receiver."""
        self.loss = self.lag = 0.0
        self.distance_s = 0.0
        """Every message takes at least this long, one way."""

    def latency_s(self):
        slow = self.lag and self.dice.chance(self.lag)
        return self.dice.between(0, 2) if slow else self.dice.between(0.0001, 0.002)


class Network:
    def __init__(self, wires, process):
        self._wires, self._process = wires, process

    def link(self, peer, address):
        return Link(self._wires, self._process, peer)


class Link:
    def __init__(self, wires, process, peer):
        self._wires, self._process, self._peer = wires, process, peer

    async def call(self, method, request, *, timeout_s=CALL_TIMEOUT_S, batched=True):
        try:
            async with asyncio.timeout(timeout_s):
                with self.stream(method, cancels=not batched) as call:
                    await call.send(request)
                    return await call.receive()
        except TimeoutError:
            raise timed_out(self._peer) from None

    def begin(self, method, request):
        return asyncio.create_task(self.call(method, request))

    @contextmanager
    def stream(self, method, *, cancels=True):
        call = Call(self._wires, self._process, self._peer, method, cancels)
        try:
            yield call
        finally:
            call.hang_up()


class Pipe:
    """One direction of a call."""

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
    def __init__(self, wires, caller, peer, method, cancels):
        self._wires, self._caller, self._peer = wires, caller, peer
        self._method, self._cancels = method, cancels
        self._requests, self._answers = asyncio.Queue(), asyncio.Queue()
        self._server = self._handler = self._error = None
        self._over = False
        route = (caller.host.name, peer.name)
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
        return None if answer is _END else self._method.response.FromString(answer)

    def hang_up(self):
        self._caller.on_exit.pop(self._on_exit, None)
        if self._cancels and not self._over:
            self._put(_CANCEL)

    def _put(self, message):
        if self._caller.alive:
            self._up.put(message)

    def _on_exit(self, silently):
        """A host that loses power says no goodbye."""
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
        if self._server is None:
            self._server, service = self._wires.servers.get(self._peer.name, (None, None))
            if not (self._server and self._server.alive):
                return self._break()
            self._server.on_exit[self._on_exit] = None
            self._handler = self._server.start(self._handle(service, self._requests))
        return self._requests.put_nowait(message)

    async def _handle(self, service, queue):
        method, caller = self._method, self._caller.host.identity

        async def requests():
            while (request := await queue.get()) is not _END:
                yield method.request.FromString(request)

        try:
            if isinstance(method, Unary):
                request = method.request.FromString(await queue.get())
                self._answer((await service.dispatch(method, caller, request)).SerializeToString())
            else:
                async with aclosing(service.dispatch(method, caller, requests())) as answers:
                    async for answer in answers:
                        self._answer(answer.SerializeToString())
                self._answer(_END)
        except ReknitError as error:
            self._answer(from_fault(to_fault(error)))
        except Exception as error:
            if self._server.alive:
                self._wires.complain(error)
            self._answer(Unavailable("an internal error"))
        finally:
            with suppress(KeyError):
                del self._server.on_exit[self._on_exit]

    def _answer(self, message):
        if self._server.alive:
            self._down.put(message)
