"""The part of a format-2 manifest that says who decides, and which keys the services hold.

Services and operators are listed by fingerprint: the SHA-256 of a whole certificate, in hex.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple


class Operator(NamedTuple):
    """A person who signs manifests and grants."""

    key: str
    """The Ed25519 public key, in hex."""
    fingerprint: str
    """The fingerprint of the certificate for that key, which certifies direct clients."""


@dataclass(frozen=True)
class Quorum:
    """Who must sign something: `threshold` of these operators."""

    operators: Mapping[str, str]
    """Each operator's public key, by name."""
    threshold: int

    def lacks(self, signers: Iterable[str]) -> int:
        """Return how many more operators must sign, given the keys that have."""
        return max(0, self.threshold - len(set(self.operators.values()).intersection(signers)))


@dataclass(frozen=True)
class Conversion:
    """The time for which a converted cluster still takes the keys of its admin's folder."""

    authority: str
    """The old certificate authority's certificate, in PEM."""
    switches_at: int
    """From this time, services call each other with their own keys."""
    ends_at: int
    """From this time, nothing that the old authority or the old token key issued is accepted."""


@dataclass(frozen=True, eq=False)
class Governance:
    """A governed cluster's operators, guards and pinned certificates, as of one manifest."""

    operators: Mapping[str, Operator]
    threshold: int
    nodes: Mapping[str, str]
    """Each node's fingerprint, by the node's name. `coordinators` and `gateways` are the same."""
    coordinators: Mapping[str, str]
    gateways: Mapping[str, str]
    seal_key_hash: str
    """The hash by which a coordinator recognises the seal key, when nodes give it back."""
    guards: tuple[str, ...] = ()
    """The prefixes whose secrets are read and destroyed only on a fresh grant."""
    conversion: Conversion | None = None
    supersedes: Mapping[str, Quorum] = field(default_factory=dict)
    """By digest, the rivals that this very manifest replaces to end a fork, and their operators."""

    # The fields below are not signed. `chain` works them out from the chain of manifests.
    origin: str = ""
    """The digest of the cluster's first governed manifest. Unlike the cluster's id, nobody can
    choose it, so grants name it."""
    superseded: Mapping[str, Quorum] = field(default_factory=dict)
    """What this manifest and all before it have superseded."""
    certificates: Mapping[str, str] = field(default_factory=dict)
    """Certificates in PEM, by fingerprint."""

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(operator.key for operator in self.operators.values())

    @cached_property
    def services(self) -> dict[str, str]:
        """Every service's fingerprint, by the service's name."""
        return {**self.coordinators, **self.nodes, **self.gateways}

    @cached_property
    def fingerprints(self) -> list[str]:
        return [*(each.fingerprint for each in self.operators.values()), *self.services.values()]

    @cached_property
    def quorum(self) -> Quorum:
        return Quorum({name: each.key for name, each in self.operators.items()}, self.threshold)

    def is_converting(self, now: float) -> bool:
        return self.conversion is not None and now < self.conversion.ends_at

    def to_json(self) -> dict[str, Any]:
        return {
            "operators": {name: each._asdict() for name, each in self.operators.items()},
            "threshold": self.threshold,
            "nodes": dict(self.nodes),
            "coordinators": dict(self.coordinators),
            "gateways": dict(self.gateways),
            "seal_key_hash": self.seal_key_hash,
            "guards": sorted(set(self.guards)),
            "conversion": self.conversion and asdict(self.conversion),
            "supersedes": {digest: asdict(each) for digest, each in self.supersedes.items()},
        }

    @classmethod
    def from_json(cls, body: Any) -> "Governance":
        """Every value is forced to its type, so `to_json` differs from a `body` that is odd."""
        old = body["conversion"]
        return cls(
            {
                n: Operator(str(o["key"]), str(o["fingerprint"]))
                for n, o in body["operators"].items()
            },
            int(body["threshold"]),
            _texts(body["nodes"]),
            _texts(body["coordinators"]),
            _texts(body["gateways"]),
            str(body["seal_key_hash"]),
            tuple(map(str, body["guards"])),
            Conversion(str(old["authority"]), int(old["switches_at"]), int(old["ends_at"]))
            if old
            else None,
            {
                d: Quorum(_texts(q["operators"]), int(q["threshold"]))
                for d, q in body["supersedes"].items()
            },
        )


def _texts(mapping: Any) -> dict[str, str]:
    return {name: str(text) for name, text in mapping.items()}


def fingerprint_text(fingerprint: str) -> str:
    """Return a fingerprint or a manifest's digest as people compare it, such as `3F:A1:...`."""
    return bytes.fromhex(fingerprint).hex(":").upper()
