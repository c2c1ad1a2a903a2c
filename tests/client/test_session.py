"""When a client logs in, renews and retries, against a backend that follows a script."""

import asyncio
import gc
from types import SimpleNamespace

import pytest

import reknit
from reknit._sdk.signin import saved, session
from reknit._sdk.signin.access import AsyncAccess
from reknit._sdk.signin.saved import Lease, SavedLogin
from reknit._sdk.waiting import AsyncWaiting
from reknit._settings import CLIENT_ENV, find_settings
from reknit_cluster.limits import SEGMENT_BYTES

ADDRESS = "http://127.0.0.1:9000"


class Timers(AsyncWaiting):
    """Keeps the latest timer for the test to fire."""

    def later(self, seconds, work):
        self.seconds, self.fire = seconds, work
        return lambda: None


class Scripted:
    """Gives leases of 100 s, up to 200 s in all. `failures` has errors for a path's next calls."""

    def __init__(self, clock):
        self.waiting, self.clock, self.calls, self.failures = Timers(), clock, [], {}
        self.token, self.logins, self.keys = "", 0, []

    def use_token(self, token):
        self.token = token

    async def note(self, what):
        self.calls.append(what)
        await asyncio.sleep(0)
        if self.failures.get(what):
            raise self.failures[what].pop(0)

    async def signin(self, _operation, path, _fields, token=None):
        await self.note(what := path.rpartition("/")[2])
        if what == "login":
            self.logins += 1
            token, self.limit = f"token-{self.logins}", self.clock.now + 200
        left_s = min(100, self.limit - self.clock.now)
        return {"auth": {"client_token": token, "lease_duration": left_s, "renewable": True}}

    async def delete(self, *_, **__):
        await self.note("delete")

    async def put(self, _name, source, _profile, _if_version, key):
        self.keys.append(key)
        async for _ in source.pieces():
            pass
        await self.note("put")
        return 1


@pytest.fixture
def backend(monkeypatch):
    clock = SimpleNamespace(now=1000, time=lambda: clock.now)
    for module in (saved, session):
        monkeypatch.setattr(module, "time", clock)
    return Scripted(clock)


@pytest.fixture
def client(backend):
    return AsyncAccess(backend, reknit.AppRole("role", "s3cret"), 5)


def revoked(count=1):
    return [reknit.Unauthenticated("the token was revoked") for _ in range(count)]


async def test_a_lease_is_renewed_halfway_and_replaced_before_its_limit(client, backend):
    for step_s in (0, 40, 20, 60, 50):
        backend.clock.now += step_s
        await client.current_token()
    assert backend.calls == ["login", "renew-self", "renew-self", "login"]


async def test_an_idle_client_renews_by_timer_unless_it_is_lost(backend):
    client = AsyncAccess(backend, reknit.AppRole("role", "s3cret"), 5)
    await client.current_token()
    backend.clock.now += round(backend.waiting.seconds + 1)
    await backend.waiting.fire()
    del client
    gc.collect()
    backend.clock.now += 60
    await backend.waiting.fire()
    assert backend.calls == ["login", "renew-self"]


async def test_a_live_token_serves_on_when_a_renewal_or_an_early_login_fails(client, backend):
    await client.current_token()
    backend.failures = {
        "renew-self": [reknit.Unavailable("down")],
        "login": [reknit.BadRequest("")],
    }
    for step_s in (60, 25, 60, 40):
        backend.clock.now += step_s
        assert await client.current_token() == "token-1"
    assert backend.calls == ["login", *["renew-self"] * 3, "login"]


async def test_many_requests_share_one_login_and_its_failure(client, backend):
    backend.failures = {"login": [reknit.BadRequest("invalid")], "delete": revoked(10)}
    failed = await asyncio.gather(*(client.delete("a") for _ in range(10)), return_exceptions=True)
    assert {type(error) for error in failed} == {reknit.Unauthenticated}
    assert backend.calls == ["login"]
    await client.current_token()
    await asyncio.gather(*(client.delete("a") for _ in range(10)))
    assert backend.logins == 2


async def test_a_request_logs_in_again_only_once(client, backend):
    backend.failures = {"delete": revoked(5)}
    with pytest.raises(reknit.Unauthenticated):
        await client.delete("a")
    assert backend.calls == ["login", "delete", "login", "delete"]


