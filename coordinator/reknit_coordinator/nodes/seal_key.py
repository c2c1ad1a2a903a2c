"""Keeps the seal key of a governed cluster alive beyond its coordinators' hosts.

No machine but a coordinator may hold the key, so each group's nodes keep Shamir shares of it. A new
coordinator puts the key together from the shares in their heartbeats, and knows it by its hash in
the manifest. The shares are derived from the key, so any coordinator deals the same ones.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import combinations, islice, product

from blake3 import blake3

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.key_files import SEAL_KEY
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import SetupError, Unavailable
from reknit_cluster.governance.certificates import seal_key_hash
from reknit_cluster.limits import SEAL_KEY_BYTES
from reknit_cluster.model.manifest import DEFAULT_PROFILE, Member
from reknit_coding.protocols.read import read_plan
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme

log = logging.getLogger(__name__)


class SealKey:
    """The seal key, or the nodes' shares of it while this coordinator lacks the key."""

    def __init__(self, credentials: Credentials) -> None:
        """Raises SetupError if the key is damaged, unless the nodes can give it back."""
        self._credentials, self._key = credentials, b""
        self._shares: dict[Member, tuple[bytes, ...]] = {}
        if not credentials.manifest.governance:
            self._key = credentials.seal_key()
        else:
            with suppress(SetupError):
                self._key = key if self._is_right(key := credentials.seal_key()) else b""

    def key(self) -> bytes:
        if not self._key:
            raise Unavailable(self.problem)
        return self._key

    @property
    def problem(self) -> str:
        if self._key:
            return ""
        return (
            f"this coordinator is new, and the {len(self._shares)} nodes that it has heard are too "
            "few to give it the seal key"
        )

    def share_for(self, node: Member) -> bytes:
        """Return the share that a node should keep: none, unless the cluster is governed."""
        if not (self._credentials.manifest.governance and self._is_right(self._key)):
            return b""
        return _shares_of(self._key, node.group, self._scheme(node.group))[node.slot - 1]

    def take_shares(self, node: Member, shares: Sequence[bytes]) -> None:
        """Try a node's shares with the others heard so far. Raises Unavailable until that works."""
        if not self._key and shares and all(len(share) == SEAL_KEY_BYTES for share in shares):
            self._shares.pop(node, None)
            self._shares[node] = tuple(dict.fromkeys(shares[:2]))
            if key := self._combined(node):
                write_file(self._credentials.folder / SEAL_KEY, f"{key.hex()}\n".encode())
                log.info("the nodes of %s have given back the seal key", node.group)
                self._key, self._shares = key, {}
        self.key()

    def _combined(self, node: Member) -> bytes:
        """Return the key, if a share of this node and one each of some others give it."""
        scheme = self._scheme(node.group)
        # Mixtures are many, so the first shares and the later ones each have their own tries first.
        for which in (slice(1), slice(-1, None), slice(None)):
            for nodes, blocks in islice(self._sets(node, scheme, which), limits.SEAL_KEY_TRIES_MAX):
                plan = read_plan(scheme, tuple(each.slot for each in nodes))
                if self._is_right(key := plan.decode(blocks, SEAL_KEY_BYTES)):
                    return key
        return b""

    def _sets(
        self, node: Member, scheme: Scheme, which: slice
    ) -> Iterator[tuple[tuple[Member, ...], tuple[bytes, ...]]]:
        """Yield each set of `need` nodes that includes `node`, with each choice of their shares."""
        # The last heard come first, so that repeated heartbeats try other sets in a large group.
        others = [n for n in reversed(self._shares) if n.group == node.group and n != node]
        for chosen in combinations(others, scheme.need - 1):
            nodes = node, *chosen
            for blocks in product(*(self._shares[each][which] for each in nodes)):
                yield nodes, blocks

    def _is_right(self, key: bytes) -> bool:
        rules = self._credentials.manifest.governance
        return rules is not None and seal_key_hash(key) == rules.seal_key_hash

    def _scheme(self, group: str) -> Scheme:
        usual = self._credentials.manifest.profile(DEFAULT_PROFILE, group)
        return parse_spec(f"shamir:n={usual.n},need={usual.need}")


@lru_cache(maxsize=128)
def _shares_of(key: bytes, group: str, scheme: Scheme) -> list[bytes]:
    masks = blake3(key + group.encode(), derive_key_context="reknit 2 seal key shares")
    return scheme.encode([key], masks.digest(scheme.keys * SEAL_KEY_BYTES), SEAL_KEY_BYTES)
