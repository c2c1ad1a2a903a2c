"""Works through the secrets of a folder, several at a time."""

from collections.abc import Awaitable, Callable, Collection
from contextlib import aclosing, suppress
from typing import TypeVar

from reknit._sdk.operations import AsyncSecrets
from reknit_cli.display import terminal
from reknit_cli.failures import with_hint
from reknit_cluster.errors import NotFound, ReknitError, TooLarge
from reknit_cluster.limits import BULK_AT_ONCE
from reknit_cluster.model.names import normalise_name
from reknit_cluster.runtime import together

Item = TypeVar("Item")
T = TypeVar("T")


def as_folder(prefix: str) -> str:
    """Add a slash to a prefix, so that `app` covers `app/` and never `app2/`."""
    return normalise_name(prefix.removesuffix("/")) + "/" if prefix else ""


async def names_in(client: AsyncSecrets, folder: str) -> list[str]:
    names = [secret.name async for secret in client.secrets(folder)]
    if not names:
        raise NotFound(f"there is no secret under {folder!r} that this token may read")
    return names


async def values_in(client: AsyncSecrets, folder: str, bytes_max: int) -> dict[str, bytes]:
    async def fetch(name: str) -> bytes | None:
        with suppress(NotFound):  # The secret was deleted after it was listed.
            if (value := await value_of(client, name, bytes_max)) is None:
                error = TooLarge(f"{name!r} is larger than {bytes_max:,} bytes")
                raise with_hint(
                    error, "use a narrower --prefix, and `reknit get` or `cp` for that one"
                )
            return value
        return None

    values = await for_each(await names_in(client, folder), fetch, "reading")
    return {name: value for name, value in values.items() if value is not None}


async def value_of(client: AsyncSecrets, name: str, bytes_max: int) -> bytes | None:
    """Return a secret's value, or None as soon as the value proves larger than `bytes_max`."""
    while True:
        value = bytearray()
        try:
            async with aclosing(client.stream(name)) as pieces:
                async for piece in pieces:
                    value += piece
                    if len(value) > bytes_max:
                        return None
        except NotFound:
            # If part of a value had arrived, its version was removed in mid-read: try the new
            # latest.
            if not value:
                raise
        else:
            return bytes(value)


async def for_each(
    items: Collection[Item],
    work: Callable[[Item], Awaitable[T]],
    label: str,
    *,
    writes: bool = False,
    shown: bool = True,
) -> dict[Item, T]:
    """Run `work` on several items at a time, and return the results in the items' order.

    The first failure stops the rest. With `writes`, its message says how many items were done.
    """
    results: dict[Item, T] = {}
    waiting = iter(items)
    with terminal.progress(label, len(items), in_bytes=False, wanted=shown) as bar:

        async def worker() -> None:
            for item in waiting:
                results[item] = await work(item)
                bar(len(results), None)

        try:
            await together(*(worker() for _ in range(BULK_AT_ONCE)))
        except ReknitError as error:
            if writes and len(items) > 1:
                error.args = (f"{error} (stopped after {len(results):,} of {len(items):,})",)
            raise
    return {item: results[item] for item in items}
