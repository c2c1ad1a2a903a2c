"""`reknit apply`: carries out an approved grant, manifest or conversion, and says what follows."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import typer

from reknit._gateway.rest.cluster_json import job_detail_json
from reknit_cli.display import job_display
from reknit_cli.failures import warn
from reknit_cli.governing import conversion, deciding, keys, proposal_files
from reknit_cli.governing.connection import coordinator_for, with_cluster
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cli.local.cluster_folder import ClusterFolder
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import ReknitError
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.proposals import GrantProposal
from reknit_cluster.model.clocks import time_text
from reknit_cluster.model.governance import fingerprint_text


def apply_grant(
    proposal: GrantProposal, me: OperatorFolder, coordinator: str | None, *, wait: bool
) -> None:
    token = me.token_of(proposal)
    me.keep(proposal.chain)
    if not (terms := proposal.grant.move):
        typer.echo(token)
        return
    job = with_cluster(me, coordinator, lambda cluster: cluster.move(token, terms, wait=wait))
    job_display.show_job(job_detail_json(job))
    if job.state == "failed":
        raise ReknitError(
            f"the move failed: {job.error}", hint="apply it again once that is mended"
        )


def apply_manifest(
    proposal: Chain,
    me: OperatorFolder,
    file: Path | None,
    coordinator: str | None,
    *,
    is_new_file: bool,
) -> None:
    chain, number = proposal.approved(), proposal.manifest.number
    if file and is_new_file:
        proposal_files.require_new_file(file)
    me.require_known(chain)
    deciding.remember(proposal, me)
    if not (proposal.previous or coordinator_for(me, coordinator)):
        typer.echo(f"Manifest {number} is approved.")
    else:
        missed = with_cluster(me, coordinator, partial(deciding.apply_manifest, chain))
        me.keep(chain)
        _report(f"Manifest {number} is applied.", missed)
    if file and is_new_file:
        keys.write_public(file, chain.to_bytes())
    old = proposal.previous.governance if proposal.previous else None
    if new := [
        n for n, pin in chain.rules.services.items() if not old or old.services.get(n) != pin
    ]:
        typer.echo(
            f"On the hosts of {', '.join(new)}, run:\n"
            f"  reknit join {file or me.path / 'manifest.json'} "
            f"--credentials FOLDER --fingerprint {fingerprint_text(chain.digest)}"
        )


def _report(done: str, missed: Mapping[str, str]) -> None:
    typer.echo(done)
    for name, reason in missed.items():
        warn(f"{name} does not have it yet ({reason}): it will fetch it, or can `reknit join` it")


def apply_conversion(
    proposal: Chain,
    cluster: ClusterFolder,
    file: Path,
    me: OperatorFolder | None,
    *,
    force: bool,
) -> None:
    def publish(chain: Chain) -> None:
        keys.write_public(file, chain.to_bytes())
        if me:
            me.keep(chain, is_checked=True)  # The admin's folder proposed this very manifest.
            write_file(me.coordinator_file, f"{cluster.coordinator}\n".encode())

    missed = conversion.apply(cluster, proposal, publish, force=force)
    ends_at = proposal.rules.conversion.ends_at if proposal.rules.conversion else 0
    _report(
        f"The cluster is governed. Every old token ends at {time_text(ends_at)}: replace each "
        f"before then, with `reknit propose grant --manifest {file}`.",
        missed,
    )
