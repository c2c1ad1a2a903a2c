"""The revoked tokens that a service knows of. They are kept with its credentials.

A full admin's revocation is an id, which holds for whatever token has that id. An id in its dated
form (see `token_ids`) is dropped once the token has expired. Any other revocation is kept as its
order, since a service cannot tell what an id stands for until the token is shown:

- A token's order to revoke itself holds until that token has expired.
- A prefix admin's order holds only if the token's rights all lie under the admin's prefixes.
"""

import hashlib
import json
import threading
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from math import inf, isfinite
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from reknit_cluster import limits
from reknit_cluster.auth.access import lie_under
from reknit_cluster.auth.grant_tokens import AnyGrant
from reknit_cluster.auth.token_blocks import Scope
from reknit_cluster.disk.files import read_file, write_file
from reknit_cluster.errors import BadRequest, SetupError, Unavailable
from reknit_cluster.model import token_ids
from reknit_cluster.signin.login_grants import Lease

IDS_FILE, ORDERS_FILE = "revoked", "revocation-orders"
_HEADERS = {IDS_FILE: "reknit revoked tokens 1", ORDERS_FILE: "reknit revocation orders 1"}


class Order(NamedTuple):
    """A revoker's token, narrowed to one revocation. Any service can check it and pass it on."""

    token_id: str
    revoker: tuple[str, ...]
    """The lineage of the revoker's token."""
    prefixes: tuple[str, ...]
    """The prefixes that the revoker administers, percent-encoded."""
    expires_at: float
    """When the revoker's token expires."""
    text: str
    """The order itself, as a token in base64."""
    revoker_scopes: tuple[Scope, ...] = ()
    """The scope of each token in `revoker`. Not stored: a stored order is not judged again."""
    grant: AnyGrant | None = None
    """The grant that the revoker's token came from, if any. Not stored either."""
    dated_id: str = ""
    """The revoked token's dated id, if the order names the token in that form."""
    leases: Mapping[str, Lease] = MappingProxyType({})
    """The leases in the revoker's lineage, by id. Not stored."""

    @property
    def key(self) -> tuple[str, str]:
        """The revoked id and the revoker's lineage. Orders with equal keys are duplicates.

        The revoker's own id would not do: a block keeps its id under another first block.
        """
        return self.token_id, "".join(self.revoker)

    @property
    def is_own(self) -> bool:
        """Whether the revoked token is the revoker's own."""
        return self.token_id == self.revoker[-1]

    def is_moot(self, now: float) -> bool:
        """Say whether the revoked token is known to be long expired."""
        is_own_and_over = self.by == "holders" and now > self.expires_at + limits.DAY_S
        return is_own_and_over or token_ids.is_long_expired(self.dated_id, now)

    @property
    def by(self) -> str:
        """The kind of revoker, as messages name it."""
        if "" in self.prefixes:
            return "full admins"
        return "holders" if self.is_own else "prefix admins"


class Targets:
    """The token ids that some orders name, each with the prefixes that its revokers administer.

    One admin can name an id under thousands of prefixes, and every token may descend from that id.
    So a token's scope is compared with each order only once.
    """

    def __init__(self, orders: Iterable[Order] = ()) -> None:
        self.by_id: dict[str, list[tuple[str, ...]]] = {}
        self._ruled_out: dict[tuple[str, Scope], int] = {}
        """By a token's id and scope, how many of the id's orders are known not to cover it."""
        for order in orders:
            self.add(order)

    def add(self, order: Order) -> None:
        self.by_id.setdefault(order.token_id, []).append(("",) if order.is_own else order.prefixes)

    def cover(self, token_id: str, scope: Scope) -> bool:
        if not (admins := self.by_id.get(token_id)):
            return False
        if len(self._ruled_out) > limits.REVOCATION_ORDERS_BURST:
            self._ruled_out.clear()
        for index in range(self._ruled_out.get((token_id, scope), 0), len(admins)):
            if lie_under(scope, admins[index]):
                return True
            self._ruled_out[token_id, scope] = index + 1
        return False

    def cover_any(self, lineage: Sequence[str], scopes: Sequence[Scope]) -> bool:
        """A token dies with any in its lineage, and each of those is judged by its own scope."""
        return bool(self.by_id) and any(map(self.cover, lineage, scopes))


