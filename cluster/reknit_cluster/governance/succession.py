"""The rules that a governed manifest must keep, whoever signed it.

The threshold of operators can do anything, but these rules keep them from being led into a change
that looks harmless: a node that takes a second slot, or a replacement with no refresh after it.
"""

import re
from collections import Counter
from collections.abc import Mapping

from reknit_cluster import limits
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import certificates
from reknit_cluster.governance.certificates import NAME, Holder
from reknit_cluster.model.governance import Governance
from reknit_cluster.model.manifest import DEFAULT_PROFILE, PROFILE_NAME, SIGNED_FORMAT, Manifest
from reknit_cluster.model.names import normalise_fragment
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import BadSpec

_SERIAL_CHARS = 16
_NEW_SCHEMES_MAX = 32
_NUMBER_MAX = 1_000_000  # Far below what a catalog's integer columns hold.


def serial_of(fingerprint: str) -> str:
    """Return the serial of a node that joins with this certificate."""
    return fingerprint[:_SERIAL_CHARS]


def governance_of(manifest: Manifest) -> Governance:
    if manifest.governance is None:
        raise SetupError("the cluster has one admin and no operators: `reknit govern` converts it")
    return manifest.governance


def require_well_formed(manifest: Manifest) -> None:
    """Check what can be checked of one manifest without its certificates."""
    rules = governance_of(manifest)
    nodes = [n.name for g in (*manifest.groups.values(), *manifest.retired.values()) for n in g]
    names = [*rules.operators, *nodes, *rules.coordinators, *rules.gateways]
    count = len(rules.operators)
    _require(
        1 <= rules.threshold <= count,
        f"the threshold is {rules.threshold}, and must be from 1 to the {count} operators",
    )
    _require(
        all(map(NAME.fullmatch, [*names, *manifest.groups, *manifest.retired])),
        "a name is malformed",
    )
    _require(all(map(PROFILE_NAME.fullmatch, manifest.specs)), "a profile's name is malformed")
    _require(count <= limits.OPERATORS_MAX, f"there are over {limits.OPERATORS_MAX} operators")
    _require(len(rules.supersedes) <= limits.RIVALS_MAX, "it supersedes too many rivals")
    for quorum in rules.supersedes.values():
        is_possible = 1 <= quorum.threshold <= len(quorum.operators) <= limits.OPERATORS_MAX
        _require(is_possible and all(map(NAME.fullmatch, quorum.operators)), "a rival is malformed")
    serials = (n.serial for g in (*manifest.groups.values(), *manifest.retired.values()) for n in g)
    _require(all(re.fullmatch("[0-9a-f]{8,16}", each) for each in serials), "a serial is malformed")
    for name, specs in manifest.specs.items():
        is_one_each = 0 < len(specs) == len(set(map(size_of, specs)))
        _require(is_one_each, f"the profile {name} has no scheme, or two of one size")
    defaults = set(map(size_of, manifest.specs.get(DEFAULT_PROFILE, ())))
    for group, slots in manifest.groups.items():
        _require(len(slots) in defaults, f"{group} has no default profile")
    name, uses = Counter(names).most_common(1)[0]
    _require(uses == 1, f"the name {name} is used twice")
    hashes = [*rules.fingerprints, *rules.keys, *rules.supersedes, rules.seal_key_hash]
    _require(all(re.fullmatch("[0-9a-f]{64}", text) for text in hashes), "a key is malformed")
    _require(len(rules.keys) == count, "one key is listed for two operators")
    _require(re.fullmatch("[0-9a-f]{16}", manifest.cluster), "the cluster's id is malformed")
    _require(rules.nodes.keys() == manifest.members.keys(), "a node has no certificate")
    _require(rules.coordinators, "a cluster needs a coordinator")
    _require(manifest.groups.keys() - manifest.draining, "no group takes new versions")
    _require(manifest.draining <= manifest.groups.keys(), "a draining group does not exist")
    _require(manifest.payload_format >= SIGNED_FORMAT, "new versions would not be signed")
    _require(all(normalise_fragment(g, "guard") == g for g in rules.guards), "a guard is not NFC")


def require_usable(manifest: Manifest, previous: Manifest | None) -> None:
    """Check the certificates of the manifest that is to be in force.

    The certificates travel beside the signed manifest. Each must be exactly the one certificate
    that its fingerprint names, since TLS would take anything appended to it for a further root.
    """
    rules, holders_by_key = governance_of(manifest), dict[str, str]()
    for fingerprint in (
        *rules.fingerprints,
        *(governance_of(previous).fingerprints if previous else ()),
    ):
        if (pem := rules.certificates.get(fingerprint)) is not None:
            found = certificates.parse_self_signed(pem)
            is_exact = (found.fingerprint, found.pem) == (fingerprint, pem)
            _require(
                is_exact, f"the certificate given for {found.name} is not the one that is listed"
            )
    listed = {
        Holder.OPERATOR: {name: each.fingerprint for name, each in rules.operators.items()},
        Holder.NODE: rules.nodes,
        Holder.COORDINATOR: rules.coordinators,
        Holder.GATEWAY: rules.gateways,
    }
    for holder, fingerprints in listed.items():
        for name, fingerprint in fingerprints.items():
            _require(fingerprint in rules.certificates, f"the certificate of {name} is missing")
            found = certificates.parse_self_signed(rules.certificates[fingerprint])
            _require(
                (found.holder, found.name, found.fingerprint) == (holder, name, fingerprint)
                and (holder is not Holder.OPERATOR or found.key_hex == rules.operators[name].key),
                f"the certificate given for {name} is not the one that is listed",
            )
            other = holders_by_key.setdefault(found.key_hex, name)
            _require(other == name, f"{name} and {other} have the same key")
    if not (previous or rules.conversion):
        pins = (rules.certificates[fingerprint] for fingerprint in rules.coordinators.values())
        made = (certificates.parse(pem).seal_key_hash for pem in pins)
        _require(rules.seal_key_hash in made, "no coordinator has the seal key")


