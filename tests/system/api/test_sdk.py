"""One suite for all four clients."""

import asyncio
import inspect
import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import resources

import httpx
import pytest

import reknit
from reknit._settings import read_client_env
from reknit_cluster.limits import MIB
from tests.support.clusters.processes import clean_environment
from tests.support.clusters.proxy import BreakingProxy

LARGE = os.urandom(2 * MIB + 1)


class Awaitable:
    """Gives a blocking client an asynchronous one's manners."""

    def __init__(self, client):
        self._client = client

    def __getattr__(self, name):
        method = getattr(self._client, {"aclose": "close"}.get(name, name))

        async def items(*arguments, **options):
            for item in method(*arguments, **options):
                yield item

        async def call(*arguments, **options):
            return method(*arguments, **options)

        return items if name in ("stream", "secrets") else call


def connect(steady, kind, address=None, token=None):
    settings, token = read_client_env(steady.root / "client.env"), token or steady.token
    if "Direct" in kind:
        where = {"credentials": settings["REKNIT_CREDENTIALS"]}
        return getattr(reknit, kind)(settings["REKNIT_COORDINATOR"], token, **where)
    client = getattr(reknit, kind)(address or steady.address, token)
    return client if inspect.iscoroutinefunction(client.put) else Awaitable(client)


@pytest.fixture(params=["Client", "AsyncClient", "AsyncDirectClient"])
def kind(request):
    return request.param


@pytest.fixture
async def client(steady, kind):
    client = connect(steady, kind)
    yield client
    await client.aclose()


@pytest.fixture
def name(request):
    return f"sdk/{request.node.name}"


async def test_bytes_text_files_and_pieces_come_back_exactly(client, name):
    partly_read = io.BytesIO(b"skipped" + LARGE)
    partly_read.read(7)
    for value, expected in (
        (b"", b""),
        ("caf\u00e9\r\n", b"caf\xc3\xa9\r\n"),
        (io.StringIO("text"), b"text"),
        (iter([b"a", b"", b"b"]), b"ab"),
        (partly_read, LARGE),
    ):
        stored = await client.put(name, value)
        assert await client.get(name) == expected
    assert stored == reknit.Secret(name, 5)
    assert await client.get_text(name, version=2) == "caf\u00e9\r\n"
    assert repr(await client.read(name, version=3)) == f"Value(name={name!r}, version=3)"
    pieces = [piece async for piece in client.stream(name)]
    assert (b"".join(pieces), max(map(len, pieces)) <= MIB) == (LARGE, True)
    file, seen = io.BytesIO(), []
    assert await client.download(name, file, on_progress=lambda *n: seen.append(n)) == stored
    assert (file.getvalue(), seen[-1]) == (LARGE, (len(LARGE), len(LARGE)))


async def test_a_source_that_fails_midway_stores_nothing(client, name):
    def failing():
        yield LARGE
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await client.put(name, failing())
    with pytest.raises(reknit.NotFound):
        await client.get(name)


async def test_versions_conditions_and_history(client, name):
    await client.put(name, "one", if_version=0)
    await client.put(name, "two", if_version=(await client.read(name)).version, profile="ramp")
    for stale in (0, 1, 3):
        with pytest.raises(reknit.PreconditionFailed) as refusal:
            await client.put(name, "lost", if_version=stale)
        assert refusal.value.details["version"] == 2
    await client.delete(name, if_version=2)
    await client.delete(name, version=1, destroy=True)
    assert [secret async for secret in client.secrets(name)] == []
    assert [(v.state, v.scheme[:4]) for v in await client.history(name)] == [
        ("destroyed", "sham"),
        ("deleted", "ramp"),
    ]
    assert await client.undelete(name) == (name, 2)
    assert [secret async for secret in client.secrets(name)] == [(name, 2)]


async def test_outside_a_mount_all_versions_are_kept_until_a_limit_is_set(client, name):
    for number in range(12):
        await client.put(name, str(number))
    assert await client.get(name, version=1) == b"0"
    await client.configure(name, max_versions=2, cas_required=True, custom={"a": "1", "b": "2"})
    await client.configure(name, custom={"a": None})
    assert await client.metadata(name) == reknit.Metadata(2, True, 0, {"b": "2"})
    with pytest.raises(reknit.PreconditionRequired):
        await client.put(name, "unconditional")
    await client.put(name, "12", if_version=12)
    assert [v.version for v in await client.history(name) if v.state == "stored"] == [12, 13]


