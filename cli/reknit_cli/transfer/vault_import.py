"""Copies a KV mount from Vault or OpenBao: each key's readable versions, and its metadata."""

import os
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from reknit import AsyncClient
from reknit._gateway.vault import documents, fields
from reknit._gateway.vault.documents import Document
from reknit._sdk.operations import AsyncSecrets
from reknit._sdk.transport import client_options
from reknit._settings import checked_url
from reknit_cli.failures import warn, with_hint
from reknit_cli.transfer import folders, importing
from reknit_cluster import limits
from reknit_cluster.errors import (
    BadRequest,
    Forbidden,
    NotFound,
    ReknitError,
    SetupError,
    Unavailable,
)
from reknit_cluster.model import loose
from reknit_cluster.model.names import normalise_name, require_writable


class VaultClient:
    """A client for Vault's API. It follows no redirect, which would leak the token."""

    def __init__(self, address: str, headers: dict[str, str], ca_file: str | None) -> None:
        if not all(text.isascii() and text.isprintable() for text in headers.values()):
            raise SetupError("VAULT_TOKEN or VAULT_NAMESPACE has a character outside ASCII")
        self.address = address
        self._http = httpx.AsyncClient(**client_options(f"{address}/v1/", headers, ca_file))

    async def aclose(self) -> None:
        await self._http.aclose()

    async def data(self, path: str, method: str = "GET", **options: Any) -> Document | None:
        """Return an answer's `data`, or None for a 404."""
        try:
            response = await self._http.request(method, quote(path), **options)
        except httpx.HTTPError as error:
            reason = str(error) or type(error).__name__
            raise self._failed(Unavailable, f"cannot be reached: {reason}") from None
        if response.status_code in (204, 404):
            return None
        answer = None
        with suppress(BadRequest):
            answer = documents.parse(response.text)
        if response.is_success and isinstance(answer, dict):
            return loose.mapping(answer.get("data"), "the answer's data")
        errors = answer.get("errors") if isinstance(answer, dict) else None
        said = f": {errors[0]}"[:200] if isinstance(errors, list) and errors else ""
        if response.is_redirect:
            said = f": it redirects to {response.headers.get('location', '')[:200]}"
        kind = Forbidden if response.status_code == 403 else Unavailable
        raise self._failed(kind, f"answered {response.status_code} for {path!r}{said}")

    def _failed(self, kind: type[ReknitError], what: str) -> ReknitError:
        hint = "check the address and --mount, and VAULT_TOKEN, VAULT_NAMESPACE and VAULT_CACERT"
        return with_hint(kind(f"{self.address} {what}"), hint)


class SourceMount:
    """The KV mount to copy from, on a Vault or OpenBao server, with the mount's configuration."""

    def __init__(self, address: str, mount: str) -> None:
        headers = {"X-Vault-Token": _token(), "X-Vault-Request": "true"}
        if namespace := os.environ.get("VAULT_NAMESPACE"):
            headers["X-Vault-Namespace"] = namespace
        address = checked_url(address.strip().rstrip("/"), "--from-vault")
        self.server = VaultClient(address, headers, os.environ.get("VAULT_CACERT") or None)
        self.mount = normalise_name(mount.strip("/")) + "/"
        self.is_versioned, self.config = True, Document()

    async def load_config(self) -> None:
        """Find out the mount's KV version and its configuration. Raises if it is not a KV mount."""
        info = await self.server.data(f"sys/internal/ui/mounts/{self.mount}") or {}
        if info.get("path", self.mount) != self.mount or info.get("type", "kv") not in (
            "kv",
            "generic",
        ):
            raise BadRequest(f"{self.mount} is not a KV mount of {self.server.address}")
        self.is_versioned = not info or (info.get("options") or {}).get("version") == "2"
        if self.is_versioned:
            with suppress(Forbidden):
                self.config = await self.server.data(f"{self.mount}config") or {}

    async def keys(self, folder: str = "") -> list[str]:
        path = f"{self.mount}{'metadata/' * self.is_versioned}{folder}"
        found: list[str] = []
        for key in (await self.server.data(path, params={"list": "true"}) or {}).get("keys", ()):
            _name(self.mount + folder + key.removesuffix("/"))
            found += await self.keys(folder + key) if key.endswith("/") else [folder + key]
        return found

    async def read(self, key: str) -> tuple[list[bytes], Document]:
        """Return a key's readable values, oldest first, and its metadata.

        If the latest version is deleted, no values are returned.
        """
        if not self.is_versioned:
            data = await self.server.data(self.mount + key)
            return [] if data is None else [documents.encode(data)], {}
        metadata = await self.server.data(f"{self.mount}metadata/{key}") or {}
        values: list[bytes] = []
        for number in sorted(map(int, metadata.get("versions") or ()), reverse=True):
            found = await self.server.data(f"{self.mount}data/{key}", params={"version": number})
            if found and found.get("data") is not None:
                values.append(documents.encode(found["data"]))
                if len(values) == 1 and (found.get("metadata") or {}).get("deletion_time"):
                    warn(f"{self.mount + key!r} is due to expire there, and its copy is not")
            elif not values:
                break
        return values[::-1], metadata


