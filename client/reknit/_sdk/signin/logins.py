"""The ways in which a client logs in by itself. No `repr` and no error shows a credential."""

import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from inspect import isawaitable
from typing import Self, TypeAlias

from reknit._sdk.backend import Document
from reknit._sdk.signin import jwt_sources
from reknit._sdk.signin.jwt_sources import one_word
from reknit._sdk.waiting import AsyncWaiting
from reknit_cluster.errors import SetupError
from reknit_cluster.signin.key_binding import binding_of
from reknit_cluster.signin.terms import require_name

AUDIENCE = "reknit"
POD_TOKEN_FILE = "/var/run/secrets/kubernetes.io/serviceaccount/token"
METHOD_VARIABLE = "REKNIT_LOGIN"
VARIABLES = (
    METHOD_VARIABLE,
    *("REKNIT_AUTH_PATH", "REKNIT_ROLE", "REKNIT_AUDIENCE"),
    *("REKNIT_ROLE_ID", "REKNIT_SECRET_ID", "REKNIT_SECRET_ID_FILE"),
    *("REKNIT_JWT", "REKNIT_JWT_FILE", "REKNIT_JWT_COMMAND"),
)
"""Every environment variable that describes a login."""

Post: TypeAlias = Callable[[str, Document], Awaitable[Document]]
"""Sends fields to a path under the login's auth method, with no token, and returns the answer."""


class Login(ABC):
    """A way to get a token. `path` is where its auth method is enabled."""

    def __init__(self, path: str) -> None:
        self.path = require_name(path.strip("/").removeprefix("auth/"), "an auth method")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(path={self.path!r})"

    @abstractmethod
    async def perform(self, post: Post, waiting: AsyncWaiting) -> Document:
        """Log in once, and return the answer that holds the token."""


class AppRole(Login):
    """Logs in with a role id and a secret id, or a function that returns the present secret id."""

    def __init__(
        self, role_id: str, secret_id: str | Callable[[], str], *, path: str = "approle"
    ) -> None:
        super().__init__(path)
        self._role_id = one_word(role_id, "the role id")
        self._secret_id = secret_id if callable(secret_id) else one_word(secret_id, "the secret id")

    async def perform(self, post: Post, waiting: AsyncWaiting) -> Document:
        given = self._secret_id
        secret_id = await _called(given, waiting, "the secret id") if callable(given) else given
        return await post("login", {"role_id": self._role_id, "secret_id": secret_id})


class Jwt(Login):
    """Logs in with a JWT, or with a function that gets one for the audience that it is given.

    That audience is `audience`, a `#`, and the hash of a new key, so no node that sees the JWT can
    log in with it. Any other JWT needs a role with `allow_bearer_jwt`, and a gateway.
    """

    def __init__(
        self,
        role: str,
        jwt: str | Callable[[str], str | Awaitable[str]],
        *,
        audience: str = AUDIENCE,
        path: str = "jwt",
    ) -> None:
        super().__init__(path)
        self.role, self._audience = role and require_name(role, "a role"), audience
        self._jwt = jwt if callable(jwt) else one_word(jwt, "the JWT")

    @classmethod
    def from_github_actions(cls, role: str, *, audience: str = AUDIENCE, path: str = "jwt") -> Self:
        """Ask GitHub Actions for each JWT. The job needs the permission `id-token: write`."""
        return cls(role, jwt_sources.from_github_actions, audience=audience, path=path)

    def __repr__(self) -> str:
        return f"Jwt({self.role!r}, path={self.path!r})"

    async def perform(self, post: Post, waiting: AsyncWaiting) -> Document:
        if not callable(self._jwt):
            return await post("login", {"role": self.role, "jwt": self._jwt})
        # Imported late, since most clients never need it.
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        key = Ed25519PrivateKey.from_private_bytes(seed := secrets.token_bytes(32))
        audience = f"{self._audience}#{binding_of(key.public_key().public_bytes_raw())}"
        jwt = await _called(partial(self._jwt, audience), waiting, "the JWT")
        return await post("login", {"role": self.role, "jwt": jwt, "key": seed.hex()})