class _Room:
    """Counts orders against the limit on their bytes.

    Each kind of revoker has its own room, so that holders cannot crowd out the admins. A token and
    all that came from it get less of that room than its issuer, so that they cannot crowd out their
    siblings either.
    """

    def __init__(self, bytes_max: int) -> None:
        self._bytes_max = bytes_max
        self._used = Counter[tuple[str, str]]()

    def take(self, order: Order) -> bool:
        """Count the order if it fits, and say whether it did."""
        accounts, size = [(order.by, each) for each in ("", *order.revoker)], len(order.text)
        fits = all(
            self._used[account] + size <= self._bytes_max * 4 // (4 + depth)
            for depth, account in enumerate(accounts)
        )
        if fits:
            self._used.update(dict.fromkeys(accounts, size))
        return fits


class Revocations:
    """The ids and orders that one service holds, in memory and in its credentials folder."""

    def __init__(self, folder: Path, own_limits: limits.Limits = limits.SHIPPED) -> None:
        """Raises SetupError if a file in the folder is damaged."""
        self._room_bytes = own_limits.revocation_order_bytes_max
        self._folder, self._adding = folder, threading.Lock()
        files = {
            name: read_file(folder / name, "the revoked tokens")
            for name in _HEADERS
            if (folder / name).exists()
        }
        self._hold(*parse(files, folder))
        self._stored = self.files()
        self.provisional: dict[tuple[str, str], Order] = {}
        """By key, orders that apply in this process, until their revoker is known to be revoked."""
        self._provisional_targets = Targets()

    def __contains__(self, token_id: str) -> bool:
        """Say whether the id is revoked outright: by a full admin, or by the token itself."""
        return token_ids.plain(token_id) in self._certain

    def covers(self, token_id: str, prefixes: Iterable[str]) -> bool:
        """Say whether the token with this id, and rights on these encoded prefixes, is revoked."""
        return token_id in self or self._targets.cover(token_id, frozenset(prefixes))

    def is_revoked(self, lineage: Sequence[str], scopes: Sequence[Scope]) -> bool:
        """Say whether a stored or a provisional revocation applies to a token."""
        provisional = self._provisional_targets
        return self.is_revoked_for_good(lineage, scopes) or provisional.cover_any(lineage, scopes)

    def is_revoked_for_good(self, lineage: Sequence[str], scopes: Sequence[Scope]) -> bool:
        return not self._certain.isdisjoint(lineage) or self._targets.cover_any(lineage, scopes)

    def is_void(self, order: Order) -> bool:
        """Say whether the order's revoker is revoked for good, and not only provisionally."""
        return self.is_revoked_for_good(order.revoker, order.revoker_scopes)

    def has(self, order: Order) -> bool:
        """Say whether the order is already held, or what is held makes it needless for good."""
        is_held = order.key in self.orders or order.token_id in self.outright
        return is_held or _is_orphan(order, self.outright, self.orders)

    def has_moot(self, now: float) -> bool:
        """Say whether any revocation is of a token so long expired that `add` would drop it."""
        is_over = token_ids.is_long_expired(self._first_to_expire, now)
        return is_over or any(order.is_moot(now) for order in self.orders.values())

    def add(self, ids: Iterable[str] = (), orders: Iterable[Order] = (), now: float = 0) -> None:
        """Add revocations, which apply at once and are durable on return. This method blocks.

        Orders beyond the limit for their kind of revoker are left out: see `has`.
        """
        new_ids, new_orders = frozenset(ids), list(orders)
        if not all(map(token_ids.EITHER_FORM.fullmatch, new_ids)):
            raise BadRequest("a token's id is 24 hex digits")
        with self._adding:
            new_ids |= {o.dated_id or o.token_id for o in new_orders if o.by == "full admins"}
            if new_orders or not new_ids <= self.ids or self.has_moot(now):
                all_ids = frozenset(
                    each for each in self.ids | new_ids if not token_ids.is_long_expired(each, now)
                )
                all_orders, room = [*self.orders.values(), *new_orders], _Room(self._room_bytes)
                outright = frozenset(map(token_ids.plain, all_ids))
                self._hold(all_ids, _worth_keeping(all_orders, outright, now, room))
            for name, content in self.files().items():
                if content != self._stored[name]:
                    try:
                        write_file(self._folder / name, content)
                    except OSError as error:
                        reason = f"a revocation cannot be kept: {error.strerror}"
                        raise Unavailable(reason) from None
                    self._stored[name] = content

    def update_provisional(self, orders: Iterable[Order] = (), first: Iterable[Order] = ()) -> None:
        """Add the orders that have room. Drop any that is stored, or whose revoker is revoked.

        The `first` orders, which enough nodes confirm, get their room before all others.
        """
        room, ranked = _Room(self._room_bytes), (*first, *self.provisional.values(), *orders)
        self.provisional = {
            key: order
            for key, order in {order.key: order for order in ranked}.items()
            if not (self.has(order) or self.is_void(order)) and room.take(order)
        }
        self._provisional_targets = Targets(self.provisional.values())

    def files(self) -> dict[str, bytes]:
        """Return the content of each file in which the revocations are kept."""
        return dict(self._files)

    def _hold(self, ids: frozenset[str], orders: Iterable[Order]) -> None:
        by_key = {order.key: order for order in orders}
        lines = {IDS_FILE: sorted(ids), ORDERS_FILE: map(_order_json, by_key.values())}
        self._files = {
            name: "\n".join([header, *lines[name], ""]).encode()
            for name, header in _HEADERS.items()
        }
        self.outright = frozenset(map(token_ids.plain, ids))
        """The plain form of each of `ids`."""
        self._first_to_expire = min((e for e in ids if e[24:]), key=lambda e: e[24:], default="")
        self._certain = self.outright | {o.token_id for o in by_key.values() if o.by == "holders"}
        self.ids, self.orders, self._targets = ids, by_key, Targets(by_key.values())
        self.ids_digest = _digest(ids)
        self.digest = _digest([self.ids_digest, *map("".join, by_key)])


