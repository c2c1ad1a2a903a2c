"""What every `reknit propose` does: it finds the latest manifest, and passes the result on."""

import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from reknit_cli.failures import warn
from reknit_cli.governing import changes, joining, proposal_files
from reknit_cli.governing.connection import Connection, coordinator_for, with_cluster
from reknit_cli.governing.explanation import explain
from reknit_cli.governing.operator_folder import OperatorFolder, read_chain
from reknit_cluster.errors import ReknitError, SetupError
from reknit_cluster.governance import proposals
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.proposals import Proposal
from reknit_cluster.model.governance import fingerprint_text

T = TypeVar("T")


@dataclass
class Proposer:
    """One `propose` command's options. With no `out`, the proposal goes to the coordinators."""

    folder: OperatorFolder
    manifest_file: Path | None
    out: Path | None
    coordinator: str | None
    as_json: bool
    fingerprint: str | None = None
    """What the fingerprint of `manifest_file` must be."""

    def known_chain(self) -> Chain:
        """Return the latest manifests in the folder or in `manifest_file`, without connecting."""
        if self.out:
            proposal_files.require_new_file(self.out)
        if not self.manifest_file:
            return self.folder.latest()
        chain, is_checked = read_chain(self.manifest_file).approved(), self.fingerprint is not None
        if is_checked:
            joining.require_fingerprint(chain, self.fingerprint, self.manifest_file)
        elif not (self.folder.is_operator or self.folder.held()):
            warn(
                f"nothing shows that {self.manifest_file} is the right cluster's. Before you use "
                "the token, check with an operator that the fingerprint of manifest "
                f"{chain.manifest.number} is {fingerprint_text(chain.digest)}"
            )
        return self.folder.keep(chain, is_checked=is_checked)

    def latest_chain(self) -> Chain:
        """Return the cluster's latest manifests, as far as they can be learnt."""
        self.known_chain()
        self._ask(Connection.held_chains)
        return self.folder.latest()

    def merge(self, rival_files: Iterable[Path]) -> None:
        """Propose an end to every rival of one line: that of `manifest_file`, or the folder's."""
        others = [read_chain(path).approved() for path in rival_files]
        others += (self._ask(Connection.held_chains) or {}).values()
        own = self.folder.latest()
        base = read_chain(self.manifest_file).approved() if self.manifest_file else own
        rivals = {c.digest: c for c in (own, *others) if not base.manifest.extends(c.manifest)}
        if not rivals:
            raise SetupError(
                "no rival manifest was found", hint="give a rival's file, or --coordinator"
            )
        proposal = changes.merge(base, list(rivals.values()))
        if proposals.changes_who_decides(proposal):
            proposal = proposals.with_grants(proposal, self._known_grants(), time.time())
        self.pass_on(proposal)

    def change(self, build: Callable[[Chain], Chain]) -> None:
        """Propose a manifest that follows the cluster's latest, as far as that can be learnt."""
        self.known_chain()
        grants = self._known_grants()
        self.pass_on(proposals.with_grants(build(self.folder.latest()), grants, time.time()))

    def _known_grants(self) -> list[Grant]:
        return [*self.folder.grants(), *(self._ask(Connection.grants) or ())]

    def pass_on(self, proposal: Proposal) -> None:
        if self.out:
            proposal_files.write_proposal(proposal, self.out, self.as_json)
            return
        lines = explain(proposal, time.time())
        with_cluster(self.folder, self.coordinator, lambda cluster: cluster.post(proposal))
        step = f"Each runs `reknit approve {proposals.id_of(proposal)} --as FOLDER`."
        proposal_files.show_proposal(proposal, lines, self.as_json, step)

    def _ask(self, question: Callable[[Connection], Awaitable[T]]) -> T | None:
        """Ask the cluster, which also updates the folder's manifest. A file can do without."""
        can_connect = self.folder.is_operator and coordinator_for(self.folder, self.coordinator)
        try:
            if can_connect or not self.out:
                return with_cluster(self.folder, self.coordinator, question)
        except ReknitError as error:
            if not self.out:
                raise
            warn(f"{error}, so the proposal rests on what {self.folder.path} knows")
        return None
