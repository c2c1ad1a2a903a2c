"""The checks that come before an operator signs a proposal, and the applying of an approved one."""

from collections.abc import Iterable
from dataclasses import replace

from reknit_cli.governing.connection import Connection
from reknit_cli.governing.explanation import explain
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cluster.errors import Conflict, SetupError, Unavailable
from reknit_cluster.governance import proposals
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.proposals import GrantProposal, Proposal
from reknit_cluster.model.clocks import time_text
from reknit_cluster.model.governance import fingerprint_text


def against_latest(proposal: Proposal, folder: OperatorFolder, now: float) -> Proposal:
    """Return the proposal as it stands under the latest manifest known. Raises if it is stale."""
    if isinstance(proposal, GrantProposal):
        if now >= proposal.grant.expires_at:
            raise SetupError(
                f"the grant expired at {time_text(proposal.grant.expires_at)}",
                hint="propose it again, with --from if the approvals will take a while",
            )
        return replace(proposal, chain=folder.latest(proposal.chain)).with_signatures({})
    if not (held := folder.held()) or held.manifest.extends(proposal.manifest):
        return proposal
    if not proposal.previous:
        folder.latest(proposal)  # This raises: the folder belongs to another cluster.
    is_on_a_rival = any(rival.manifest.extends(held.manifest) for rival in proposal.rivals)
    if (
        not is_on_a_rival
        and (latest := folder.latest(proposal.before_last())).digest
        != proposal.before_last().digest
    ):
        raise _moved_on(latest)
    return proposal


def to_be_shown(
    proposal: Proposal, folder: OperatorFolder, now: float, carried: Iterable[Grant] = ()
) -> list[str]:
    """Return all that an operator must read before signing. Raises if they should not sign.

    The proposal's list of grants is unsigned, so the folder's grants and `carried` are added to it.
    """
    if isinstance(proposal, Chain) and proposals.changes_who_decides(proposal):
        proposal = proposals.with_grants(proposal, (*folder.grants(), *carried), now)
    me, lines = folder.certificate, explain(proposal, now)
    if not any(me.key_hex in quorum.operators.values() for quorum in proposal.deciders):
        is_named = any(me.name in quorum.operators for quorum in proposal.deciders)
        raise SetupError(
            f"the proposal lists another key for {me.name} than the one in {folder.path}"
            if is_named
            else f"{me.name} is not among the operators who decide on this proposal",
            hint=f"tell the others that your fingerprint is {fingerprint_text(me.fingerprint)}",
        )
    signed, base = folder.signed_manifests(), base_of(proposal)
    if base and not folder.knows_cluster_of(base):
        lines.append(
            f"Warning: you did not sign this cluster's founding, and have not joined it. Its "
            f"manifest {base.manifest.number} is {fingerprint_text(base.digest)}; check that with "
            "another operator."
        )
    if not base:
        lines += [
            f"Warning: you signed another first manifest, {digest[:24]}. This is NOT that "
            "cluster: check every key again."
            for digest, before in signed.items()
            if not before and digest != proposal.digest
        ]
    if base:
        for digest in (d for d, before in signed.items() if before == (base.digest,)):
            if isinstance(proposal, GrantProposal):
                lines.append(
                    f"Warning: you signed a manifest {base.manifest.number + 1}, {digest[:24]}. If "
                    "that is in force, this grant may do more than is said here."
                )
            elif digest != proposal.digest:
                lines.append(
                    f"Warning: you signed another manifest {proposal.manifest.number}, "
                    f"{digest[:24]}. If both are approved and applied, the cluster forks."
                )
    return lines


def base_of(proposal: Proposal) -> Chain | None:
    """Return the approved manifests that came with a proposal, unless it is a cluster's first."""
    if isinstance(proposal, GrantProposal):
        return proposal.chain
    return proposal.before_last() if proposal.previous else None


def remember(proposal: Proposal, folder: OperatorFolder) -> None:
    """Keep the manifests that a proposal rests on, or the proposal if it founds the cluster.

    A later manifest is kept only once it is applied, since another may be applied in its place.
    Nothing is kept of a cluster that the folder does not know.
    """
    if not folder.knows_cluster_of(proposal if isinstance(proposal, Chain) else proposal.chain):
        return
    if isinstance(proposal, Chain) and proposal.rivals and folder.held():
        return
    if base := base_of(proposal):
        folder.keep(base)
    elif isinstance(proposal, Chain) and proposal.has_its_signatures and not proposal.awaits_admin:
        folder.keep(proposal.approved())


def require_approved(proposal: Proposal) -> None:
    if lacking := proposals.still_needed(proposal):
        raise SetupError(
            f"the proposal still needs {lacking}",
            hint="each of those operators runs `reknit approve` on it",
        )


async def apply_manifest(chain: Chain, connection: Connection) -> dict[str, str]:
    """Hand an approved manifest to the services. Returns why each that lacks it does."""
    rivals = {
        name: held
        for name, held in (await connection.held_chains()).items()
        if not (chain.manifest.extends(held.manifest) or held.manifest.extends(chain.manifest))
    }
    credentials = connection.cluster.credentials
    latest = credentials.chain_in(credentials.manifest_after(0).encode())
    if not (chain.manifest.extends(known := latest.manifest) or known.extends(chain.manifest)):
        raise _moved_on(latest)
    for group, nodes in known.groups.items():
        # A few nodes, with keys that were retired long ago, must not be able to block every change.
        holders = [node.name for node in nodes if node.name in rivals]
        if len(holders) > min(scheme.hide for scheme in known.schemes_of(group).values()):
            raise _moved_on(rivals[holders[0]], holders[0])
    chain = latest if known.extends(chain.manifest) else chain
    await connection.require_empty(chain.manifest.retired.keys() & known.groups.keys())
    return await hand_out(chain, connection)


async def hand_out(chain: Chain, connection: Connection) -> dict[str, str]:
    outcomes = await connection.hand_out(chain)
    if all(outcomes.values()):
        raise Unavailable(
            f"no service took the manifest: {next(reversed(outcomes.values()))}",
            hint="check --coordinator, or run `reknit join FILE` on a node's host: it passes it on",
        )
    missed, manifest = {n: why for n, why in outcomes.items() if why}, connection.cluster.manifest
    for group, nodes in manifest.groups.items():
        behind = [node.name for node in nodes if node.name in missed]
        if len(behind) >= min(scheme.need for scheme in manifest.schemes_of(group).values()):
            raise Unavailable(
                f"some services have the manifest, but {', '.join(behind)} do not, and are enough "
                f"to serve reads under the old one: {missed[behind[0]]}",
                hint="apply it again once they are up",
            )
    return missed


def _moved_on(latest: Chain, holder: str = "the cluster") -> Conflict:
    return Conflict(
        f"{holder} has manifest {latest.manifest.number}, from which this proposal does not follow",
        hint="propose it again; if `reknit status` names a fork, `reknit propose merge` first",
    )