async def test_a_put_keeps_its_idempotency_key_across_logins(client, backend):
    backend.failures = {"put": [reknit.Unreachable("broke off"), *revoked()]}
    await client.put("a", b"value")
    assert (len(backend.keys), len(set(backend.keys)), backend.logins) == (3, 1, 2)


async def test_a_stream_that_is_used_up_is_not_put_again(client, backend):
    backend.failures = {"put": revoked()}
    with pytest.raises(reknit.Unauthenticated):
        await client.put("a", iter([bytes(SEGMENT_BYTES)] * 2))
    assert backend.calls == ["login", "put"]
    assert await client.current_token() == "token-2"


async def test_a_given_token_is_neither_renewed_nor_replaced(backend):
    backend.failures = {"delete": revoked()}
    with pytest.raises(reknit.Unauthenticated):
        await AsyncAccess(backend, "given", 5).delete("a")
    assert backend.calls == ["delete"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    for name in ("REKNIT_ADDR", "REKNIT_TOKEN", "REKNIT_LOGIN", "GITHUB_ACTIONS"):
        monkeypatch.delenv(name, raising=False)
    (file := SavedLogin.at(ADDRESS)).write(Lease.lasting("s3cret", 100, is_renewable=True))
    return file


async def test_a_saved_token_is_renewed_but_never_saved_again_after_a_logout(backend, home):
    client, first = AsyncAccess(backend, home, 5), home.read()
    backend.limit, backend.clock.now = 9999, backend.clock.now + 60
    await client.current_token()
    assert home.read().ends_at == first.ends_at + 60
    home.remove()
    backend.clock.now += 60
    await client.current_token()
    assert (backend.calls, home.exists()) == (["renew-self"] * 2, False)


def test_the_order_of_settings(home, monkeypatch):
    CLIENT_ENV.parent.mkdir()
    CLIENT_ENV.write_text(f"REKNIT_ADDR={ADDRESS}\nREKNIT_TOKEN=admin\n")
    assert find_settings(None, None) == (ADDRESS, home)
    monkeypatch.setenv("REKNIT_LOGIN", "kubernetes")
    monkeypatch.setenv("REKNIT_ROLE", "shop")
    assert isinstance(find_settings(None, None)[1], reknit.Kubernetes)
    monkeypatch.setenv("REKNIT_TOKEN", "set")
    assert find_settings(None, None)[1] == "set"
    assert find_settings(None, None, login := reknit.Jwt("ci", "a.b.c"))[1] is login


def test_a_saved_token_is_for_one_address_and_one_user(home):
    with pytest.raises(reknit.SetupError, match="there is no token"):
        reknit.Client("http://127.0.0.1:9001")
    home.path.rename((other := SavedLogin.at("http://127.0.0.1:9001")).path)
    with pytest.raises(reknit.SetupError, match="damaged"):
        reknit.Client(other.address)
    other.path.rename(home.path).chmod(0o644)
    with pytest.raises(reknit.SetupError, match="not private"):
        reknit.Client(ADDRESS)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"LOGIN": "s3cret"}, "must be approle, jwt or kubernetes"),
        ({"LOGIN": "approle", "SECRET_ID": "s3cret"}, "needs a role id"),
        ({"LOGIN": "approle", "ROLE_ID": "r"}, "needs a secret id"),
        ({"LOGIN": "approle", "ROLE_ID": "r", "SECRET_ID": "s3cret two"}, "one word"),
        ({"LOGIN": "approle", "ROLE_ID": "r", "SECRET_ID_FILE": "s3cret"}, "cannot read"),
        ({"LOGIN": "jwt", "JWT": "s3cret", "JWT_FILE": "f"}, "both set"),
        ({"LOGIN": "jwt", "JWT_COMMAND": "echo s3cret; exit 3"}, "status 3"),
        ({"LOGIN": "kubernetes"}, "needs a role"),
    ],
)
def test_a_bad_login_is_explained_without_quoting_it(home, monkeypatch, settings, reason):
    for name, value in settings.items():
        monkeypatch.setenv(f"REKNIT_{name}", value)
    with pytest.raises(reknit.SetupError, match=reason) as failure:
        reknit.Client(ADDRESS).get("a")
    assert "s3cret" not in repr(failure.value) + repr(failure.value.details)


def test_no_repr_shows_a_credential(home):
    assert "s3cret" not in repr(
        [reknit.AppRole("r", "s3cret"), reknit.Jwt("r", "s3cret"), home.read()]
    )
