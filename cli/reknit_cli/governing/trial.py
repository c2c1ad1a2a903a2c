"""Founds a governed cluster on one machine, to try out. That machine holds every key."""

import os
from collections.abc import Iterable, Mapping, Sequence

from reknit_cli.governing import changes, keys
from reknit_cli.governing.operator_folder import OperatorFolder, read_chain
from reknit_cli.local import profiles
from reknit_cli.local.cluster_folder import COORDINATOR, GATEWAY, ClusterFolder, Topology, numbered
from reknit_cluster import limits
from reknit_cluster.auth.credentials import MANIFEST
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import SetupError
from reknit_cluster.governance.certificates import Certificate, Holder
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.proposals import GrantProposal, Proposal
from reknit_cluster.model.manifest import Manifest

_FOUNDING = "founding.json"


def found(
    folder: ClusterFolder,
    operators: int,
    threshold: int,
    nodes: int | None = None,
    profile_options: Sequence[str] = (),
    topology: Topology | None = None,
) -> None:
    """Found the cluster, or check the one that is there. Safe to repeat after an interruption."""
    founding, manifest = folder.operators / _FOUNDING, folder.manifest()
    if manifest and (folder.client_env.exists() or not founding.exists()):
        rules = manifest.governance
        if not rules or (len(rules.operators), rules.threshold) != (operators, threshold):
            has = (
                f"{len(rules.operators)} operators and a threshold of {rules.threshold}"
                if rules
                else "one admin"
            )
            raise SetupError(
                f"the cluster in {folder.root} has {has}: drop the options, or use another --dir"
            )
        return
    if not 1 <= threshold <= operators:
        raise SetupError(f"--threshold must be from 1 to the {operators} operators")
    if not founding.exists():
        if used := next(folder.root.glob("*/data/*"), None):
            raise SetupError(f"{used.parent} holds a cluster's data, but its keys are not here")
        topology = topology or Topology()
        size, schemes = profiles.with_default(nodes, profiles.parse_profiles(profile_options))
        profiles.audited(schemes, size)
        members = _new_keys(folder, operators, size * (topology.groups or 1), topology)
        proposal = changes.found(members, threshold, schemes, groups=topology.groups or 1)
        keys.write_public(founding, signed_by(people_of(folder), proposal).to_bytes())
    chain, people = read_chain(founding).approved(), people_of(folder)
    for path in (*map(folder.credentials, chain.rules.services), *(each.path for each in people)):
        write_file(path / MANIFEST, chain.to_bytes())
    rights = dict.fromkeys(("read", "write", "admin", "grant"), ("",))
    token = token_for(chain, people[:threshold], "admin", rights, limits.TOKEN_TTL_MAX_S)
    write_file(folder.client_env, f"REKNIT_TOKEN={token}\n".encode())


def introduce(folder: ClusterFolder, manifest: Manifest, coordinators: Sequence[str]) -> str:
    """Tell the operators' folders where the coordinators are, and say who governs the cluster."""
    for person in people_of(folder):
        write_file(person.coordinator_file, f"{','.join(coordinators)}\n".encode())
    if not (rules := manifest.governance):
        return f"It has one admin: {folder.admin} can read every secret. For none, use --operators."
    line = f"It is governed: {rules.threshold} of {', '.join(rules.operators)} must agree."
    if people_of(folder):
        line += f" Their keys are all in {folder.operators}, so it is only for trying out."
    return line


def people_of(folder: ClusterFolder) -> list[OperatorFolder]:
    files = sorted(folder.operators.glob(f"*/{keys.OPERATOR_KEY}"))
    return [OperatorFolder(path.parent) for path in files]


def signed_by(people: Sequence[OperatorFolder], proposal: Proposal) -> Proposal:
    for person in people:
        proposal = person.sign(proposal)
    return proposal


def token_for(
    chain: Chain,
    people: Sequence[OperatorFolder],
    subject: str,
    rights: Mapping[str, Iterable[str]],
    ttl_s: int,
) -> str:
    """Return the token of a grant that the first of these operators asks for, and all sign."""
    grant = signed_by(people, changes.ask_for_grant(chain, people[0], subject, rights, ttl_s))
    assert isinstance(grant, GrantProposal)
    return people[0].token_of(grant)


def _new_keys(
    folder: ClusterFolder, operators: int, nodes: int, topology: Topology
) -> list[Certificate]:
    passphrase, made = os.environ.get(keys.PASSPHRASE, ""), []
    for name in (f"operator-{number}" for number in range(1, operators + 1)):
        if not (person := OperatorFolder(folder.operators / name)).is_operator:
            keys.new_operator(name, person.path, passphrase)
        made.append(person.certificate)
    names = {
        Holder.COORDINATOR: numbered(COORDINATOR, topology.coordinators),
        Holder.NODE: [f"node-{number}" for number in range(1, nodes + 1)],
        Holder.GATEWAY: numbered(GATEWAY, topology.gateways),
    }
    for holder, services in names.items():
        made += [keys.new_service(holder, name, folder.credentials(name)) for name in services]
    return made
