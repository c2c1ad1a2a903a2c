"""Builds proposals: a cluster's first manifest, each kind of change to it, and grants."""

import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cli.local import profiles
from reknit_cluster.auth import grant_tokens
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import certificates
from reknit_cluster.governance.certificates import Certificate, Holder
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant, MoveTerms
from reknit_cluster.governance.proposals import GrantProposal
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.governance.succession import governance_of, serial_of, size_of
from reknit_cluster.model.governance import Governance, Operator
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import SIGNED_FORMAT, Manifest
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.signin.node_keys import era_after
from reknit_coding.schemes.scheme import Scheme


def found(
    members: Sequence[Certificate],
    threshold: int,
    schemes: dict[str, Scheme],
    *,
    groups: int = 1,
    drills: bool = True,
) -> Chain:
    """Propose a new cluster. Nodes take their slots, and their groups, in the order given."""
    rules, nodes = first_rules(members, threshold), _of(Holder.NODE, members)
    size, left_over = divmod(len(nodes), groups)
    if size < 2 or left_over:
        raise SetupError(
            f"the files name {len(nodes)} nodes, for {groups} groups of 2 or more that are alike"
            if groups > 1
            else f"a cluster needs 2 nodes or more, and the files name {len(nodes)}",
            hint="give each node's join.json, from `reknit node init`",
        )
    specs = profiles.audited(profiles.with_default(size, schemes)[1], size)
    manifest = Manifest(secrets.token_hex(8), 1, "", drills, {}, {}).with_profiles(specs)
    for start in range(0, len(nodes), size):
        manifest = _with_group(manifest, nodes[start : start + size])
    manifest = replace(manifest, payload_format=SIGNED_FORMAT, history=(), governance=rules)
    return Chain(()).proposing(manifest, members)


def first_rules(members: Sequence[Certificate], threshold: int) -> Governance:
    """The cluster's seal key is the one that the first coordinator made."""
    for holder, command in {
        Holder.OPERATOR: "operator.pub, from `reknit operator new`",
        Holder.COORDINATOR: "join.json, from `reknit coordinator init`",
    }.items():
        if not _of(holder, members):
            raise SetupError(
                f"no {holder} is among the files", hint=f"give each {holder}'s {command}"
            )
    nodes, coordinators, gateways = (
        _pins(_of(holder, members)) for holder in (Holder.NODE, Holder.COORDINATOR, Holder.GATEWAY)
    )
    operators = _operators(_of(Holder.OPERATOR, members))
    seal_key_hash = _of(Holder.COORDINATOR, members)[0].seal_key_hash
    return Governance(operators, threshold, nodes, coordinators, gateways, seal_key_hash)


def replace_node(chain: Chain, node: Certificate) -> Chain:
    manifest = chain.manifest
    if not (member := manifest.members.get(node.name)):
        raise SetupError(
            f"there is no node {node.name}: try {', '.join(manifest.members)}",
            hint="a replacement takes the old node's name; `reknit propose group` adds nodes",
        )
    if chain.rules.nodes[node.name] == node.fingerprint:
        raise SetupError(
            f"{node.name} has that key already",
            hint=f"run `reknit node init {node.name}` in a new folder",
        )
    slots = list(manifest.groups[member.group])
    slots[member.slot - 1] = _identity(manifest, node)
    groups = {**manifest.groups, member.group: tuple(slots)}
    manifest = replace(manifest, groups=groups, replacements=manifest.replacements + 1)
    return _next(chain, manifest, [node], nodes={**chain.rules.nodes, **_pins([node])})


def change_services(
    chain: Chain, holder: Holder, new: Sequence[Certificate], removed: Sequence[str]
) -> Chain:
    """Add, replace or remove coordinators, or gateways."""
    field = f"{holder}s"
    kept = _without(getattr(chain.rules, field), removed, holder)
    return _next(chain, chain.manifest, new, **{field: kept | _pins(new)})


def change_operators(
    chain: Chain, new: Sequence[Certificate], removed: Sequence[str], threshold: int | None
) -> Chain:
    operators = _without(chain.rules.operators, removed, Holder.OPERATOR) | _operators(new)
    threshold = chain.rules.threshold if threshold is None else threshold
    return _next(chain, chain.manifest, new, operators=operators, threshold=threshold)


