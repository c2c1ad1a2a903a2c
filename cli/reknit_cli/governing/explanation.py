"""Says in plain words what a proposal would change, and what it would expose.

Everything here is worked out from the bytes that get signed, and from manifests that were signed
before. The one exception is the list of grants that a change of operators bears on. Each grant's
signatures are checked, but whoever wrote or carried the proposal may have left some grants out.
"""

from collections.abc import Iterator, Mapping

from reknit_cli.local import profiles
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import succession
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant, MoveTerms
from reknit_cluster.governance.proposals import (
    GrantProposal,
    Proposal,
    outlives_its_holder,
    would_end,
    would_start,
)
from reknit_cluster.governance.succession import governance_of
from reknit_cluster.model.clocks import span_text, time_text
from reknit_cluster.model.governance import Governance, fingerprint_text
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.signin.node_keys import era_after
from reknit_coding.schemes import parse_spec

_VERBS = {
    "read": "READ",
    "write": "write, delete and destroy",
    "admin": "revoke the tokens for",
    "grant": "give others, beyond its own end, the rights that it has on",
}
_NOBODY = Governance({}, 0, {}, {}, {}, "")
_NO_CLUSTER = Manifest("", 0, "", False, {}, {}, governance=_NOBODY)


def title_of(proposal: Proposal) -> str:
    if isinstance(proposal, GrantProposal):
        what = "a move" if proposal.grant.move else "a grant"
        return f"{what} for {proposal.grant.subject}, in the cluster {proposal.grant.cluster}"
    manifest = proposal.manifest
    if proposal.previous:
        return f"manifest {manifest.number} of the cluster {manifest.cluster}"
    act = "conversion" if proposal.authority else "founding"
    return f"the {act} of the cluster {manifest.cluster}"


def explain(proposal: Proposal, now: float) -> list[str]:
    """Return a sentence for each effect. Raises SetupError if one of them cannot be shown."""
    lines = _effects(proposal, now)
    if not all(map(str.isprintable, lines)):  # An escape sequence could hide the other lines.
        raise SetupError("the proposal has characters that cannot be shown")
    return lines


def _effects(proposal: Proposal, now: float) -> list[str]:
    if isinstance(proposal, GrantProposal):
        return list(_grant(proposal.grant, proposal.chain.manifest, now))
    before, after = proposal.previous or _NO_CLUSTER, proposal.manifest
    succession.require_schemes(after)
    lines_before = [before, *(rival.manifest for rival in proposal.rivals)]
    if proposal.previous and after.era != era_after(lines_before, after):
        raise SetupError("the proposal has the wrong era, so the nodes would disagree on policies")
    lines = [*_differences(before, after, now), *_grants(proposal, before, now)]
    if {r.digest: r.rules.quorum for r in proposal.rivals} != proposal.rules.supersedes:
        raise SetupError("the proposal supersedes other manifests than those that it shows")
    for rival in proposal.rivals:
        rival.approved()
        if rival.rules.origin != proposal.rules.origin:
            raise SetupError("the proposal supersedes a manifest of another cluster")
        name = f"manifest {rival.manifest.number} ({fingerprint_text(rival.digest)})"
        lines.append(f"A fork ends: services that hold the rival {name} drop it. For them:")
        effects = (
            *_differences(rival.manifest, after, now),
            *_grants(proposal, rival.manifest, now),
            *_losses(rival.manifest, after),
        )
        lines += [f"  {line}" for line in effects]
    return lines or ["Nothing changes but the manifest's number."]


def _losses(rival: Manifest, merged: Manifest) -> Iterator[str]:
    """Only a merge can drop a group or a scheme without retiring it."""
    for group, nodes in rival.groups.items():
        kept = merged.groups.get(group) or merged.retired.get(group, ())
        need = max(scheme.need for scheme in rival.schemes_of(group).values())
        if len(nodes) != len(kept) or sum(a == b for a, b in zip(nodes, kept, strict=True)) < need:
            yield f"Their {group} is dropped or has other nodes: versions there may be LOST."
    specs = {spec for each in merged.specs.values() for spec in each}
    for spec in sorted({spec for each in rival.specs.values() for spec in each} - specs):
        yield f"Their scheme {spec} is dropped: every version under it is LOST."


