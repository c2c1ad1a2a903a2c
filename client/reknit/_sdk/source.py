"""Reads the value of a put, whatever its type, in a way that lets a retry read it again."""

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable
from contextlib import suppress
from functools import partial
from inspect import iscoroutinefunction
from typing import IO, Any, TypeAlias

from reknit._sdk.waiting import AsyncWaiting
from reknit_cluster.errors import BadRequest
from reknit_cluster.limits import SEGMENT_BYTES

Content: TypeAlias = (
    bytes
    | bytearray
    | memoryview
    | str
    | IO[bytes]
    | IO[str]
    | Iterable[bytes]
    | AsyncIterable[bytes]
)
Progress: TypeAlias = Callable[[int, int | None], object]
"""Called with the bytes moved so far, and the total if it is known."""


class Source:
    """The value of one put. Each call of `pieces` starts from the beginning, if `can_repeat`.

    Bytes and seekable files can always be repeated. Any other stream can be repeated only until
    more than SEGMENT_BYTES have been taken from it, since no more than that is kept.
    """

    def __init__(self, value: Content, waiting: AsyncWaiting, on_progress: Progress | None) -> None:
        self._waiting, self._on_progress = waiting, on_progress
        self._start: int | None = None
        """Where a seekable file stood at first. None for any other value."""
        self._kept: list[bytes] | None = []
        """The pieces read so far, kept for a retry. None once they exceed SEGMENT_BYTES."""
        self.size: int | None = None
        self._value: Any = value
        self._has_ended = False
        if isinstance(value, bytes | bytearray | memoryview | str):
            data = _as_bytes(value)
            self._kept, self._has_ended, self.size = [data], True, len(data)
        elif hasattr(value, "read"):
            self._start = _position(value)
        elif isinstance(value, AsyncIterable):
            self._value = aiter(value)
        elif isinstance(value, Iterable) and not hasattr(value, "keys"):
            self._value = iter(value)
        else:
            raise _not_content(value)

    @property
    def can_repeat(self) -> bool:
        return self._kept is not None or self._start is not None

    async def pieces(self) -> AsyncGenerator[bytes, None]:
        done = 0
        async for taken in self._from_start():
            for start in range(0, len(taken), SEGMENT_BYTES):
                yield (piece := taken[start : start + SEGMENT_BYTES])
                done += len(piece)
                if self._on_progress:
                    self._on_progress(done, self.size)

    async def _from_start(self) -> AsyncGenerator[bytes, None]:
        """Yield the pieces that were kept, or else rewind the file, and then read on."""
        if self._kept is None:
            self._has_ended = False
            await self._waiting.call(partial(self._value.seek, self._start))
        size = sum(map(len, self._kept or ()))
        for earlier in self._kept or ():
            yield earlier
        while not self._has_ended:
            # A read that is cancelled may lose a piece, so `_kept` is None until the read returns.
            kept, self._kept = self._kept, None
            taken = await self._next()
            piece, self._has_ended = taken or b"", taken is None
            if kept is not None and (size := size + len(piece)) <= SEGMENT_BYTES:
                self._kept = kept
                kept += filter(None, [piece])
            yield piece

    async def _next(self) -> bytes | None:
        """Return the next piece, or None at the end. An empty piece does not end an iterator."""
        end = object()
        if hasattr(self._value, "read"):
            piece = await self._waiting.call(partial(self._value.read, SEGMENT_BYTES))
            return _as_bytes(await piece if hasattr(piece, "__await__") else piece) or None
        if isinstance(self._value, AsyncIterable):
            piece = await anext(self._value, end)  # type: ignore[call-overload]
        else:
            piece = await self._waiting.call(partial(next, self._value, end))
        return None if piece is end else _as_bytes(piece)


def _position(file: Any) -> int | None:
    """Return a file's position, or None unless the file has a blocking `seek` that works."""
    with suppress(AttributeError, OSError):
        if not iscoroutinefunction(file.seek) and file.seekable():
            return int(file.tell())
    return None


def _as_bytes(piece: object) -> bytes:
    if isinstance(piece, bytes | bytearray | memoryview):
        return bytes(piece)
    if not isinstance(piece, str):
        raise _not_content(piece)
    with suppress(UnicodeEncodeError):
        return piece.encode()
    raise BadRequest("the text has a lone surrogate, so it cannot be UTF-8: give bytes")


def _not_content(value: object) -> BadRequest:
    return BadRequest(
        f"a value is bytes, text, a file or pieces of bytes, not {type(value).__name__}"
    )
