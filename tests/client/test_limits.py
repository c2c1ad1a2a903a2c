"""The gateway's limits, on a real server with the limits made small."""

import asyncio
import os
import socket
from contextlib import AsyncExitStack, suppress

import httpx
import pytest

from reknit._gateway.http.admission import _Permits
from reknit._gateway.server import Listener, serve_gateway
from reknit_cli.local.local_cluster import free_port
from reknit_cluster import limits
from reknit_cluster.runtime import Background
from tests.support.waiting import eventually


class Gateway:
    def __init__(self, cluster, stack):
        self._cluster, self._stack = cluster, stack

    async def start(self, **changed_limits):
        """Start a gateway on a new port, and from now on talk to that one."""
        self.port, cluster, serving = free_port(), self._cluster, Background()
        self._stack.push_async_callback(serving.close)
        folder, listener = cluster.folder.credentials("gateway"), Listener(f"127.0.0.1:{self.port}")
        coordinator, own_limits = cluster.addresses["coordinator"], limits.Limits(**changed_limits)
        serving.start(serve_gateway(folder, listener, coordinator, 1 << 30, own_limits))
        self.http = await self._stack.enter_async_context(
            httpx.AsyncClient(
                base_url=f"http://127.0.0.1:{self.port}/api/v1/",
                headers={"Authorization": f"Bearer {cluster.token}"},
                trust_env=False,
                timeout=60,
            )
        )
        await self.until(200, "status")

    async def until(self, status, path):
        async def answers():
            with suppress(httpx.TransportError):
                return (response := await self.http.get(path)).status_code == status and response

        return await eventually(answers)

    async def send(self, start):
        """Open a connection that reads nothing until it is asked to."""
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect(("127.0.0.1", self.port))
        reader, writer = await asyncio.open_connection(sock=connection)
        self._stack.callback(writer.close)
        writer.write(start)
        return reader

    def head(self, method, name, length=0):
        return (
            f"{method} /api/v1/secrets/{name} HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n"
            f"Authorization: Bearer {self._cluster.token}\r\n\r\n"
        ).encode()


@pytest.fixture
async def gateway(cluster):
    async with AsyncExitStack() as stack:
        yield Gateway(cluster, stack)


async def test_overload_is_a_503_and_a_stalled_client_gives_its_place_back(
    cluster, gateway, monkeypatch
):
    await gateway.start(transfers_max=2, transfer_wait_s=0.01, stall_s=2.0)
    await cluster.put("huge", os.urandom(12 * limits.MIB))
    await cluster.put("large", os.urandom(100_000))
    await cluster.put("small", b"value")
    take, give_back, admitted = _Permits.acquire, _Permits.release, []

    async def noted(places):
        admitted.append(await take(places))

    monkeypatch.setattr(_Permits, "acquire", noted)
    monkeypatch.setattr(_Permits, "release", lambda places: give_back(places) or admitted.pop())
    not_reading = await gateway.send(gateway.head("GET", "huge"))
    await not_reading.readline()
    not_sending = await gateway.send(gateway.head("PUT", "cut", limits.MIB) + bytes(200_000))
    await eventually(lambda: len(admitted) == 2)  # Or the next request could take its place.

    refusal = await gateway.until(503, "secrets/large")
    assert (refusal.json()["code"], refusal.headers["retry-after"]) == ("overloaded", "1")
    assert (await gateway.http.get("secrets/small")).content == b"value"

    assert b" 400 " in await not_sending.readline()
    await eventually(lambda: not admitted)
    await gateway.until(200, "secrets/large")
    assert (await gateway.http.get("secrets/cut")).status_code == 404


async def test_heads_requests_and_connections_have_limits(gateway):
    await gateway.start()
    for endless in (b"GET /" + b"a" * 300_000, b"GET / HTTP/1.1\r\nA: " + b"b" * 300_000):
        assert b" 431 " in await (await gateway.send(endless)).read()
    assert (await gateway.http.get("status", headers={"A": "b" * 40_000})).status_code == 431
    assert b'"code":"bad-request"' in await (await gateway.send(b"not HTTP\r\n")).read()

    await gateway.start(requests_max=1)
    await gateway.send(gateway.head("PUT", "waiting", 5))
    assert "1 requests already" in (await gateway.until(503, "status")).json()["detail"]

    await gateway.start(stall_s=0.2)
    for stalled in (b"", b"GET / HT"):
        with suppress(ConnectionResetError):
            assert await (await gateway.send(stalled)).read() == b""

    await gateway.start(connections_max=1)
    assert b"retry-after: 1" in await (await gateway.send(b"")).read()