def _differences(before: Manifest, after: Manifest, now: float) -> Iterator[str]:
    """Describe every field that may differ. `succession` keeps the others from changing."""
    old, new = governance_of(before), governance_of(after)
    yield from _operators(old, new)
    yield from _nodes(before, after)
    yield from _keys("coordinator", old.coordinators, new.coordinators, _COORDINATOR)
    yield from _keys("gateway", old.gateways, new.gateways, _GATEWAY)
    yield from _profiles(before, after)
    if before is not _NO_CLUSTER and before.era != after.era:
        yield (
            "Every policy, role and login ENDS, and must be written again: the nodes that signed "
            "them are too few for the new schemes, or were on the other side of a fork."
        )
    for guard in sorted(set(new.guards) - set(old.guards)):
        yield (
            f"A guard goes on {_names(guard)}: reading or destroying there will take a grant of at "
            "most an hour, and no version there is pruned."
        )
    for guard in sorted(set(old.guards) - set(new.guards)):
        yield (
            f"The guard on {_names(guard)} is REMOVED: every token with a right there can then "
            "read or destroy those secrets, and old versions may be pruned."
        )
    if before is _NO_CLUSTER or before.drills != after.drills:
        can = "may" if after.drills else "may not"
        yield f"Drills, in which an admin ends and wipes nodes, {can} be run."
    if before is not _NO_CLUSTER and after.replacements > before.replacements:
        yield "Every share is refreshed, once all nodes are up."
    if (conversion := new.conversion) and conversion != old.conversion:
        yield (
            "The admin's folder can sign no further manifest. Its certificates, tokens, roles and "
            "move orders still work, and can be used to read every secret, until "
            f"{time_text(conversion.ends_at)} ({_from_now(conversion.ends_at, now)}). Then they "
            "end, and every share is refreshed."
        )
    if old.conversion and not new.conversion:
        when = "end at once" if old.is_converting(now) else "have ended, and are dropped for good"
        yield f"The old admin's certificates, tokens and move orders {when}."


_COORDINATOR = "It can refuse service and have shares erased, and cannot read."
_GATEWAY = "While it runs, it sees the secrets and tokens that pass through it."
_OPERATOR = "That key counts towards every decision, and can revoke any token alone."


def _operators(old: Governance, new: Governance) -> Iterator[str]:
    before, after = ({n: o.fingerprint for n, o in rules.operators.items()} for rules in (old, new))
    yield from _keys("operator", before, after, _OPERATOR)
    for name in before.keys() & after.keys():
        if before[name] == after[name] and old.operators[name] != new.operators[name]:
            raise SetupError(f"the proposal changes the key of {name}, and not the certificate")
    if old.keys - new.keys:
        yield (
            "The direct clients that an outgoing key certified can then not connect, and a grant "
            "ends unless enough of the other operators signed it."
        )
    if (old.threshold, old.keys) != (new.threshold, new.keys):
        was = f" (it was {old.threshold})" if old.threshold not in (0, new.threshold) else ""
        yield (
            f"The threshold is {new.threshold}{was}: any {new.threshold} of "
            f"{', '.join(sorted(after))} can then grant anyone every secret."
        )
        if new.threshold == 1:
            yield "Warning: with a threshold of 1, each operator's key is a master key."
        if new.threshold == len(after):
            yield (
                "Warning: there is no operator to spare. If one key is lost, nothing can be "
                "changed or granted again, and only `reknit recover` gets the secrets out."
            )


def _keys(kind: str, old: Mapping[str, str], new: Mapping[str, str], exposes: str) -> Iterator[str]:
    for name, fingerprint in sorted(new.items()):
        if fingerprint != old.get(name):
            event = "gets a new key" if name in old else "joins with this key"
            yield f"The {kind} {name} {event}: {_to_check(fingerprint)}. {exposes}"
    for name in sorted(old.keys() - new.keys()):
        yield f"The {kind} {name} is removed, and its key then does nothing."


def _nodes(before: Manifest, after: Manifest) -> Iterator[str]:
    old, new = governance_of(before).nodes, governance_of(after).nodes
    for group, nodes in after.groups.items():
        if group not in before.groups:
            need = min(scheme.need for scheme in after.schemes_of(group).values())
            yield (
                f"{group} has {len(nodes)} nodes. Whoever controls {need} of them can read the "
                "secrets that are stored there."
            )
        for member in after.nodes_of(group):
            key = _to_check(new[member.name])
            if member.name not in old:
                yield f"{member.name} takes slot {member.slot} of {group}, with the key {key}."
            elif new[member.name] != old[member.name]:
                yield (
                    f"{member.name}'s slot goes to a new key, {key}. Whoever holds that key gets "
                    f"one share of every secret in {group}."
                )
        if (group in after.draining) != (group in before.draining):
            yield f"{group} takes {'no ' * (group in after.draining)}new versions from then on."
    for group in sorted(after.retired.keys() - before.retired.keys()):
        yield f"{group} is retired, and its nodes stop. Any version that is still there is LOST."


def _profiles(before: Manifest, after: Manifest) -> Iterator[str]:
    for name, specs in after.specs.items():
        for spec in (spec for spec in specs if spec not in before.specs.get(name, ())):
            scheme = parse_spec(spec)
            if scheme.n in (sizes := set(map(len, after.groups.values()))) or not after.retired:
                profiles.audited({name: scheme}, *sizes)
            else:
                yield f"The profile {name} is {spec}, which fits no group and was not audited."
                continue
            yield (
                f"The profile {name} is {spec}: {scheme.need} of its {scheme.n} nodes can read a "
                f"secret, and {_learn_nothing(scheme.hide)}. A short audit found no leak."
            )
    known = profiles.weaknesses(profiles.in_use(before))
    for weakness in profiles.weaknesses(profiles.in_use(after)):
        if weakness not in known:
            yield f"Warning: {weakness}."


