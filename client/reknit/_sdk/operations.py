"""The operations on secrets, which every client has."""

import secrets
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing
from functools import partial
from io import TextIOBase
from typing import IO, Any, Self

from reknit._sdk.backend import Backend
from reknit._sdk.erasure import ErasureCheck, Survey, Verdict
from reknit._sdk.results import Metadata, Secret, Value, Version, version_of
from reknit._sdk.retries import Retrier
from reknit._sdk.signin.session import Credential, Session
from reknit._sdk.source import Content, Progress, Source
from reknit._sdk.trail import Moment, TrailQuery
from reknit._settings import find_retry_s
from reknit_cluster.errors import BadRequest, NotFound, Unauthenticated, Unavailable
from reknit_cluster.limits import REQUEST_KEY_BYTES_MAX
from reknit_cluster.model.metadata import require_custom, require_retention
from reknit_cluster.model.names import normalise_fragment, normalise_name

_NUMBER_MAX = 10**18 - 1  # The largest version number that the REST API parses.


class AsyncSecrets:
    """Validates the arguments of each operation, and runs it on a backend with retries."""

    def __init__(self, backend: Backend, credential: Credential, retry_s: float | None) -> None:
        self._backend, self._session = backend, Session(backend, credential)
        retry_s = find_retry_s(retry_s)
        self._retrier = partial(Retrier, backend.waiting, retry_s=retry_s, session=self._session)
        self._erasure = ErasureCheck(backend, self._retrier)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        self._session.close()
        await self._backend.aclose()

    async def put(
        self,
        name: str,
        value: Content,
        *,
        profile: str | None = None,
        if_version: int | None = None,
        idempotency_key: str | None = None,
        on_progress: Progress | None = None,
    ) -> Secret:
        """Store a new version of a secret.

        With `if_version`, the put succeeds only if that version is the current one. `if_version=0`
        requires that the name has no current version.

        The value is stored once, however often this call retries. To make a later call count as a
        retry too, give both calls the same random `idempotency_key`.
        """
        name, key = normalise_name(name), idempotency_key or secrets.token_hex(16)
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            raise BadRequest("an idempotency key is printable ASCII, with no space at either end")
        if len(key) > REQUEST_KEY_BYTES_MAX:
            raise BadRequest(f"an idempotency key has at most {REQUEST_KEY_BYTES_MAX} characters")
        _number(if_version, "if_version", 0)
        source = Source(value, self._backend.waiting, on_progress)
        work = partial(self._backend.put, name, source, profile, if_version, key)
        return Secret(name, await self._retrier().write(work, lambda: source.can_repeat))

    async def get(self, name: str, *, version: int | None = None) -> bytes:
        return (await self.read(name, version=version)).data

    async def get_text(self, name: str, *, version: int | None = None) -> str:
        return (await self.read(name, version=version)).text

    async def read(self, name: str, *, version: int | None = None) -> Value:
        """Return a value with its version, for a later `put(..., if_version=)`."""
        while True:
            reading = _ResumableRead(self._backend, self._retrier(), name, version)
            try:
                data = b"".join([piece async for piece in reading.pieces()])
                return Value(reading.name, reading.version, data)
            except NotFound:
                # Try again if the latest version was found, and then removed during the read.
                if version or not reading.version:
                    raise

    async def stream(
        self, name: str, *, version: int | None = None, on_progress: Progress | None = None
    ) -> AsyncGenerator[bytes, None]:
        """Yield a value in pieces, each verified. A read that breaks off resumes where it was."""
        reading = _ResumableRead(self._backend, self._retrier(), name, version)
        async with aclosing(reading.pieces(on_progress)) as pieces:
            async for piece in pieces:
                yield piece

    async def download(
        self,
        name: str,
        file: IO[bytes],
        *,
        version: int | None = None,
        on_progress: Progress | None = None,
    ) -> Secret:
        """Write a value to a binary file. After an error, the file may hold part of the value."""
        if not hasattr(file, "write") or isinstance(file, TextIOBase):
            raise BadRequest("download writes to a file that is open for bytes")
        reading = _ResumableRead(self._backend, self._retrier(), name, version)
        async with aclosing(reading.pieces(on_progress)) as pieces:
            async for piece in pieces:
                while piece:  # An unbuffered file may take only part of a piece.
                    written = await self._backend.waiting.call(partial(file.write, piece))
                    piece = piece[written:] if isinstance(written, int) else b""
        return Secret(reading.name, reading.version)

    async def delete(
        self,
        name: str,
        *,
        version: int | None = None,
        destroy: bool = False,
        if_version: int | None = None,
    ) -> None:
        """Hide a version, or with `destroy` erase it for good.

        With no `version`, a delete hides the latest version, and a destroy erases every version.

        A failed try is repeated only if it certainly had no effect. Otherwise the second try could
        remove a newer version.
        """
        _number(if_version, "if_version", 0)
        name, number = normalise_name(name), _number(version)
        work = partial(self._backend.delete, name, number, if_version, destroy=destroy)
        await self._retrier().write(work)

    async def undelete(self, name: str, *, version: int | None = None) -> Secret:
        """Bring back a version that was deleted or has expired, by default the latest."""
        work = partial(self._backend.undelete, name := normalise_name(name), _number(version))
        return Secret(name, await self._retrier().write(work))

    async def secrets(self, prefix: str = "") -> AsyncGenerator[Secret, None]:
        """Yield the secrets whose names start with `prefix`, in order of name."""
        prefix, after = normalise_fragment(prefix, "prefix"), ""
        while True:
            page = await self._retrier().read(partial(self._backend.page, prefix, after))
            for entry in page["secrets"]:
                # Callers turn names into file paths, so a gateway must not slip in other names.
                if not normalise_name(entry["name"]).startswith(prefix):
                    raise Unavailable("the listing has a name that was not asked for")
                yield Secret(entry["name"], entry["version"])
            if (after := page["next"]) is None:
                return

    async def history(self, name: str) -> list[Version]:
        """Return every version of a name, oldest first."""
        name, after, versions = normalise_name(name), 0, list[Version]()
        while True:
            page = await self._retrier().read(partial(self._backend.history, name, after))
            versions += map(version_of, page["versions"])
            if (after := page["next"]) is None:
                return versions

    async def metadata(self, name: str) -> Metadata:
        found = await self._retrier().read(partial(self._backend.metadata, normalise_name(name)))
        return Metadata(
            found["max_versions"], found["cas_required"], found["delete_after_s"], found["custom"]
        )

    async def configure(
        self,
        name: str,
        *,
        max_versions: int | None = None,
        cas_required: bool | None = None,
        delete_after_s: float | None = None,
        custom: Mapping[str, str | None] | None = None,
    ) -> None:
        """Change the given settings of a name, and leave the others alone.

        `custom` is metadata that is not secret. A value of None in it removes that key.
        """
        require_retention(max_versions or 0, delete_after_s or 0)
        require_custom({key: text or "" for key, text in (custom or {}).items()})
        fields = {
            "max_versions": max_versions,
            "cas_required": cas_required,
            "delete_after_s": delete_after_s,
            "custom": custom if custom is None else dict(custom),
        }
        given = {key: value for key, value in fields.items() if value is not None}
        await self._retrier().write(partial(self._backend.configure, normalise_name(name), given))

    async def groups(self) -> list[dict[str, Any]]:
        """Return each group, with its nodes and the scheme of each of its profiles."""
        return await self._retrier().read(self._backend.groups)

    async def trail(
        self,
        name: str = "",
        *,
        subject: str = "",
        since: Moment | None = None,
        until: Moment | None = None,
        limit: int | None = None,
    ) -> dict[str, Any]:
        """Return the nodes' audit logs of a name, a folder or a subject, merged. For admins."""
        query = TrailQuery.of(name, subject, since, until, limit)
        return await self._retrier().read(partial(self._backend.trail, query))

    async def survey(self, prefix: str = "", *, name: str | None = None) -> Survey:
        """Ask each node which shares it holds of a prefix or a name, for `confirm_erased`."""
        text = normalise_fragment(prefix, "prefix") if name is None else normalise_name(name)
        return await self._erasure.survey(text, is_name=name is not None)

    async def confirm_erased(self, before: Survey, *, version: int | None = None) -> Verdict:
        """Check with each node that a refresh or a destroy erased the shares surveyed in `before`.

        Give `version` if only that version was destroyed.
        """
        return await self._erasure.confirm_erased(before, _number(version))

    async def verify(self, prefix: str = "") -> Verdict:
        """Ask each node whether it holds shares that should have been erased."""
        return await self._erasure.verify(normalise_fragment(prefix, "prefix"))


