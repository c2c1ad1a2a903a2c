"""The blocking clients, which run the asyncio clients' coroutines to completion for the caller.

`Client` does so in the caller's thread, over blocking HTTP. `DirectClient` needs an event loop for
gRPC, and uses one in a background thread.
"""

import asyncio
import os
import sys
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Iterator
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from reknit._sdk.clients import AsyncClient, AsyncDirectClient
from reknit._sdk.operations import AsyncSecrets
from reknit._sdk.signin.access import AsyncAccess
from reknit._sdk.signin.logins import Login
from reknit._sdk.transport import BlockingHttp
from reknit._sdk.waiting import Runner, iterate, run_without_loop
from reknit_cluster.errors import SetupError

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["BlockingSecrets", P], T]:
    @wraps(method)
    def call(self: "BlockingSecrets", /, *arguments: P.args, **options: P.kwargs) -> T:
        result: T = self._run(method(self._inner, *arguments, **options))
        return result

    return call


def _iterating(
    method: Callable[Concatenate[Any, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate["BlockingSecrets", P], Iterator[T]]:
    @wraps(method)
    def call(self: "BlockingSecrets", /, *arguments: P.args, **options: P.kwargs) -> Iterator[T]:
        return iterate(method(self._inner, *arguments, **options), self._run)

    return call


class BlockingSecrets:
    """The blocking form of `AsyncAccess`. `run` runs each coroutine of the `inner` client."""

    def __init__(self, inner: AsyncAccess, run: Runner) -> None:
        self._inner, self._run = inner, run

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._run(self._inner.aclose())

    put = _blocking(AsyncSecrets.put)
    get = _blocking(AsyncSecrets.get)
    get_text = _blocking(AsyncSecrets.get_text)
    read = _blocking(AsyncSecrets.read)
    stream = _iterating(AsyncSecrets.stream)
    download = _blocking(AsyncSecrets.download)
    delete = _blocking(AsyncSecrets.delete)
    undelete = _blocking(AsyncSecrets.undelete)
    secrets = _iterating(AsyncSecrets.secrets)
    history = _blocking(AsyncSecrets.history)
    metadata = _blocking(AsyncSecrets.metadata)
    configure = _blocking(AsyncSecrets.configure)
    groups = _blocking(AsyncSecrets.groups)
    trail = _blocking(AsyncSecrets.trail)
    survey = _blocking(AsyncSecrets.survey)
    confirm_erased = _blocking(AsyncSecrets.confirm_erased)
    verify = _blocking(AsyncSecrets.verify)

    request = _blocking(AsyncAccess.request)
    current_token = _blocking(AsyncAccess.current_token)
    own_token = _blocking(AsyncAccess.own_token)
    create_token = _blocking(AsyncAccess.create_token)
    tokens = _blocking(AsyncAccess.tokens)
    token_page = _blocking(AsyncAccess.token_page)
    renew_token = _blocking(AsyncAccess.renew_token)
    revoke_token = _blocking(AsyncAccess.revoke_token)
    revoke_subject = _blocking(AsyncAccess.revoke_subject)
    write_policy = _blocking(AsyncAccess.write_policy)
    read_policy = _blocking(AsyncAccess.read_policy)
    policies = _blocking(AsyncAccess.policies)
    delete_policy = _blocking(AsyncAccess.delete_policy)
    enable_auth = _blocking(AsyncAccess.enable_auth)
    disable_auth = _blocking(AsyncAccess.disable_auth)
    auth_methods = _blocking(AsyncAccess.auth_methods)
    configure_auth = _blocking(AsyncAccess.configure_auth)
    auth_config = _blocking(AsyncAccess.auth_config)
    write_role = _blocking(AsyncAccess.write_role)
    read_role = _blocking(AsyncAccess.read_role)
    roles = _blocking(AsyncAccess.roles)
    delete_role = _blocking(AsyncAccess.delete_role)
    role_id = _blocking(AsyncAccess.role_id)
    create_secret_id = _blocking(AsyncAccess.create_secret_id)
    secret_ids = _blocking(AsyncAccess.secret_ids)
    destroy_secret_id = _blocking(AsyncAccess.destroy_secret_id)


class Client(BlockingSecrets):
    """Stores and fetches secrets through a gateway, and operates the cluster.

    What is not given comes from REKNIT_ADDR, REKNIT_TOKEN and REKNIT_CACERT, and then from
    `.reknit/client.env`. Every failure is a ReknitError. Threads and forks may share a client.

    With a `login` in place of a token, the client logs in and renews its token by itself. So does
    one that finds REKNIT_LOGIN set, and one that finds a token from `reknit login` renews it.
    """

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        *,
        ca_file: str | None = None,
        retry_s: float | None = None,
        login: Login | None = None,
    ) -> None:
        inner = _ClientOverBlockingHttp(
            address, token, ca_file=ca_file, retry_s=retry_s, login=login
        )
        self.address = inner.address
        super().__init__(inner, run_without_loop)

    status = _blocking(AsyncClient.status)
    start_drill = _blocking(AsyncClient.start_drill)
    start_scrub = _blocking(AsyncClient.start_scrub)
    start_refresh = _blocking(AsyncClient.start_refresh)
    start_move = _blocking(AsyncClient.start_move)
    start_rebuild = _blocking(AsyncClient.start_rebuild)
    jobs = _blocking(AsyncClient.jobs)
    job = _blocking(AsyncClient.job)
    wait_for_job = _blocking(AsyncClient.wait_for_job)


class DirectClient(BlockingSecrets):
    """Splits and joins secrets in this process, so that no server ever sees one.

    What is not given comes from REKNIT_COORDINATOR, REKNIT_CREDENTIALS and REKNIT_TOKEN, and then
    from `.reknit/client.env`. Every failure is a ReknitError. Threads may share a client.

    With a `login` in place of a token, the client logs in and renews its token by itself. So does
    one that finds REKNIT_LOGIN set, and one that finds a token from `reknit login` renews it.
    """

    def __init__(
        self,
        coordinator: str | None = None,
        token: str | None = None,
        *,
        credentials: str | os.PathLike[str] | None = None,
        retry_s: float | None = None,
        login: Login | None = None,
    ) -> None:
        inner = AsyncDirectClient(
            coordinator, token, credentials=credentials, retry_s=retry_s, login=login
        )
        super().__init__(inner, _LoopThread.shared().run)


class _ClientOverBlockingHttp(AsyncClient):
    _transport = BlockingHttp


class _LoopThread:
    """The one event loop that a process's blocking direct clients share, as gRPC needs."""

    _instance: "_LoopThread | None" = None
    _starting = threading.Lock()

    def __init__(self) -> None:
        self._loop, self._pid = asyncio.new_event_loop(), os.getpid()
        self._thread = threading.Thread(target=self._loop.run_forever, name="reknit", daemon=True)
        self._thread.start()

    @classmethod
    def shared(cls) -> "_LoopThread":
        with cls._starting:
            cls._instance = cls._instance or cls()
            return cls._instance

    def run(self, work: Awaitable[T]) -> T | None:
        if self._pid != os.getpid():
            raise SetupError("gRPC does not survive a fork: use DirectClient only after it")
        if sys.is_finalizing():
            # Python is exiting and closing an unfinished iterator, and the loop's thread is gone.
            return None

        async def awaited() -> T:
            return await work

        future = asyncio.run_coroutine_threadsafe(awaited(), self._loop)
        if threading.current_thread() is self._thread:
            # The garbage collector is closing an iterator on the loop's thread, which cannot wait.
            return None
        try:
            return future.result()
        finally:
            future.cancel()  # Stops the work if Ctrl-C interrupted the wait.
