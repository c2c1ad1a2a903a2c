"""`reknit demo --guard`: a root key that one person writes, and that only two together can read."""

import secrets
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from reknit import Client, Forbidden, ReknitError, Unauthenticated
from reknit_cli.display import job_display
from reknit_cli.display.formatting import console
from reknit_cli.governing import changes, deciding, trial
from reknit_cli.governing.connection import with_cluster
from reknit_cli.governing.explanation import explain
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cli.local.demo import require, step
from reknit_cli.local.local_cluster import local_cluster
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.proposals import GrantProposal, Proposal

_GUARD, _NAME = "root-keys/", "root-keys/ca"


def run_guard_demo() -> None:
    step("1. Found a cluster with three operators, of whom two must agree")
    with (
        TemporaryDirectory(prefix="reknit-demo-") as root,
        local_cluster(
            Path(root),
            report=lambda line: console.print(f"  {line}", style="dim"),
            found=partial(trial.found, operators=3, threshold=2),
        ) as cluster,
        Client(cluster.address, cluster.token) as admin,
    ):
        first, second, _ = trial.people_of(cluster.folder)
        step(f"2. Two operators put a guard on {_GUARD}, and an admin stores a key there")
        guard = trial.signed_by(
            [first, second], _shown(changes.change_guard(first.latest(), _GUARD, remove=False))
        )
        assert isinstance(guard, Chain)
        missed = with_cluster(
            first, cluster.coordinators[0], partial(deciding.apply_manifest, guard.approved())
        )
        require(not missed, "a service did not take the guard")
        admin.put(_NAME, value := secrets.token_bytes(32))

        step("3. The admin, who may read every other name, cannot read it back")
        _show_refusal(cluster.address, cluster.token)

        step("4. It heals all the same: wipe node-2")
        job = job_display.follow_job(admin, admin.start_drill(["node-2"], "wipe"))
        require(job["state"] == "succeeded", "the drill failed")

        step("5. One operator asks to read it for an hour, and signs alone")
        asked = changes.ask_for_grant(
            first.keep(guard.approved()), first, "operator-1", {"read": [_NAME]}, 3600
        )
        once = first.sign(_shown(asked))
        _show_refusal(cluster.address, _token(first, once))

        step("6. A second operator agrees")
        with Client(cluster.address, _token(first, second.sign(once))) as reader:
            require(reader.get(_NAME) == value, f"{_NAME} came back changed")
        console.print(f"{_NAME} reads back exactly.")
    console.print("\nEach node checked both signatures for itself. For a cluster to try:")
    console.print("reknit up --operators 3 --threshold 2")


def _shown(proposal: Proposal) -> Proposal:
    for line in explain(proposal, time.time()):
        console.print(f"  {line}", style="dim")
    return proposal


def _token(holder: OperatorFolder, proposal: Proposal) -> str:
    assert isinstance(proposal, GrantProposal)
    return holder.token_of(proposal)


def _show_refusal(address: str, token: str) -> None:
    try:
        with Client(address, token) as client:
            client.get(_NAME)
    except (Forbidden, Unauthenticated) as refusal:
        console.print(f"Refused: {refusal}")
    else:
        raise ReknitError(f"{_NAME} was read without two operators' agreement")