def _grants(proposal: Chain, before: Manifest, now: float) -> Iterator[str]:
    """Say what happens to grants at the services that hold `before`."""
    if before is not _NO_CLUSTER:
        yield from _ending_grants(proposal, before, now)
        yield from _starting_grants(proposal, before, now)


def _ending_grants(proposal: Chain, before: Manifest, now: float) -> Iterator[str]:
    old, new = governance_of(before), proposal.rules
    if old.keys <= new.keys and old.threshold >= new.threshold:
        return
    for grant in proposal.grants:
        if would_end(grant, before, new, now):
            yield f"The grant {grant.id} of {grant.subject} ends. It has {_rights(grant)}."
        elif outlives_its_holder(grant, before, new, now):
            yield (
                f"The grant {grant.id} of {grant.subject} STAYS, since others signed it: to end "
                f"it, run `reknit token revoke {grant.id}`."
            )
    yield (
        "Grants that are not listed here may end too, or stay with an outgoing operator: no list "
        "of grants is sure to be complete."
    )


def _starting_grants(proposal: Chain, before: Manifest, now: float) -> Iterator[str]:
    old, new = governance_of(before), proposal.rules
    for grant in proposal.grants:
        if would_start(grant, before, new, now):
            move = f", and may MOVE {_names(grant.move.prefix)}" if grant.move else ""
            yield (
                f"The grant {grant.id} of {grant.subject} COMES INTO FORCE, unless it was revoked. "
                f"It has {_rights(grant)}{move}. To stop that, first run "
                f"`reknit token revoke {grant.id} --as FOLDER`."
            )
    earlier = (*proposal.entries[:-1], *(e for rival in proposal.rivals for e in rival.entries))
    returning = {key for entry in earlier for key in governance_of(entry.manifest).keys} - old.keys
    if new.threshold < old.threshold or returning & new.keys:
        yield (
            "Warning: a grant that had ended, or was only partly signed, comes into force if its "
            "signatures are enough under the new rules and it has not expired or been revoked. "
            "There may be such grants that are not listed here."
        )


def _rights(grant: Grant) -> str:
    return ", ".join(f"{r} on {_names(p)}" for r, each in grant.rights.items() for p in each)


def _grant(grant: Grant, manifest: Manifest, now: float) -> Iterator[str]:
    life = span_text(grant.expires_at - grant.starts_at)
    yield (
        f"The grant is for the key {_to_check(grant.key)}. That owner gets a token as "
        f"{grant.subject}, for {life}: from {time_text(grant.starts_at)} until "
        f"{time_text(grant.expires_at)} ({_from_now(grant.expires_at, now)})."
    )
    if grant.move:
        yield from _move(grant.move)
    for right, prefixes in grant.rights.items():
        for prefix in prefixes:
            yield f"It may {_VERBS[right]} {_names(prefix)}."
            if right == "admin" and not prefix:
                yield "It may run drills, scrubs and refreshes, and see every secret's name."
            if right in ("read", "write"):
                yield from _guards(grant, right, prefix, manifest)
    if not grant.rights.keys() & {"read", "grant"}:
        yield "It can read no user's secret."
    if grant.is_brief and grant.rights.keys() & {"read", "write"}:
        yield (
            "It lasts at most an hour, so it OPENS ANY GUARD that one of its prefixes lies inside. "
            f"This command knows the guards of manifest {manifest.number}, and of no later one."
        )


def _guards(grant: Grant, right: str, prefix: str, manifest: Manifest) -> Iterator[str]:
    act = "read" if right == "read" else "destroy"
    for guard in sorted(manifest.guards):
        if prefix.startswith(guard) and grant.is_brief:
            yield f"That OPENS THE GUARD on {_quoted(guard)}: it can {act} guarded secrets."
        elif prefix.startswith(guard) or guard.startswith(prefix):
            yield (
                f"That does not let it {act} under the guard {_quoted(guard)}, which takes a "
                "grant of at most an hour, for a prefix inside the guard."
            )


def _move(terms: MoveTerms) -> Iterator[str]:
    source, destination = map(_quoted, (terms.source, terms.destination))
    yield f"It may MOVE {_names(terms.prefix)} from {source} to {destination}, guarded or not."
    for old, new in terms.schemes.items():
        try:
            before, after = parse_spec(old), parse_spec(new)
        except ValueError:
            raise SetupError("the move names a scheme that does not exist") from None
        yield (
            f"Versions under {before.spec} go to {after.spec}: {after.need} nodes of "
            f"{destination} can then read them, and {_learn_nothing(after.hide)}."
        )


def _learn_nothing(hide: int) -> str:
    return "one learns nothing" if hide == 1 else f"{hide} learn nothing"


def _to_check(fingerprint: str) -> str:
    return f"{fingerprint_text(fingerprint)}; check that with its owner"


def _names(prefix: str) -> str:
    return f"the names that start with {_quoted(prefix)}" if prefix else "EVERY name"


def _quoted(text: str) -> str:
    """Letters beyond ASCII are also spelt out, since one may look like another, or like nothing."""
    return repr(text) if text.isascii() else f"{text!r} (that is, {text!a})"


def _from_now(time: float, now: float) -> str:
    return f"{span_text(time - now)} from now" if time > now else "which has passed"
