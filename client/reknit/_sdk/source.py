"""A value on its way in, which can be gone through again if a put is repeated."""

from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable
from contextlib import suppress
from functools import partial
from inspect import iscoroutinefunction
from typing import IO, Any, TypeAlias

from reknit._sdk.waiting import OnLoop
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
    def __init__(self, value: Content, waiting: OnLoop, on_progress: Progress | None) -> None:
        self._waiting, self._on_progress = waiting, on_progress
        self._start: int | None = None
        self._kept: list[bytes] | None = []
        """What was taken from a stream, for as long as that is little."""
        self.size: int | None = None
        self._value: Any = value
        self._has_ended = False
        if isinstance(value, bytes | bytearray | memoryview | str):
            self._value = _as_bytes(value)
            self.size = len(self._value)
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
        async for piece in self._whole() if self.size is not None else self._streamed():
            yield piece
            done += len(piece)
            if self._on_progress:
                self._on_progress(done, self.size)

    async def _whole(self) -> AsyncGenerator[bytes, None]:
        for start in range(0, len(self._value), SEGMENT_BYTES):
            yield self._value[start : start + SEGMENT_BYTES]

    async def _streamed(self) -> AsyncGenerator[bytes, None]:
        if self._kept is None:
            self._has_ended = False
            await self._waiting.call(partial(self._value.seek, self._start))
        size = sum(map(len, self._kept or ()))
        for earlier in self._kept or ():
            yield earlier
        while not self._has_ended:
            # If this is cancelled, a piece may be gone from the stream and not in the list.
            kept, self._kept = self._kept, None
            taken = await self._next()
            piece, self._has_ended = taken or b"", taken is None
            if kept is not None and (size := size + len(piece)) <= SEGMENT_BYTES:
                self._kept = kept
                kept += filter(None, [piece])
            for start in range(0, len(piece), SEGMENT_BYTES):
                yield piece[start : start + SEGMENT_BYTES]

    async def _next(self) -> bytes | None:
        """Return None at the end, and only there: a value that is cut short must not be stored."""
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
    """Return where a file is, if it can be wound back without awaiting."""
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