def change_guard(chain: Chain, prefix: str, *, remove: bool) -> Chain:
    prefix, guards = normalise_fragment(prefix, "prefix"), set(chain.rules.guards)
    if remove and prefix not in guards:
        known = ", ".join(map(repr, sorted(guards))) or "none"
        raise SetupError(f"there is no guard {prefix!r}: the cluster has {known}")
    return _next(chain, chain.manifest, guards=guards - {prefix} if remove else guards | {prefix})


def add_profiles(chain: Chain, schemes: Mapping[str, Scheme], *, allow_weak: bool) -> Chain:
    specs = profiles.specs_to_add(chain.manifest, schemes, allow_weak=allow_weak)
    return _next(chain, chain.manifest.with_profiles(specs))


def add_group(chain: Chain, nodes: Sequence[Certificate], schemes: dict[str, Scheme]) -> Chain:
    if len(nodes) < 2:
        raise SetupError("a group needs 2 nodes or more", hint="give each new node's join.json")
    _, specs = profiles.for_new_group(chain.manifest, len(nodes), schemes)
    manifest = _with_group(chain.manifest, nodes).with_profiles(specs)
    return _next(chain, manifest, nodes, nodes={**chain.rules.nodes, **_pins(nodes)})


def drain_group(chain: Chain, group: str) -> Chain:
    chain.manifest.schemes_of(group)
    return _next(chain, replace(chain.manifest, draining=chain.manifest.draining | {group}))


def retire_group(chain: Chain, group: str) -> Chain:
    chain.manifest.schemes_of(group)
    manifest = chain.manifest.without_group(group)
    return _next(
        chain, manifest, nodes={name: chain.rules.nodes[name] for name in manifest.members}
    )


def end_conversion(chain: Chain) -> Chain:
    if not chain.rules.conversion:
        raise SetupError("the cluster takes no keys of an old admin: there is nothing to end")
    rules = replace(chain.rules, conversion=None)
    return chain.proposing(replace(chain.manifest, governance=rules))


def merge(chain: Chain, rivals: Sequence[Chain]) -> Chain:
    """Propose that every service take this line, with the rivals' groups, profiles and guards."""
    manifest, guards = chain.manifest, set(chain.rules.guards)
    rivals = sorted(rivals, key=lambda rival: -rival.manifest.number)
    if rivals and (number := rivals[0].manifest.number) > manifest.number:
        raise SetupError(
            f"the rival line, with manifest {number}, is the longer",
            hint="give that line's manifest.json as --manifest, or replace its nodes",
        )
    arriving: list[Certificate] = []
    for rival in rivals:
        # A later manifest of the rival's own line may have retired some of its groups.
        later = (each.manifest for each in rivals if each.digest != rival.digest)
        if not any(each.extends(rival.manifest) for each in later):
            manifest, nodes = _with_groups_of(rival, manifest)
            arriving += nodes
        theirs, sizes = rival.manifest, set(map(len, manifest.groups.values()))
        for name, spec in ((name, s) for name, specs in theirs.specs.items() for s in specs):
            if size_of(spec) in sizes and spec not in (own := manifest.specs.get(name, ())):
                # Versions may be stored under the rival's scheme, so it stays, if need be renamed.
                is_taken = size_of(spec) in map(size_of, own)
                free = f"{name[:50]}.{rival.digest[:6]}" if is_taken else name
                manifest = manifest.with_profiles({free: spec})
        guards |= set(rival.rules.guards)
    # Either line may have replaced a node, so a refresh follows.
    replacements = 1 + max(each.manifest.replacements for each in (chain, *rivals))
    pins = {**chain.rules.nodes, **_pins(arriving)}
    rules = replace(chain.rules, guards=tuple(guards), nodes=pins)
    manifest = replace(manifest, replacements=replacements, governance=rules)
    era = era_after([each.manifest for each in (chain, *rivals)], manifest)
    return chain.proposing(replace(manifest, era=era), arriving, rivals)


