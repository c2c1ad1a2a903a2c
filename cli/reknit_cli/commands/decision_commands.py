"""The commands with which operators list, approve and apply proposals, and convert a cluster."""

import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reknit_cli.commands.admin_commands import open_folder
from reknit_cli.commands.cluster_commands import Wait
from reknit_cli.commands.key_commands import PANEL, As, OperatorsCoordinator, Threshold
from reknit_cli.commands.local_commands import Folder
from reknit_cli.commands.registration import add_commands
from reknit_cli.display.terminal import print_result
from reknit_cli.options import Json, seconds_of
from reknit_cluster.errors import BadRequest, ReknitError, SetupError

if TYPE_CHECKING:
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cluster.governance.grants import Grant
    from reknit_cluster.governance.proposals import Proposal

Which = Annotated[str, typer.Argument(metavar="FILE|ID", help="A proposal's file, or its id.")]
Yes = Annotated[bool, typer.Option("--yes", help="Sign without being asked.")]
Copies = Annotated[
    list[Path] | None,
    typer.Option("--merge", metavar="FILE", help="A copy that others signed. May be repeated."),
]
Force = Annotated[
    bool, typer.Option("--force", help="Convert even if a service is down, or a client seems old.")
]
_GRACE_MIN_S = 10


def add_to(app: typer.Typer) -> None:
    add_commands(app, PANEL, proposals, approve, apply, govern)


def proposals(
    folder: As,
    every: Annotated[bool, typer.Option("--all", help="Also list approved grants.")] = False,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """List the proposals that wait at the coordinators, to be signed or applied."""
    from reknit_cli.display.formatting import show_table
    from reknit_cli.governing.connection import Connection, with_cluster
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cli.governing.proposal_files import proposal_json

    carried = with_cluster(OperatorFolder(folder), coordinator, Connection.proposals)
    # A coordinator keeps approved grants until they expire, and `reknit token list` shows those.
    waiting = (
        each for each in carried if every or each.kind == "manifest" or not each.has_its_signatures
    )
    found = [proposal_json(each, []) for each in waiting]
    for each in found:
        del each["effects"]
    rows = [(p["id"], p["title"].partition(",")[0], p["needs"] or "nothing") for p in found]
    print_result({"proposals": found}, as_json, lambda _: show_table(("ID", "WHAT", "NEEDS"), rows))


def approve(
    which: Which,
    folder: As,
    yes: Yes = False,
    copies: Copies = None,
    coordinator: OperatorsCoordinator = None,
    as_json: Json = False,
) -> None:
    """Show what a proposal would change and expose, and sign it."""
    from reknit_cli.governing import deciding, keys
    from reknit_cli.governing.connection import carried_grants, catch_up, with_cluster
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cli.governing.proposal_files import proposal_json
    from reknit_cluster.governance.chain import Chain
    from reknit_cluster.governance.proposals import changes_who_decides

    me = OperatorFolder(folder)
    proposal, file = _find(which, me, copies or (), coordinator)
    if file:
        catch_up(me, coordinator)
    bears_on_grants = isinstance(proposal, Chain) and changes_who_decides(proposal)
    carried = carried_grants(me, coordinator) if bears_on_grants else []
    signed, lines = _sign(proposal, me, carried, yes=yes, as_json=as_json)
    if file:
        keys.write_public(file, signed.to_bytes())
    else:
        with_cluster(me, coordinator, lambda cluster: cluster.post(signed))
    deciding.remember(signed, me)
    described = proposal_json(signed, lines)
    if described["needs"]:
        outcome = f"It still needs {described['needs']}."
    else:
        outcome = f"It is approved. {_next_step(signed, which)}"
    print_result(described, as_json, f"Signed as {me.certificate.name}. {outcome}")


def _sign(
    proposal: "Proposal",
    me: "OperatorFolder",
    carried: "Sequence[Grant]",
    *,
    yes: bool,
    as_json: bool,
) -> "tuple[Proposal, list[str]]":
    """Show a proposal, ask, and sign the very object that was shown."""
    from reknit_cli.governing import deciding
    from reknit_cli.governing.proposal_files import proposal_json, proposal_text

    proposal = deciding.against_latest(proposal, me, time.time())
    lines = deciding.to_be_shown(proposal, me, time.time(), carried)
    if not (as_json and yes):
        typer.echo(proposal_text(proposal_json(proposal, lines)), err=as_json)
    try:
        is_agreed = yes or typer.confirm(f"Sign it as {me.certificate.name}?", err=True)
    except typer.Abort:
        is_agreed = False
    if not is_agreed:
        raise ReknitError("nothing was signed", hint="answer y, or give --yes, to sign")
    return me.sign(proposal), lines


def _next_step(proposal: "Proposal", which: str) -> str:
    from reknit_cluster.governance.chain import Chain

    if not isinstance(proposal, Chain):
        return f"Its holder runs `reknit apply {which} --as FOLDER`."
    if proposal.awaits_admin:
        return f"The cluster's admin runs `reknit apply {which} --dir FOLDER`."
    if proposal.previous:
        return f"An operator runs `reknit apply {which} --as FOLDER`."
    return f"Each service runs `reknit join {which} --credentials FOLDER --fingerprint F`."


def _find(
    which: str, me: "OperatorFolder", copies: Sequence[Path], coordinator: str | None
) -> "tuple[Proposal, Path | None]":
    """Return a proposal with the signatures of all its copies, and its file if it has one."""
    from reknit_cli.governing.connection import with_cluster
    from reknit_cli.governing.operator_folder import read_proposal

    file = (
        None if re.fullmatch("[0-9a-fA-F]{24}", which) and not Path(which).exists() else Path(which)
    )
    if file:
        proposal = read_proposal(file)
    elif (held := me.held()) and held.digest.startswith(which.lower()):
        proposal = held  # A coordinator drops a manifest's proposal once it is applied.
    else:
        proposal = with_cluster(me, coordinator, lambda cluster: cluster.proposal(which))
    for path in copies:
        if (copy := read_proposal(path)).digest != proposal.digest:
            raise SetupError(f"{path} is another proposal than {which}, and not a copy of it")
        proposal = proposal.with_signatures(copy.signatures)
    return proposal, file


def apply(
    which: Which,
    folder: Annotated[
        Path | None, typer.Option("--as", metavar="FOLDER", help="Your folder, as for `propose`.")
    ] = None,
    admin_folder: Annotated[
        Path | None, typer.Option("--dir", help="For a conversion: the old admin's cluster folder.")
    ] = None,
    copies: Copies = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the manifest here, to join with."),
    ] = None,
    coordinator: OperatorsCoordinator = None,
    wait: Wait = True,
    force: Force = False,
) -> None:
    """Carry out an approved proposal. For a grant, print only the token. Safe to repeat."""
    from reknit_cli.governing import applying, deciding, keys
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cluster.governance.proposals import GrantProposal

    if not (place := folder or admin_folder):
        raise BadRequest("give --as, with your folder")
    me = OperatorFolder(place)
    proposal, file = _find(which, me, copies or (), coordinator)
    proposal = deciding.against_latest(proposal, me, time.time())
    deciding.require_approved(proposal)
    if file and copies:
        keys.write_public(file, proposal.to_bytes())
    if isinstance(proposal, GrantProposal):
        applying.apply_grant(proposal, me, coordinator, wait=wait)
    elif proposal.awaits_admin or (admin_folder and proposal.authority and not proposal.previous):
        if not (admin_folder and file):
            raise SetupError(
                "a conversion is applied by the cluster's admin",
                hint=f"the admin runs `reknit apply {which} --dir FOLDER`",
            )
        cluster = open_folder(admin_folder, coordinator)
        applying.apply_conversion(proposal, cluster, file, me if folder else None, force=force)
    else:
        applying.apply_manifest(proposal, me, out or file, coordinator, is_new_file=bool(out))