async def copy(
    client: AsyncSecrets, source: SourceMount, prefix: str | None, *, dry_run: bool
) -> dict[str, str]:
    folder = source.mount if prefix is None else folders.as_folder(prefix)
    async with aclosing(source.server):
        await source.load_config()
        keys: dict[str, str] = {}
        for key in await source.keys():
            if keys.setdefault(name := _name(folder + key), key) != key:
                raise BadRequest(
                    f"{keys[name]!a} and {key!a} would be one name; nothing was stored"
                )
        if not keys:
            error = NotFound(f"{source.server.address} lists no keys in {source.mount}")
            raise with_hint(error, "give the mount with --mount")
        if dry_run:
            return dict.fromkeys(keys, importing.CHECKED)
        if prefix is None:
            await _mount(folder)
        return await folders.for_each(
            keys, lambda name: _copy_key(client, source, keys[name], name), "importing", writes=True
        )


async def _copy_key(client: AsyncSecrets, source: SourceMount, key: str, name: str) -> str:
    values, metadata = await source.read(key)
    if not values:
        warn(f"{source.mount + key!r} is left out: its latest version is deleted, or it has none")
        return importing.LEFT_OUT
    own, inherited = fields.settings(metadata, custom=True), fields.settings(source.config)
    kept, is_new, here, latest = max(own.max_versions, inherited.max_versions), True, None, 0
    with suppress(NotFound):
        is_new = all(version.state == "destroyed" for version in await client.history(name))
        found = await client.read(name)
        here, latest = found.data, found.version
    if is_new and (kept or len(values) > limits.MOUNT_VERSIONS_KEPT):
        # Set retention only on a new name. On an existing name, it could destroy versions.
        await client.configure(name, max_versions=max(kept, len(values)))
    # If the name's current value is one of Vault's versions, an earlier import was cut short, so
    # copy only the later versions. Any other existing name gets only the latest value.
    if not is_new:
        values = values[len(values) - values[::-1].index(here) :] if here in values else values[-1:]
    for value in values:
        latest = (await client.put(name, value, if_version=latest)).version
    # Expiry is set last, so that no copied version expires sooner than it would in Vault.
    life_s = min((s.delete_after_s for s in (own, inherited) if s.delete_after_s), default=None)
    cas_required = own.cas_required or inherited.cas_required or None
    if life_s or cas_required or own.custom:
        await client.configure(
            name, cas_required=cas_required, delete_after_s=life_s, custom=dict(own.custom)
        )
    return importing.STORED if values else importing.UNCHANGED


async def _mount(path: str) -> None:
    """Create a KV mount at `path` in Reknit, so that Vault's clients find the imported keys."""
    try:
        async with AsyncClient(retry_s=0) as client:
            headers = {"X-Vault-Token": await client.current_token()}
        ca_file = os.environ.get("REKNIT_CACERT") or None
        async with aclosing(VaultClient(client.address, headers, ca_file)) as gateway:
            if path not in (await gateway.data("sys/mounts") or {}):
                await gateway.data(f"sys/mounts/{path}", "POST", json={"type": "kv-v2"})
    except ReknitError as error:
        warn(f"Vault's clients will not find {path} until it is mounted: {error}")


def _name(path: str) -> str:
    try:
        return require_writable(normalise_name(path))
    except BadRequest as error:
        raise BadRequest(
            f"{path[:200]!r} cannot be a name, so nothing was stored: {error}"
        ) from None


def _token() -> str:
    token = os.environ.get("VAULT_TOKEN") or os.environ.get("BAO_TOKEN")
    with suppress(OSError, UnicodeError, RuntimeError):
        token = token or (Path.home() / ".vault-token").read_text()
    if not (token and token.strip()):
        raise with_hint(
            SetupError("there is no token for Vault"), "set VAULT_TOKEN, or `vault login`"
        )
    return token.strip()
