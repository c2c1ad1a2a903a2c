"""Watches and intercepts the messages that reach a service, and leaves its handlers alone.

Calls are batched, gathered and dispatched by the code that ships.
"""

from contextlib import suppress
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from reknit_cluster.rpc.calls import to_fault
from reknit_cluster.rpc.dispatch import Dispatcher
from reknit_cluster.runtime import together
from reknit_protos.transport_pb2 import Call


@dataclass
class Seen:
    """One request or successful answer that passed between two services."""

    method: object
    sender: str
    receiver: str
    message: object


class Tap(Dispatcher):
    """Appends each message to `cluster.traffic`, and runs `cluster.hooks` on each request.

    A hook may change the request, delay it, or raise an error for the caller to receive.
    """

    def __init__(self, cluster, *arguments):
        super().__init__(*arguments)
        self._cluster = cluster

    async def serve_unary(self, method, peer, body):
        answer = await super().serve_unary(method, peer, await self._tap_body(method, peer, body))
        self._note_answer(method, peer, method.response.FromString(answer))
        return answer

    async def serve_stream(self, method, peer, read, write):
        async def tapped_read(kind):
            if (request := await read(kind)) is not None:
                await self._tap_request(method, peer, request)
            return request

        async def tapped_write(answer):
            self._note_answer(method, peer, answer)
            await write(answer)

        await super().serve_stream(method, peer, tapped_read, tapped_write)

    async def serve_calls(self, peer, calls, send):
        """Calls that came together stay together, except for any that a hook delays or fails."""
        serve, method = super().serve_calls, self.unary_methods.get(calls[0].method)
        if method is None:
            return await serve(peer, calls, send)
        undelayed, has_left = [], False

        def tapped_send(answer):
            if not answer.HasField("fault"):
                self._note_answer(method, peer, method.response.FromString(answer.body))
            send(answer)

        async def tap(call):
            try:
                call.body = await self._tap_body(method, peer, call.body)
            except Exception as failure:
                return send(Call(id=call.id, fault=to_fault(self.public_error(failure))))
            return await serve(peer, [call], tapped_send) if has_left else undelayed.append(call)

        async def serve_undelayed():
            """Runs after every `tap` has either finished or begun to wait in its hook."""
            nonlocal has_left
            has_left = True
            if undelayed:
                await serve(peer, undelayed, tapped_send)

        return await together(*map(tap, calls), serve_undelayed())

    async def _tap_body(self, method, peer, body):
        """Return the request as the hook left it. A malformed one is for the service to refuse."""
        with suppress(DecodeError):
            await self._tap_request(method, peer, request := method.request.FromString(body))
            return request.SerializeToString()
        return body

    async def _tap_request(self, method, peer, request):
        self._cluster.traffic.append(Seen(method, peer.name, self.me.name, request))
        if hook := self._cluster.hooks.get((self.me.name, method)):
            await hook(request)

    def _note_answer(self, method, peer, answer):
        self._cluster.traffic.append(Seen(method, self.me.name, peer.name, answer))
