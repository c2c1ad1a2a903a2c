"""The manifest: a cluster's groups, node identities and profiles, numbered and signed.

Every service holds its own copy and trusts nothing else about who holds which slot. Each manifest
lists the digests of those before it, so a service can tell a successor from a fork: one that was
signed from an old copy of the admin's folder, and would undo the changes made since.
"""

import base64
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cluster.errors import BadRequest, SetupError
from reknit_cluster.model.governance import Governance
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.names import TEST_PREFIXES
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme

FORMAT = 1
GOVERNED_FORMAT = 2
"""The format of a manifest that operators sign, where format 1 is signed by one admin."""
SIGNED_FORMAT = 2
"""The newest payload format, in which a value carries its writer's signature."""
DEFAULT_PROFILE = "default"
PROFILE_NAME = re.compile("[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


@dataclass(frozen=True)
class Member:
    """A node, with the group and slot (from 1) that the manifest gives it."""

    identity: Identity
    group: str
    slot: int

    def __hash__(self) -> int:
        return self.slot  # A cheap hash: members are dict keys on every request's path.

    @cached_property
    def name(self) -> str:
        return self.identity.name


@dataclass(frozen=True)
class Manifest:
    """One numbered state of the cluster's configuration, as the admin signed it."""

    cluster: str
    number: int
    token_key: str
    """The public key that verifies every token of the cluster."""
    drills: bool
    groups: Mapping[str, tuple[Identity, ...]]
    """Each group's nodes, by slot."""
    specs: Mapping[str, tuple[str, ...]]
    """Each profile's schemes: at most one for each size of group."""
    draining: frozenset[str] = frozenset()
    """Groups that take no new versions."""
    retired: Mapping[str, tuple[Identity, ...]] = field(default_factory=dict)
    """Groups that were drained, kept so that no group or node name is used twice."""
    replacements: int = 0
    """How many times a node has been replaced. Each replacement calls for a refresh."""
    payload_format: int = 1
    """The format in which clients write new versions. Only `reknit upgrade` raises it."""
    history: tuple[str, ...] | None = None
    """The digests of the manifests before this one, the latest first, as far back as is known.
    None if it was signed by release 0.1, which kept no history."""
    governance: Governance | None = field(default=None, compare=False)
    """None in format 1, where the admin's folder decides everything."""
    era: int = 0
    """How often the nodes that sign policies and logins have been outgrown: see `node_keys`."""
    digest: str = field(default="", compare=False)
    """The hash of the signed bytes. Empty until the manifest has been signed."""

    def extends(self, earlier: "Manifest") -> bool:
        """Say whether this manifest is `earlier`, or one of its successors."""
        if self.number <= earlier.number:
            return self.digest == earlier.digest
        if theirs := earlier.governance:
            if not (ours := self.governance) or ours.origin != theirs.origin:
                return False
            # A rival gives way if the threshold of its own operators has signed that it should.
            if ours.superseded.get(earlier.digest) == theirs.quorum:
                return True
        if not self.history or not self.has_history_to(earlier):
            return earlier.history is None and self._undoes_nothing_of(earlier)
        return self.history[self.number - earlier.number - 1] == earlier.digest

    def has_history_to(self, earlier: "Manifest") -> bool:
        """Say whether `history` reaches back to `earlier`. If not, `extends` compares contents."""
        return self.number - earlier.number <= len(self.history or ())

    def _undoes_nothing_of(self, earlier: "Manifest") -> bool:
        """Say whether the admin's commands could have turned `earlier` into this manifest."""
        nodes = {
            node for nodes in (*self.groups.values(), *self.retired.values()) for node in nodes
        }
        replaced = sum(member.identity not in nodes for member in earlier.members.values())
        return (
            replaced <= self.replacements - earlier.replacements
            and earlier.draining <= self.draining | self.retired.keys()
            and earlier.retired.items() <= self.retired.items()
            and earlier.groups.keys() <= self.groups.keys() | self.retired.keys()
            and all(set(v) <= set(self.specs.get(k, ())) for k, v in earlier.specs.items())
        )

    def is_rival_of(self, number: int, digest: str) -> bool:
        """Say whether this manifest or an ancestor has this `number` but a different digest."""
        line, steps_back = (self.digest, *(self.history or ())), self.number - number
        return bool(digest) and 0 <= steps_back < len(line) and line[steps_back] != digest

    @cached_property
    def members(self) -> dict[str, Member]:
        return {
            node.name: Member(node, group, slot)
            for group, nodes in self.groups.items()
            for slot, node in enumerate(nodes, 1)
        }

    @cached_property
    def guards(self) -> tuple[str, ...]:
        return self.governance.guards if self.governance else ()

    def is_guarded(self, name: str) -> bool:
        """Say whether a name is under a guard. The secrets that drills write never are."""
        return name.startswith(self.guards) and not name.startswith(TEST_PREFIXES)

    def takes_old_keys(self, now: float) -> bool:
        """Say whether the certificates and tokens that an admin's folder issues are accepted."""
        return self.governance is None or self.governance.is_converting(now)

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
        """Return a group's schemes, by profile name. Raises BadRequest for an unknown group."""
        if group not in self.groups:
            raise BadRequest(f"there is no group {group[:64]!r}: try {', '.join(self.groups)}")
        return self._schemes[group]

    def confirming(self, group: str) -> int:
        """Return how many nodes must have a revocation or an edit: the rest can serve no read."""
        return max(scheme.n - scheme.need + 1 for scheme in self.schemes_of(group).values())

    def groups_for(self, profile: str) -> list[str]:
        """Return the groups that take new versions under a profile. Raises if there are none."""
        groups = [g for g in self.groups if g not in self.draining and profile in self._schemes[g]]
        if not groups:
            known = ", ".join(self.profiles)
            raise BadRequest(f"there is no profile {profile[:64]!r}: this cluster has {known}")
        return groups

    def profile(self, name: str, group: str = "") -> Scheme:
        """Return a profile's scheme in a group: by default, the first group with the profile."""
        group = group or self.groups_for(name)[0]
        if name not in (schemes := self.schemes_of(group)):
            raise BadRequest(f"{group} has no profile {name[:64]!r}: it has {', '.join(schemes)}")
        return schemes[name]

    @cached_property
    def profiles(self) -> dict[str, str]:
        """The profiles that take new versions, each with its spec in its first group."""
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

    def with_profiles(self, profiles: Mapping[str, str]) -> "Manifest":
        specs = dict(self.specs)
        for name, spec in profiles.items():
            specs[name] = tuple(dict.fromkeys([*specs.get(name, ()), spec]))
        return replace(self, specs=specs)

    def with_group(self, nodes: Iterable[Identity]) -> "Manifest":
        name = f"group-{len(self.groups) + len(self.retired) + 1}"
        return replace(self, groups={**self.groups, name: tuple(nodes)})

    def without_group(self, group: str) -> "Manifest":
        groups = dict(self.groups)
        retired = {**self.retired, group: groups.pop(group)}
        return replace(self, groups=groups, retired=retired, draining=self.draining - {group})

    def to_json(self) -> dict[str, Any]:
        """Return the body of the manifest, which is what gets signed."""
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
            "payload_format": self.payload_format,
            "history": self.history,
        }
        if self.era:
            body["era"] = self.era
        if self.governance:
            body |= {"format": GOVERNED_FORMAT, "governance": self.governance.to_json()}
        return body

    @classmethod
    def from_json(cls, body: Any) -> "Manifest":
        """Every value is forced to its type, so `to_json` differs from a `body` that is odd."""
        if body.get("payload_format", 1) > SIGNED_FORMAT:
            raise SetupError(
                f"the manifest asks for format {body['payload_format']}, which needs a newer reknit"
            )
        cluster = str(body["cluster"])
        groups, retired = (
            {
                group: tuple(
                    Identity(cluster, Role.NODE, str(n["name"]), str(n["serial"])) for n in nodes
                )
                for group, nodes in body[key].items()
            }
            for key in ("groups", "retired")
        )
        return cls(
            cluster,
            int(body["number"]),
            str(body["token_key"]),
            bool(body["drills"]),
            groups,
            {name: tuple(map(str, specs)) for name, specs in body["profiles"].items()},
            frozenset(map(str, body["draining"])),
            retired,
            int(body["replacements"]),
            int(body.get("payload_format", 1)),
            None if body.get("history") is None else tuple(map(str, body["history"])),
            Governance.from_json(body["governance"]) if body["format"] == GOVERNED_FORMAT else None,
            int(body.get("era", 0)),
        )

    def signed(self, key: ec.EllipticCurvePrivateKey) -> bytes:
        """Return the document of a format-1 manifest, which the admin's key signs."""
        body = self.to_json()
        signature = base64.b64encode(key.sign(_canonical(body), ec.ECDSA(hashes.SHA256())))
        return json.dumps({"manifest": body, "signature": signature.decode()}, indent=2).encode()

    @classmethod
    def verified(cls, document: bytes, key: ec.EllipticCurvePublicKey) -> "Manifest":
        """Parse the document of a format-1 manifest. Raises SetupError unless `key` signed it."""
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
        return replace(
            cls.from_json(body), digest=hashlib.sha256(_canonical(body)).hexdigest()[:32]
        )


def write_quorum(scheme: Scheme) -> int:
    """Return how many nodes must hold a write: one more than a read needs, but at most all n."""
    return min(scheme.need + 1, scheme.n)


def _groups_json(groups: Mapping[str, tuple[Identity, ...]]) -> dict[str, Any]:
    return {
        group: [{"name": node.name, "serial": node.serial} for node in nodes]
        for group, nodes in groups.items()
    }


def _canonical(body: Any) -> bytes:
    """Return the bytes to sign. The prefix keeps a signature from passing for anything else."""
    return b"reknit manifest\0" + json.dumps(body, sort_keys=True, separators=(",", ":")).encode()