class _ResumableRead:
    """The read of one value. After a break, it resumes in the same version at the same byte."""

    def __init__(self, backend: Backend, retrier: Retrier, name: str, version: int | None) -> None:
        self._backend, self._retrier = backend, retrier
        self.name, self.version = normalise_name(name), _number(version)

    async def pieces(self, on_progress: Progress | None = None) -> AsyncGenerator[bytes, None]:
        done, size = 0, None
        while size is None or done < size:
            await self._retrier.prepare()
            try:
                async with self._backend.open(self.name, self.version, done) as opened:
                    if self.version not in (0, opened.version):
                        raise Unavailable("the answer is another version than was asked for")
                    self.version, size = opened.version, opened.size
                    async for piece in opened.pieces:
                        done += len(piece)
                        self._retrier.reset()
                        yield piece
                        if on_progress:
                            on_progress(done, size)
                if done != size:
                    raise Unavailable(f"{done:,} bytes came, of a value of {size:,}")
            except Unauthenticated as error:
                if not self._retrier.may_log_in_again(error):
                    raise
            except Unavailable as error:
                if not await self._retrier.back_off(error) or done > (size or 0):
                    raise


def _number(version: int | None, what: str = "version", least: int = 1) -> int:
    """Validate a version number, and turn None into 0, which a backend takes for the latest."""
    if version is not None and not (type(version) is int and least <= version <= _NUMBER_MAX):
        raise BadRequest(f"{what} must be a whole number, from {least}")
    return version or 0
