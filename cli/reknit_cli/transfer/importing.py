"""Stores the values that an import has read.

An import is safe to repeat, because a secret that has the same value already gets no new version.
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress

from reknit._sdk.operations import AsyncSecrets
from reknit_cli.transfer import folders
from reknit_cluster.errors import Forbidden, NotFound

STORED, UNCHANGED, LEFT_OUT, CHECKED = "stored", "unchanged", "left out", "checked"


async def store(client: AsyncSecrets, values: Mapping[str, bytes]) -> dict[str, str]:
    async def one(name: str) -> str:
        if await current(client, name, len(values[name])) == values[name]:
            return UNCHANGED
        await client.put(name, values[name])
        return STORED

    return await folders.for_each(values, one, "importing", writes=True)


async def current(client: AsyncSecrets, name: str, bytes_max: int) -> bytes | None:
    """Return a secret's value, or None if it is absent, too large or unreadable by this token."""
    with suppress(NotFound, Forbidden):  # The token may be allowed to write and not to read.
        return await folders.value_of(client, name, bytes_max)
    return None


def summary(outcomes: Mapping[str, str]) -> str:
    counts = Counter({STORED: 0})
    counts.update(outcomes.values())
    return ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items())