def _with_groups_of(rival: Chain, manifest: Manifest) -> tuple[Manifest, list[Certificate]]:
    """Add the groups that only the rival has, and return their nodes' certificates too.

    A group keeps its name, which its shares' labels hold. One with a node whose name is taken
    cannot be added, and `explain` says that it is lost.
    """
    theirs, rules = rival.manifest, governance_of(manifest)
    arriving: list[Certificate] = []
    retired = (node.name for nodes in manifest.retired.values() for node in nodes)
    taken = {*rules.operators, *rules.services, *manifest.members, *retired}
    for group, nodes in theirs.groups.items():
        names = [node.name for node in nodes]
        if group not in (*manifest.groups, *manifest.retired) and taken.isdisjoint(names):
            draining = manifest.draining | (theirs.draining & {group})
            manifest = replace(
                manifest, groups={**manifest.groups, group: nodes}, draining=draining
            )
            pems = (rival.rules.certificates[rival.rules.nodes[name]] for name in names)
            arriving += map(certificates.parse_self_signed, pems)
    return manifest, arriving


def ask_for_grant(
    chain: Chain,
    holder: OperatorFolder,
    subject: str,
    rights: Mapping[str, Iterable[str]],
    ttl_s: int,
    starts_at: int | None = None,
    move: MoveTerms | None = None,
) -> GrantProposal:
    """Make the holder's key in its folder, and propose a grant for that key."""
    grant = new_grant(chain, subject, rights, ttl_s, starts_at, move)
    grant_tokens.require_fits(grant, len(chain.rules.operators))
    return GrantProposal(replace(grant, key=holder.new_holder_key()), chain)


def new_grant(
    chain: Chain,
    subject: str,
    rights: Mapping[str, Iterable[str]],
    ttl_s: int,
    starts_at: int | None = None,
    move: MoveTerms | None = None,
) -> Grant:
    """Return a grant whose key is still to be filled in."""
    named = {
        right: tuple(sorted({normalise_fragment(prefix, "prefix") for prefix in prefixes}))
        for right, prefixes in rights.items()
    }
    start = int(time.time()) if starts_at is None else starts_at
    cluster = chain.manifest.cluster, chain.rules.origin
    named = {right: prefixes for right, prefixes in named.items() if prefixes}
    return Grant(Kind.GRANT, *cluster, subject, "0" * 64, named, start, start + ttl_s, move)


def _next(
    chain: Chain, manifest: Manifest, new: Iterable[Certificate] = (), /, **changed: Any
) -> Chain:
    """Propose `manifest`, with these fields of its governance changed."""
    rules = replace(chain.rules, supersedes={}, **changed)
    before = replace(chain.manifest, governance=replace(chain.rules, supersedes={}))
    if replace(manifest, governance=rules).to_json() == before.to_json():
        raise SetupError(
            "the manifest says that already, so there is nothing to propose",
            hint="for a new key, run `init` or `operator new` in a new folder",
        )
    if not rules.is_converting(time.time()):
        rules = replace(rules, conversion=None)
    proposal = chain.proposing(replace(manifest, governance=rules), new)  # This checks the groups.
    if (era := era_after([chain.manifest], manifest)) == manifest.era:
        return proposal
    return chain.proposing(replace(manifest, governance=rules, era=era), new)


def _with_group(manifest: Manifest, nodes: Iterable[Certificate]) -> Manifest:
    """A merge can leave a gap in the groups' numbers, so the count of groups may be a used one."""
    used = {*manifest.groups, *manifest.retired}
    name = next(free for n in count(len(used) + 1) if (free := f"group-{n}") not in used)
    slots = tuple(_identity(manifest, node) for node in nodes)
    return replace(manifest, groups={**manifest.groups, name: slots})


def _identity(manifest: Manifest, node: Certificate) -> Identity:
    return Identity(manifest.cluster, Role.NODE, node.name, serial_of(node.fingerprint))


def _of(holder: Holder, members: Iterable[Certificate]) -> list[Certificate]:
    return [each for each in members if each.holder is holder]


def _pins(services: Iterable[Certificate]) -> dict[str, str]:
    return {each.name: each.fingerprint for each in services}


def _operators(people: Iterable[Certificate]) -> dict[str, Operator]:
    return {each.name: Operator(each.key_hex, each.fingerprint) for each in people}


def _without(listed: Mapping[str, Any], names: Iterable[str], holder: Holder) -> dict[str, Any]:
    for name in names:
        if name not in listed:
            known = ", ".join(listed) or "none"
            raise SetupError(f"there is no {holder} {name[:64]!r}: the manifest lists {known}")
    return {name: value for name, value in listed.items() if name not in names}
