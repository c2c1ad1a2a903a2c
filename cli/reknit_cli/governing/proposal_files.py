"""Writes a new proposal to its file, and prints a proposal for people or as JSON."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from reknit_cli.display.terminal import print_result
from reknit_cli.governing import keys
from reknit_cli.governing.explanation import explain, title_of
from reknit_cli.governing.operator_folder import read_proposal
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import proposals
from reknit_cluster.governance.proposals import Proposal
from reknit_cluster.model.governance import fingerprint_text


def require_new_file(path: Path) -> None:
    """Refuse to write over a key, a manifest in use, or a proposal that has signatures."""
    if path.is_dir():
        raise SetupError(f"{path} is a folder: give --out the name of a file")
    with suppress(SetupError):
        if not (path.exists() and path.stat().st_size and read_proposal(path).signatures):
            return
    raise SetupError(f"{path} exists, and is kept: remove it, or use another --out")


def write_proposal(proposal: Proposal, out: Path, as_json: bool) -> None:
    lines = explain(proposal, time.time())
    require_new_file(out)
    keys.write_public(out, proposal.to_bytes())
    show_proposal(proposal, lines, as_json, f"Each runs `reknit approve {out} --as FOLDER`.")


def proposal_json(proposal: Proposal, lines: list[str]) -> dict[str, Any]:
    everyone = [each for quorum in proposal.deciders for each in quorum.operators.items()]
    return {
        "id": proposals.id_of(proposal),
        "kind": proposal.kind,
        "title": title_of(proposal),
        "fingerprint": fingerprint_text(proposal.digest),
        "effects": lines,
        "signed_by": sorted({name for name, key in everyone if key in proposal.signatures}),
        "approved": proposal.has_its_signatures,
        "needs": proposals.still_needed(proposal) or None,
    }


def proposal_text(described: dict[str, Any]) -> str:
    head = f"Proposal {described['id']} is {described['title']}."
    effects = [f"- {line}" for line in described["effects"]]
    return "\n".join([head, *effects, f"Its fingerprint is {described['fingerprint']}"])


def show_proposal(proposal: Proposal, lines: list[str], as_json: bool, next_step: str) -> None:
    described = proposal_json(proposal, lines)
    text = f"{proposal_text(described)}\nIt needs {described['needs']}. {next_step}"
    print_result(described, as_json, text)