async def test_errors_have_types(steady, kind, client, name):
    await client.put(name, b"\xff")
    for error, call in (
        (reknit.NotFound, lambda: client.get(name, version=2)),
        (reknit.BadRequest, lambda: client.get_text(name)),
        (reknit.BadRequest, lambda: client.download(name, "a/path")),
        (reknit.BadRequest, lambda: client.get("a/../b")),
        (reknit.BadRequest, lambda: client.put(name, {"a": "dict"})),
        (reknit.BadRequest, lambda: client.put(name, b"", profile="absent")),
        (reknit.BadRequest, lambda: client.delete(name, version=0, destroy=True)),
    ):
        with pytest.raises(error):
            await call()
    elsewhere = steady.http.post("/api/v1/tokens", json={"read": ["elsewhere/"]}).json()["token"]
    for error, token in ((reknit.Unauthenticated, "wrong"), (reknit.Forbidden, elsewhere)):
        other = connect(steady, kind, token=token)
        with pytest.raises(error):
            await other.get(name)
        await other.aclose()


@pytest.fixture
def proxy(steady):
    proxy = BreakingProxy(httpx.URL(steady.address).port)
    yield proxy
    proxy.close()


@pytest.mark.parametrize("kind", ["Client", "AsyncClient"])
async def test_a_lost_answer_never_writes_twice_and_a_read_resumes(steady, kind, proxy, name):
    client = connect(steady, kind, f"http://127.0.0.1:{proxy.port}")
    for version, value in enumerate([b"small", iter([b"a", b"b"]), io.BytesIO(LARGE)]):
        proxy.break_answers_after(0, 0)
        assert await client.put(name, value, if_version=version) == (name, version + 1)
        assert not proxy.breaks
    assert await client.get(name, version=2) == b"ab"

    proxy.break_answers_after(MIB + 1000, 1000)
    pieces = client.stream(name)
    first = await anext(pieces)
    steady.store({name: b"newer"})
    assert first + b"".join([piece async for piece in pieces]) == LARGE
    assert not proxy.breaks

    for unrepeatable in (lambda: client.put(name, iter([LARGE])), lambda: client.delete(name)):
        proxy.break_answers_after(0)
        with pytest.raises(reknit.Unavailable, match="may or may not have taken effect"):
            await unrepeatable()
    assert len(await client.history(name)) == 5
    await client.aclose()


async def test_puts_that_race_with_one_idempotency_key_store_one_version(steady, name):
    async with reknit.AsyncClient(steady.address, steady.token) as client:
        puts = [client.put(name, b"value", idempotency_key="once") for _ in range(8)]
        assert set(await asyncio.gather(*puts)) == {(name, 1)}
        with pytest.raises(reknit.Conflict, match="use a new key"):
            await client.put(name, bytes(1000), idempotency_key="once")
        assert len(await client.history(name)) == 1


def test_threads_share_a_client(steady, name):
    with reknit.Client(steady.address, steady.token) as client, ThreadPoolExecutor(8) as pool:
        stored = list(pool.map(lambda n: client.put(name, str(n)), range(16)))
        values = pool.map(lambda secret: client.get_text(name, version=secret.version), stored)
        assert list(values) == list(map(str, range(16)))


def test_the_direct_client_needs_no_gateway(steady):
    """In a process of its own, since gRPC here is bound to the tests' event loop."""
    program = """if True:
        import reknit
        with reknit.DirectClient() as client:
            client.put("sdk/direct", b"v" * 3_000_000)
            unfinished = client.stream("sdk/direct")
            print(len(next(unfinished)) > 0, *client.secrets("sdk/direct"))
    """
    environment = clean_environment(REKNIT_ADDR="no gateway")
    options = {"cwd": steady.root.parent, "env": environment, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", program], **options)
    assert (result.stdout, result.stderr) == ("True Secret(name='sdk/direct', version=1)\n", "")
    steady.assert_holds({"sdk/direct": b"v" * 3_000_000})


def test_the_package_is_marked_as_typed():
    assert resources.files(reknit).joinpath("py.typed").is_file()
