"""HTTP's conditional and range headers (RFC 9110), in terms of versions and offsets."""

import re
from collections.abc import Iterable

from starlette.datastructures import Headers

from reknit_cluster.errors import BadRange, BadRequest
from reknit_protos.coordinator_pb2 import Condition

_NO_VERSION = 0
"""Stands for an entity tag that the gateway never issues, and so matches no version."""
_CONDITIONAL = frozenset((b"if-match", b"if-none-match", b"range"))
# One entity tag of a list. A bare number counts too, since a shell may have removed the quotes.
_TAG = re.compile(r'\s*(?:(W/)?"([^"]*)"|([0-9]+))\s*(?:,|$)')
_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})\s*", re.IGNORECASE)


def etag(version: int) -> str:
    return f'"{version}"'


def wants_whole(fields: Iterable[tuple[bytes, bytes]]) -> bool:
    """Say whether a request's raw headers have neither a condition nor a range."""
    return _CONDITIONAL.isdisjoint(dict(fields))


def condition_of(headers: Headers) -> Condition:
    """Return what If-Match and If-None-Match require of the name's current version."""
    condition = Condition()
    if (tags := _header(headers, "If-Match")) == "*":
        condition.present = True
    elif tags is not None:
        condition.one_of.extend(_versions("If-Match", tags, weak_counts=False))
    if (tags := _header(headers, "If-None-Match")) == "*":
        condition.absent = True
    elif tags is not None:
        condition.none_of.extend(_versions("If-None-Match", tags, weak_counts=True))
    return condition


def range_of(headers: Headers, version: int, size: int) -> tuple[int, int] | None:
    """Return the start and end that are asked for, or None for the whole value.

    As the RFC allows, a request for several ranges, or a malformed one, gets the whole value.
    """
    match = _RANGE.fullmatch(headers.get("range", ""))
    if not match or headers.get("if-range", etag(version)) != etag(version):
        return None
    first, last = match.groups()
    if not (first or last) or (first and last and int(last) < int(first)):
        return None
    if first:
        start, end = int(first), min(size, int(last) + 1) if last else size
    else:
        start, end = max(0, size - int(last)), size
    if start >= end:
        raise BadRange(f"the range is outside the value, which is {size:,} bytes long", size=size)
    return start, end


def _header(headers: Headers, name: str) -> str | None:
    lines = headers.getlist(name)
    return ",".join(lines).strip() if lines else None


def _versions(header: str, tags: str, *, weak_counts: bool) -> list[int]:
    """Return the versions that a list of entity tags names.

    A list that cannot be parsed is an error, since ignoring a condition could overwrite a secret.
    """
    versions: list[int] = []
    position = 0
    while not versions or position < len(tags):
        match = _TAG.match(tags, position)
        if not match:
            raise BadRequest(f'{header} must be * or a version in quotes, such as "3"')
        text, position = match[2] or match[3] or "", match.end()
        ours = re.fullmatch("[1-9][0-9]{0,17}", text) and (weak_counts or not match[1])
        versions.append(int(text) if ours else _NO_VERSION)
    return versions