def empty_files() -> dict[str, bytes]:
    return {name: f"{header}\n".encode() for name, header in _HEADERS.items()}


def parse(files: dict[str, bytes], folder: Path) -> tuple[frozenset[str], list[Order]]:
    """Parse ids and orders from files' contents. Raises SetupError, which names `folder`."""
    ids, orders = frozenset[str](), list[Order]()
    for name, content in files.items():
        text = content.decode("utf-8-sig", errors="replace")
        header, *lines = [line.strip() for line in text.strip().splitlines()] or [""]
        try:
            if header != _HEADERS[name]:
                raise ValueError(header)
            if name == IDS_FILE:
                ids = frozenset(map(_checked_id, lines))
            else:
                orders = list(map(_order_of, lines))
        except (ValueError, TypeError, KeyError, RecursionError):
            raise SetupError(
                f"{folder / name} is damaged, or needs a newer reknit; copy it from another service"
            ) from None
    return ids, orders


def _worth_keeping(
    orders: list[Order], ids: frozenset[str], now: float, room: _Room
) -> list[Order]:
    """Return the orders that fit in the limit, and that still matter.

    An order whose id is revoked outright serves only to convince a peer, so such orders give way
    first, beginning with the oldest.
    """
    kept = dict[tuple[str, str], int]()
    keys = {order.key for order in orders}
    for index, order in [
        *(each for each in enumerate(orders) if each[1].token_id not in ids),
        *reversed([each for each in enumerate(orders) if each[1].token_id in ids]),
    ]:
        is_orphan = order.by == "holders" and _is_orphan(order, ids, keys)
        if not (is_orphan or order.is_moot(now) or order.key in kept) and room.take(order):
            kept[order.key] = index
    return [orders[index] for index in sorted(kept.values())]


def _is_orphan(order: Order, outright: frozenset[str], keys: Container[tuple[str, str]]) -> bool:
    """Say whether a token's order to revoke itself is needless, since an ancestor is revoked.

    An ancestor's own order counts only if it has the same lineage. One with the same id under
    another first block is dropped when that first block is revoked.
    """
    ancestors = order.revoker[:-1] if order.is_own else ()
    return any(
        token_id in outright or (token_id, "".join(ancestors[: at + 1])) in keys
        for at, token_id in enumerate(ancestors)
    )


def _order_json(order: Order) -> str:
    expires_at = order.expires_at if isfinite(order.expires_at) else None
    fields = order._asdict() | {"expires_at": expires_at}
    del fields["revoker_scopes"], fields["grant"], fields["leases"]
    if not order.dated_id:
        del fields["dated_id"]
    return json.dumps(fields)


def _order_of(line: str) -> Order:
    fields = json.loads(line)
    revoker, prefixes = tuple(map(_checked_id, fields["revoker"])), fields["prefixes"]
    texts = [fields["text"], *prefixes]
    if not (revoker and isinstance(prefixes, list) and all(isinstance(t, str) for t in texts)):
        raise ValueError(line)
    expires_at = inf if fields["expires_at"] is None else float(fields["expires_at"])
    order = Order(_checked_id(fields["token_id"]), revoker, tuple(prefixes), expires_at, texts[0])
    return order._replace(dated_id=fields.get("dated_id", "") and _checked_id(fields["dated_id"]))


def _checked_id(text: str) -> str:
    if not token_ids.EITHER_FORM.fullmatch(text):
        raise ValueError(text)
    return text


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()[:32]
