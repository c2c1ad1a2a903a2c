"""The manifest: a cluster's groups, node identities and profiles, numbered and signed.

Every service holds its own copy and trusts nothing else about who holds which slot.
"""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cluster.errors import BadRequest, SetupError
from reknit_cluster.identity import Identity, Role
from reknit_coding.scheme import Scheme
from reknit_coding.schemes import parse_spec

FORMAT = 1
DEFAULT_PROFILE = "default"


@dataclass(frozen=True)
class Member:
    identity: Identity
    group: str
    slot: int

    def __hash__(self) -> int:
        return self.slot  # Members are the keys of small dicts, on every request's path.

    @cached_property
    def name(self) -> str:
        return self.identity.name


@dataclass(frozen=True)
class Manifest:
    cluster: str
    number: int
    token_key: str
    """The public key that every token descends from."""
    drills: bool
    groups: Mapping[str, tuple[Identity, ...]]
    """Each group's nodes, by slot."""
    specs: Mapping[str, tuple[str, ...]]
    """Each profile's schemes: at most one for each size of group."""
    draining: frozenset[str] = frozenset()
    """Groups that take no new versions."""
    retired: Mapping[str, tuple[Identity, ...]] = field(default_factory=dict)
    """Groups that were drained. They are kept so that no name is used twice."""
    replacements: int = 0
    """How often a node has been replaced. Each time, a refresh is owed."""

    @cached_property
    def members(self) -> dict[str, Member]:
        return {
            node.name: Member(node, group, slot)
            for group, nodes in self.groups.items()
            for slot, node in enumerate(nodes, 1)
        }

    @cached_property
    def coordinator(self) -> Identity:
        return Identity(self.cluster, Role.COORDINATOR, "coordinator")

    def member(self, identity: Identity) -> Member | None:
        member = self.members.get(identity.name)
        return member if member and member.identity.host == identity.host else None

    def node(self, group: str, slot: int) -> Identity:
        return self.groups[group][slot - 1]

    def nodes_of(self, group: str) -> tuple[Member, ...]:
        """Return a group's nodes by slot, or none if there is no such group."""
        return self._nodes.get(group, ())

    @cached_property
    def _nodes(self) -> dict[str, tuple[Member, ...]]:
        return {g: tuple(self.members[n.name] for n in nodes) for g, nodes in self.groups.items()}

    def schemes_of(self, group: str) -> dict[str, Scheme]:
        """Return the profiles that a group has."""
        if group not in self.groups:
            raise BadRequest(f"there is no group {group[:64]!r}: try {', '.join(self.groups)}")
        return self._schemes[group]

    def groups_for(self, profile: str) -> list[str]:
        """Return the groups that take new versions under a profile. Raises if there are none."""
        groups = [g for g in self.groups if g not in self.draining and profile in self._schemes[g]]
        if not groups:
            known = ", ".join(self.profiles)
            raise BadRequest(f"there is no profile {profile[:64]!r}: this cluster has {known}")
        return groups

    def profile(self, name: str, group: str = "") -> Scheme:
        """Return a profile's scheme in a group: by default, the first that takes it."""
        group = group or self.groups_for(name)[0]
        if name not in (schemes := self.schemes_of(group)):
            raise BadRequest(f"{group} has no profile {name[:64]!r}: it has {', '.join(schemes)}")
        return schemes[name]

    @cached_property
    def profiles(self) -> dict[str, str]:
        """Those under which a new version can be stored, each with its spec in the first group."""
        found: dict[str, str] = {}
        for group in (group for group in self.groups if group not in self.draining):
            for name, scheme in self._schemes[group].items():
                found.setdefault(name, scheme.spec)
        return found

    @cached_property
    def _schemes(self) -> dict[str, dict[str, Scheme]]:
        known = [(name, parse_spec(spec)) for name, specs in self.specs.items() for spec in specs]
        return {
            group: {name: scheme for name, scheme in known if scheme.n == len(nodes)}
            for group, nodes in self.groups.items()
        }

    def scheme(self, group: str, spec: str) -> Scheme:
        """Return a scheme that a peer named, if the admin has approved it for that group."""
        if found := self._approved.get((group, spec)):
            return found
        if not any(spec in specs for specs in self.specs.values()):
            raise BadRequest(f"the manifest has no profile with the scheme {spec[:200]!r}")
        raise BadRequest(f"the manifest has no group {group[:64]!r} of {parse_spec(spec).n} nodes")

    @cached_property
    def _approved(self) -> dict[tuple[str, str], Scheme]:
        known = {spec: parse_spec(spec) for specs in self.specs.values() for spec in specs}
        return {
            (group, spec): scheme
            for group, nodes in self.groups.items()
            for spec, scheme in known.items()
            if scheme.n == len(nodes)
        }

    def signed(self, key: ec.EllipticCurvePrivateKey) -> bytes:
        body = {
            "format": FORMAT,
            "cluster": self.cluster,
            "number": self.number,
            "token_key": self.token_key,
            "drills": self.drills,
            "groups": _groups_json(self.groups),
            "profiles": dict(self.specs),
            "draining": sorted(self.draining),
            "retired": _groups_json(self.retired),
            "replacements": self.replacements,
        }
        signature = base64.b64encode(key.sign(_canonical(body), ec.ECDSA(hashes.SHA256())))
        return json.dumps({"manifest": body, "signature": signature.decode()}, indent=2).encode()

    @classmethod
    def verified(cls, document: bytes, key: ec.EllipticCurvePublicKey) -> "Manifest":
        try:
            envelope = json.loads(document)
            body = envelope["manifest"]
            signature = base64.b64decode(envelope["signature"])
            key.verify(signature, _canonical(body), ec.ECDSA(hashes.SHA256()))
        except InvalidSignature:
            raise SetupError("the manifest was edited, or is from another cluster") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise SetupError("the manifest is damaged: it is not signed JSON") from None
        if body["format"] != FORMAT:
            raise SetupError(
                f"the manifest has format {body['format']}, which needs a newer reknit"
            )
        cluster = body["cluster"]
        groups, retired = (
            {
                group: tuple(Identity(cluster, Role.NODE, n["name"], n["serial"]) for n in nodes)
                for group, nodes in body[key].items()
            }
            for key in ("groups", "retired")
        )
        return cls(
            cluster,
            body["number"],
            body["token_key"],
            body["drills"],
            groups,
            {name: tuple(specs) for name, specs in body["profiles"].items()},
            frozenset(body["draining"]),
            retired,
            body["replacements"],
        )


def write_quorum(scheme: Scheme) -> int:
    """Return how many nodes must hold a write: one more than a read needs, if there is one."""
    return min(scheme.need + 1, scheme.n)


def _groups_json(groups: Mapping[str, tuple[Identity, ...]]) -> dict[str, Any]:
    return {
        group: [{"name": node.name, "serial": node.serial} for node in nodes]
        for group, nodes in groups.items()
    }


def _canonical(body: Any) -> bytes:
    """The prefix keeps this signature from meaning anything else under the same key."""
    return b"reknit manifest\0" + json.dumps(body, sort_keys=True, separators=(",", ":")).encode()
