"""The operations on tokens, policies, auth methods and roles, which every client has.

A method that changes something returns the cluster's warnings, or has them under "warnings".
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from reknit._sdk.backend import Document
from reknit._sdk.operations import AsyncSecrets
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, NotFound, Unauthenticated
from reknit_cluster.model.names import normalise_fragment, normalise_name
from reknit_cluster.signin.terms import require_name

_TOKEN = re.compile(r"[A-Za-z0-9_-]{100,}=*")
_PATH = re.compile(r"(?:auth|sys)(?:/\w[\w.@-]*)+/?", re.ASCII)
_OPERATIONS = ("GET", "LIST", "POST", "DELETE")


class AsyncAccess(AsyncSecrets):
    """Adds the management of access to the operations on secrets."""

    async def request(
        self, operation: str, path: str, fields: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Call one of Vault's paths under auth/ or sys/. Returns "data", "auth" and "warnings"."""
        if operation not in _OPERATIONS or not _PATH.fullmatch(path):
            raise BadRequest(f"give one of {', '.join(_OPERATIONS)}, and a path in auth/ or sys/")
        work, retrier = (
            partial(self._backend.signin, operation, path, fields or {}),
            self._retrier(),
        )
        return await (retrier.read(work) if operation in ("GET", "LIST") else retrier.write(work))

    # --- Tokens ---

    async def current_token(self) -> str:
        """Return this client's token, for another program to use. Logs in if that is due."""
        return await self._retrier().prepare()

    async def own_token(self) -> dict[str, Any]:
        """Return this client's token's id, subject, rights and expiry."""
        return await self._retrier().read(self._backend.own_token)

    async def create_token(
        self,
        *,
        read: Sequence[str] = (),
        write: Sequence[str] = (),
        admin: Sequence[str] = (),
        grant: Sequence[str] = (),
        policies: Sequence[str] = (),
        name: str = "",
        ttl_s: int = limits.TOKEN_TTL_S,
    ) -> dict[str, Any]:
        """Issue a narrower token, and return its "token" and "id". Rights are lists of prefixes."""
        rights = {"read": read, "write": write, "admin": admin, "grant": grant}
        if any(isinstance(prefixes, str) for prefixes in rights.values()):
            raise BadRequest("each right is a list of prefixes, and not one string")
        if isinstance(policies, str):
            raise BadRequest("policies is a list of names, and not one string")
        body: Document = {
            right: [normalise_fragment(p, "prefix") for p in texts]
            for right, texts in rights.items()
        }
        # Empty fields are left out, since an older gateway refuses those that it does not know.
        body |= {"policies": list(policies), "name": name}
        body = {field: value for field, value in body.items() if value} | {"ttl_s": ttl_s}
        return await self._retrier().write(partial(self._backend.create_token, body))

    async def tokens(self, *, subject: str = "", issued_by: str = "") -> list[dict[str, Any]]:
        """Return the listed tokens, oldest first: all, a subject's, or those from a token's id."""
        work = partial(self._backend.tokens, subject, issued_by, 0, "")
        return list((await self._retrier().read(work))["tokens"])

    async def token_page(
        self,
        *,
        limit: int = limits.TOKENS_LISTED,
        after: str = "",
        subject: str = "",
        issued_by: str = "",
    ) -> dict[str, Any]:
        """Return a page of "tokens" in the order of their ids, and the "next" value of `after`."""
        if not (type(limit) is int and limit > 0):
            raise BadRequest("limit must be a whole number, from 1")
        work = partial(self._backend.tokens, subject, issued_by, limit, after)
        return await self._retrier().read(work)

    async def renew_token(self, token_id: str = "self", *, increment_s: int = 0) -> dict[str, Any]:
        """Renew a token's lease. Returns its "id", the "ttl_s" that it has left, and "warnings"."""
        if token_id == "self":
            renew = partial(self._session.renew, increment_s)
            answer = await self._retrier().write(renew, lambda: True)
        else:
            fields = {"accessor": token_id, "increment": increment_s}
            answer = await self.request("POST", "auth/token/renew-accessor", fields)
        found = {"id": answer["auth"]["accessor"], "ttl_s": answer["auth"]["lease_duration"]}
        return found | {"warnings": answer["warnings"]}

    async def revoke_token(self, token_id: str) -> dict[str, Any]:
        """Revoke a token and every token derived from it, and return what is known of the outcome.

        Give the token's id, the token itself, or "self" for this client's own.
        """
        if (text := token_id.strip()) != "self" and not _TOKEN.fullmatch(text):
            work = partial(self._backend.revoke_token, normalise_name(text))
            return await self._retrier().write(work, lambda: True)
        # A token revokes itself, so that it stays out of the URL. No login can stand in for it.
        token = await self.current_token() if text == "self" else text
        work = partial(self._backend.revoke_token, "self", token)
        try:
            outcome = await self._retrier(session=None).write(work, lambda: True)
        except Unauthenticated as error:
            if text == "self":
                self._session.note_refusal(token, error)
            raise
        self._session.note_refusal(token, Unauthenticated("the token was revoked"))
        return outcome

    async def revoke_subject(self, subject: str) -> dict[str, Any]:
        """End all of a subject's logins. Returns how many listed tokens were "revoked"."""
        return _with_warnings(
            await self.request("POST", "auth/token/revoke-subject", {"subject": subject})
        )

    # --- Policies ---

    async def write_policy(self, name: str, text: str) -> list[str]:
        """Write a policy in Vault's HCL or JSON. Tokens that name it follow it at once."""
        return await self._change("POST", _policy(name), {"policy": text})

    async def read_policy(self, name: str) -> str:
        missing = NotFound(f"there is no policy {name!r}", hint="reknit policy list")
        return str((await self._data(_policy(name), missing))["policy"])

    async def policies(self) -> list[str]:
        return await self._keys("sys/policies/acl")

    async def delete_policy(self, name: str) -> list[str]:
        return await self._change("DELETE", _policy(name))

    # --- Auth methods ---

    async def enable_auth(self, kind: str, *, path: str = "", description: str = "") -> list[str]:
        """Enable "approle", "jwt", "oidc" or "kubernetes", by default at a path of that name."""
        fields = {"type": kind, "description": description}
        return await self._change("POST", f"sys/{_method(path or kind)}", fields)

    async def disable_auth(self, path: str) -> list[str]:
        """Remove an auth method and its roles, and end every token that it gave."""
        return await self._change("DELETE", f"sys/{_method(path)}")

    async def auth_methods(self) -> dict[str, dict[str, Any]]:
        """Return each auth method's "type" and "description", by its path."""
        found = (await self.request("GET", "sys/auth"))["data"]
        return {path.removesuffix("/"): method for path, method in found.items()}

    async def configure_auth(self, path: str, /, **fields: Any) -> list[str]:
        """Name an auth method's provider, in Vault's fields. This replaces the whole config."""
        return await self._change("POST", f"{_method(path)}/config", fields)

    async def auth_config(self, path: str) -> dict[str, Any]:
        hint = "see `reknit auth list` and `reknit auth config --help`"
        missing = NotFound(f"{_method(path)} is not enabled, or has no config", hint=hint)
        return await self._data(f"{_method(path)}/config", missing)

    # --- Roles and secret ids ---

    async def write_role(self, path: str, name: str, /, **fields: Any) -> list[str]:
        """Create a role of the auth method at `path`, or change the given fields of one.

        The fields are Vault's. A new role has `allow_bearer_jwt` off, unless it is given.
        """
        if fields.get("allow_bearer_jwt") is None:
            try:
                await self.read_role(path, name)
            except NotFound:
                fields["allow_bearer_jwt"] = False
        return await self._change("POST", _role(path, name), fields)

    async def read_role(self, path: str, name: str) -> dict[str, Any]:
        return await self._data(_role(path, name), _no_role(path, name))

    async def roles(self, path: str) -> list[str]:
        return await self._keys(f"{_method(path)}/role")

    async def delete_role(self, path: str, name: str) -> list[str]:
        return await self._change("DELETE", _role(path, name))

    async def role_id(self, path: str, name: str) -> str:
        found = await self._data(f"{_role(path, name)}/role-id", _no_role(path, name))
        return str(found["role_id"])

    async def create_secret_id(
        self, path: str, name: str, *, ttl_s: int = 0, uses: int = 0
    ) -> dict[str, Any]:
        """Return a new "secret_id" and its "secret_id_accessor". 0 means the role's own limit."""
        fields = {"ttl": ttl_s, "num_uses": uses}
        return _with_warnings(await self.request("POST", f"{_role(path, name)}/secret-id", fields))

    async def secret_ids(self, path: str, name: str) -> list[str]:
        """Return the accessors of a role's secret ids."""
        return await self._keys(f"{_role(path, name)}/secret-id")

    async def destroy_secret_id(self, path: str, name: str, accessor: str) -> list[str]:
        route = f"{_role(path, name)}/secret-id-accessor/destroy"
        return await self._change("POST", route, {"secret_id_accessor": accessor})

    async def _change(self, operation: str, path: str, fields: Document | None = None) -> list[str]:
        return list((await self.request(operation, path, fields))["warnings"])

    async def _data(self, path: str, missing: NotFound) -> Document:
        try:
            return dict((await self.request("GET", path))["data"])
        except NotFound:  # As in Vault, a gateway does not say what a read did not find.
            raise missing from None

    async def _keys(self, path: str) -> list[str]:
        try:
            return list((await self.request("LIST", path))["data"]["keys"])
        except NotFound:  # As in Vault, an empty list is a 404.
            return []


def _policy(name: str) -> str:
    return f"sys/policies/acl/{require_name(name, 'a policy')}"


def _method(path: str) -> str:
    return f"auth/{require_name(path.removesuffix('/'), 'an auth method')}"


def _role(path: str, name: str) -> str:
    return f"{_method(path)}/role/{require_name(name, 'a role')}"


def _no_role(path: str, name: str) -> NotFound:
    return NotFound(f"{_method(path)} has no role {name!r}", hint="reknit role list")


def _with_warnings(answer: Document) -> Document:
    return dict(answer["data"]) | {"warnings": answer["warnings"]}