def require_schemes(manifest: Manifest) -> None:
    """Build every scheme. That can take seconds, so parsing a proposal leaves it out."""
    for spec in (spec for specs in manifest.specs.values() for spec in specs):
        try:
            _require(parse_spec(spec).spec == spec, "a scheme is not written as reknit writes it")
        except BadSpec as error:
            raise SetupError(f"the manifest is not valid: {error}") from None


def size_of(spec: str) -> int:
    """Return a spec's number of nodes. Only the small schemes that do not state it are built."""
    _require(re.fullmatch("[a-z0-9_:=,-]{1,200}", spec), "a scheme is malformed")
    found = re.search("[:,]n=([0-9]+)", spec)
    return int(found[1]) if found else parse_spec(spec).n


def _require_fitting(manifest: Manifest, known: Mapping[str, tuple[str, ...]]) -> None:
    """Each scheme that is not `known` must be for the size of some group."""
    new = [
        s for name, specs in manifest.specs.items() for s in specs if s not in known.get(name, ())
    ]
    _require(len(new) <= _NEW_SCHEMES_MAX, f"it adds more than {_NEW_SCHEMES_MAX} schemes")
    sizes = set(map(len, manifest.groups.values()))
    _require(all(size_of(spec) in sizes for spec in new), "a new scheme fits no group")


def require_first(manifest: Manifest) -> None:
    """Check the first governed manifest: that of a new cluster, or of a converted one."""
    rules = governance_of(manifest)
    _require(not rules.supersedes, "the first manifest can supersede none")
    if conversion := rules.conversion:
        is_in_order = 0 <= conversion.switches_at <= conversion.ends_at <= limits.LAST_DATE_S
        _require(is_in_order, "the conversion's times are impossible")
        _require(0 < manifest.replacements < manifest.number < _NUMBER_MAX, "a count is impossible")
    else:
        _require(
            (manifest.number, manifest.history, manifest.token_key, manifest.replacements)
            == (1, (), "", 0)
            and not (manifest.retired or manifest.draining),
            "a new cluster's first manifest has a past",
        )
        _require_fitting(manifest, {})
        for name, member in manifest.members.items():
            is_derived = member.identity.serial == serial_of(rules.nodes[name])
            _require(is_derived, f"the serial of {name} does not go with its key")


def require_successor(before: Manifest, after: Manifest) -> None:
    old, new = governance_of(before), governance_of(after)
    _require(
        (after.cluster, after.number, after.history)
        == (before.cluster, before.number + 1, (before.digest,)),
        f"manifest {after.number} does not follow from manifest {before.number}",
    )
    _require(
        (after.token_key, new.seal_key_hash) == (before.token_key, old.seal_key_hash)
        and new.conversion in (None, old.conversion),
        "the token key, the seal key and a conversion's times cannot change",
    )
    _require(after.payload_format >= before.payload_format, "the stored format cannot go back")
    for name, specs in before.specs.items():
        _require(after.specs.get(name, ())[: len(specs)] == specs, f"the profile {name} changes")
    _require_fitting(after, before.specs)
    gone = {group: nodes for group, nodes in before.groups.items() if group not in after.groups}
    _require(after.retired == {**before.retired, **gone}, "the retired groups are wrong")
    _require(gone.keys() <= before.draining, "a group must be draining before it is retired")
    replaced = 0
    for group in before.groups.keys() - gone.keys():
        names = [[node.name for node in each.groups[group]] for each in (before, after)]
        _require(names[0] == names[1], f"the nodes of {group} cannot change their slots")
    for name, member in after.members.items():
        if new.nodes[name] == old.nodes.get(name):
            _require(before.member(member.identity), f"{name} has a new serial and its old key")
        else:
            is_new = not before.member(member.identity)
            is_derived = member.identity.serial == serial_of(new.nodes[name])
            _require(is_new and is_derived, f"the serial of {name} does not go with its key")
            replaced += name in before.members
    _require(
        after.replacements >= before.replacements + replaced,
        "a node is replaced, but the manifest calls for no refresh",
    )
    # A merge must also pass its rivals' counts, so that their coordinators see a change.
    step_max = max(1, replaced) + 1000 * bool(new.supersedes)
    _require(after.replacements <= before.replacements + step_max, "it counts too many refreshes")


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise SetupError(f"the manifest is not valid: {fault}")