class Kubernetes(Login):
    """Logs in as a pod's service account. The kubelet replaces the file, so each login reads it."""

    def __init__(
        self,
        role: str,
        *,
        token_file: str | os.PathLike[str] = POD_TOKEN_FILE,
        path: str = "kubernetes",
    ) -> None:
        super().__init__(path)
        self.role, self._token_file = require_name(role, "a role"), token_file

    def __repr__(self) -> str:
        return f"Kubernetes({self.role!r}, path={self.path!r})"

    async def perform(self, post: Post, waiting: AsyncWaiting) -> Document:
        read = partial(jwt_sources.from_file, self._token_file, "the service account's token")
        return await post("login", {"role": self.role, "jwt": await waiting.call(read)})


def from_settings(setting: Callable[[str], str]) -> Login:
    """Return the login that the settings describe. `setting` looks up one of the VARIABLES."""
    method = setting(METHOD_VARIABLE).lower()
    builders = {"approle": _approle, "jwt": _jwt, "kubernetes": _kubernetes}
    if method not in builders:
        raise SetupError(f"{METHOD_VARIABLE} must be approle, jwt or kubernetes")
    return builders[method](setting, setting("REKNIT_AUTH_PATH") or method)


def _approle(setting: Callable[[str], str], path: str) -> Login:
    if not (role_id := setting("REKNIT_ROLE_ID")):
        raise _missing("an AppRole login needs a role id", "REKNIT_ROLE_ID", "--role-id")
    match _one_of(setting, "REKNIT_SECRET_ID", "REKNIT_SECRET_ID_FILE"):
        case "REKNIT_SECRET_ID", secret_id:
            return AppRole(role_id, secret_id, path=path)
        case "REKNIT_SECRET_ID_FILE", file:
            read = partial(jwt_sources.from_file, file, "the secret id")
            return AppRole(role_id, read, path=path)
    variables = "REKNIT_SECRET_ID or REKNIT_SECRET_ID_FILE"
    raise _missing("an AppRole login needs a secret id", variables, "--secret-id-file")


def _jwt(setting: Callable[[str], str], path: str) -> Login:
    audience = setting("REKNIT_AUDIENCE") or AUDIENCE
    login = partial(Jwt, setting("REKNIT_ROLE"), audience=audience, path=path)
    match _one_of(setting, "REKNIT_JWT", "REKNIT_JWT_FILE", "REKNIT_JWT_COMMAND"):
        case "REKNIT_JWT", jwt:
            return login(jwt)
        case "REKNIT_JWT_FILE", file:
            return login(lambda _: jwt_sources.from_file(file, "the JWT"))
        case "REKNIT_JWT_COMMAND", command:
            return login(partial(jwt_sources.from_command, command))
    if os.environ.get(jwt_sources.GITHUB_URL) or os.environ.get("GITHUB_ACTIONS"):
        return login(jwt_sources.from_github_actions)
    variables = "REKNIT_JWT, REKNIT_JWT_FILE or REKNIT_JWT_COMMAND"
    raise _missing("a JWT login needs a JWT", variables, "--jwt-file or --jwt-command")


def _kubernetes(setting: Callable[[str], str], path: str) -> Login:
    if not (role := setting("REKNIT_ROLE")):
        raise _missing("a Kubernetes login needs a role", "REKNIT_ROLE", "--role")
    if setting("REKNIT_JWT") or setting("REKNIT_JWT_COMMAND"):
        return _jwt(setting, path)
    return Kubernetes(role, token_file=setting("REKNIT_JWT_FILE") or POD_TOKEN_FILE, path=path)


def _one_of(setting: Callable[[str], str], *names: str) -> tuple[str, str] | None:
    if len(given := [name for name in names if setting(name)]) > 1:
        raise SetupError(f"{' and '.join(given)} are both set", hint="set only one of them")
    return (given[0], setting(given[0])) if given else None


def _missing(problem: str, variables: str, options: str) -> SetupError:
    return SetupError(f"{problem}: set {variables}", hint=f"`reknit login` also takes {options}")


async def _called(
    fetch: Callable[[], str | Awaitable[str]], waiting: AsyncWaiting, what: str
) -> str:
    """Return the credential from a caller's function, which may block or be a coroutine."""
    found = await waiting.call(fetch)
    return one_word(await found if isawaitable(found) else found, what)