def govern(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[PUBLIC_FILE]...",
            help="Each operator.pub and join.json. With no join.json, keys are made in --dir.",
        ),
    ] = None,
    folder: Folder = Path(".reknit"),
    threshold: Threshold = 1,
    grace: Annotated[
        str, typer.Option(help="How long from now the old tokens and certificates still work.")
    ] = "7d",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write the proposal to.")
    ] = None,
    operator: Annotated[
        Path | None,
        typer.Option("--as", metavar="FOLDER", help="An operator to sign as, and apply if enough."),
    ] = None,
    yes: Yes = False,
    coordinator: OperatorsCoordinator = None,
    force: Force = False,
) -> None:
    """Convert a cluster with one admin into one that operators govern, while it serves."""
    from reknit_cli.governing import applying, conversion, keys, proposal_files
    from reknit_cli.governing.operator_folder import OperatorFolder
    from reknit_cluster.governance.certificates import Holder
    from reknit_cluster.governance.chain import Chain

    if (grace_s := seconds_of(grace, "--grace")) < _GRACE_MIN_S:
        raise BadRequest(f"--grace must be at least {_GRACE_MIN_S} seconds")
    members = keys.read_all_public(
        files or (), *(each for each in Holder if each is not Holder.CLIENT)
    )
    me, out = operator and OperatorFolder(operator), out or folder / "conversion.json"
    if me and me.certificate.name not in (each.name for each in members):
        members.append(me.certificate)
    proposal_files.require_new_file(out)
    cluster = open_folder(folder, coordinator)
    if not cluster.coordinator:
        raise SetupError("a conversion needs the cluster to be running", hint="give --coordinator")
    proposal = conversion.propose(cluster, members, threshold, grace_s, force=force)
    if not me:
        proposal_files.write_proposal(proposal, out, as_json=False)
        return
    signed, _ = _sign(proposal, me, (), yes=yes, as_json=False)
    assert isinstance(signed, Chain)
    keys.write_public(out, signed.to_bytes())
    if signed.has_its_signatures:
        applying.apply_conversion(signed, cluster, out, me, force=force)
    else:
        typer.echo(f"Signed. The other operators run `reknit approve {out} --as FOLDER`.")
