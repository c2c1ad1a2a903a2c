"""Carries proposals between the operators of a governed cluster, and remembers approved grants.

Nobody believes what is carried here: an operator's command checks every proposal for itself. So the
proposals are plain files beside the credentials, and each coordinator has its own.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from reknit_cluster import limits
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import BadRequest, Forbidden, SetupError, Unavailable
from reknit_cluster.governance import proposals
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant
from reknit_cluster.governance.proposals import GrantProposal, Proposal
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Background, Runtime
from reknit_coordinator.nodes import audit_feed
from reknit_coordinator.nodes.roster import Roster
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty

log = logging.getLogger(__name__)

_FOLDER = "proposals"
_IN_USE = "in_use"
"""Stands in a file's name for the poster, if the grant was first seen in a token."""


class ProposalCalls:
    """Stores, merges and lists proposals. Each is a file named `ID.POSTER.json`."""

    def __init__(self, roster: Roster, tokens: Tokens, runtime: Runtime) -> None:
        self._roster, self._credentials, self._runtime = roster, roster.credentials, runtime
        self._folder, self._lock = roster.credentials.folder / _FOLDER, threading.Lock()
        self._background = Background()
        tokens.on_grant = self._note_in_use

    def add_to(self, service: Service) -> None:
        service.unary(methods.POST_PROPOSAL, self._post)
        service.unary(methods.GET_PROPOSALS, self._get)

    async def grants(self) -> list[Grant]:
        """Return the approved grants that have not expired, as far as this coordinator knows."""
        if not (rules := self._credentials.manifest.governance):
            return []
        found = await self._runtime.offload(lambda: [each for _, each in self._current()])
        grants = (each.grant for each in found if isinstance(each, GrantProposal))
        return [grant for grant in grants if grant.is_approved_by(rules)]

    async def _post(self, peer: Identity, request: wire.PostedProposal) -> Empty:
        poster = self._require_operator(peer)
        if len(request.document) > limits.MESSAGE_BYTES_MAX // 2:
            raise BadRequest("the proposal is too large for a coordinator: pass it on as a file")
        try:
            proposal = await self._runtime.offload(partial(proposals.parse, request.document))
        except SetupError as error:
            raise BadRequest(str(error)) from None
        if not self._is_current(proposal):
            raise BadRequest("the proposal has expired, or does not follow the cluster's manifest")
        await self._runtime.offload(partial(self._keep, proposal, poster))
        kind = proposal.grant.kind if isinstance(proposal, GrantProposal) else "manifest"
        event = {"event": "proposal", "subject": poster, "target": proposals.id_of(proposal)}
        await audit_feed.report(self._roster, event | {"kind": kind}, self._roster.manifest.groups)
        return Empty()

    async def _get(self, peer: Identity, request: wire.ProposalsRequest) -> wire.Proposals:
        self._require_operator(peer)

        def page() -> wire.Proposals:
            answer, size = wire.Proposals(), 0
            for _, proposal in self._current(request.after):
                answer.documents.append(proposal.to_bytes())
                if (size := size + len(answer.documents[-1])) > limits.MESSAGE_BYTES_MAX // 4:
                    answer.next = proposals.id_of(proposal)
                    break
            return answer

        return await self._runtime.offload(page)

    def _require_operator(self, peer: Identity) -> str:
        """An operator connects with the client certificate that bears the operator's own name."""
        rules = self._credentials.manifest.governance
        if not (rules and (it := rules.operators.get(peer.name)) and it.fingerprint == peer.anchor):
            raise Forbidden("only the operators of a governed cluster may post and list proposals")
        return peer.name

    def _note_in_use(self, grant: Grant) -> None:
        """List a grant that went by files alone, so that no token in use is missing from lists."""

        def keep() -> None:
            self._keep(GrantProposal(grant, self._own_chain()), _IN_USE)

        if grant.kind is Kind.GRANT:
            self._background.start(self._runtime.offload(keep))

    def _own_chain(self) -> Chain:
        return Chain.parse(self._credentials.manifest_after(0).encode())

    def _under_own_chain(self, proposal: Proposal) -> Proposal:
        """A grant's manifests decide whose signatures are kept, so no poster may choose them."""
        if isinstance(proposal, GrantProposal):
            return GrantProposal(proposal.grant, self._own_chain()).with_signatures({})
        return proposal

    def _keep(self, proposal: Proposal, poster: str) -> None:
        """Store a proposal, merged into any earlier copy. This blocks."""
        with self._lock:
            name = proposals.id_of(proposal)
            kept = proposal = self._under_own_chain(proposal)
            if path := next(self._folder.glob(f"{name}.*.json"), None):
                with suppress(SetupError, OSError):
                    if (stored := proposals.parse(path.read_bytes())).digest == proposal.digest:
                        kept = self._under_own_chain(stored)
            elif poster != _IN_USE:
                self._make_room(poster)
            path = path or self._folder / f"{name}.{poster}.json"
            try:
                write_file(path, proposals.merged(kept, proposal, self._runtime.now()).to_bytes())
            except OSError as error:
                raise Unavailable(f"the coordinator cannot keep it: {error.strerror}") from None

    def _make_room(self, poster: str) -> None:
        """Drop one operator's oldest proposals. Approved ones stay: one operator makes none."""
        own = [
            path
            for path, proposal in self._current()
            if path.suffixes[0] == f".{poster}" and not self._is_approved(proposal)
        ]
        own.sort(key=lambda path: path.stat().st_mtime, reverse=True)
        for path in own[self._runtime.limits.proposals_max - 1 :]:
            path.unlink(missing_ok=True)

    def _is_approved(self, proposal: Proposal) -> bool:
        """A grant may have come into force since it was stored, as by a lower threshold."""
        rules = self._credentials.manifest.governance
        if rules and isinstance(proposal, GrantProposal) and proposal.grant.is_approved_by(rules):
            return True
        return proposal.has_its_signatures

    def _current(self, after: str = "") -> Iterator[tuple[Path, Proposal]]:
        """Yield the proposals by id, and remove those that are out of date. This blocks."""
        for path in sorted(self._folder.glob("*.json")):
            if path.name.partition(".")[0] > after:
                with suppress(SetupError, OSError):
                    if self._is_current(proposal := proposals.parse(path.read_bytes())):
                        yield path, proposal
                    else:
                        path.unlink()

    def _is_current(self, proposal: Proposal) -> bool:
        manifest = self._credentials.manifest
        if isinstance(proposal, GrantProposal):
            grant = proposal.grant
            return grant.is_for(manifest) and self._runtime.now() < grant.expires_at
        follows = [proposal.previous, *(rival.manifest for rival in proposal.rivals)]
        is_ours = manifest.governance and manifest.governance.origin == proposal.rules.origin
        return bool(is_ours) and any(each and each.digest == manifest.digest for each in follows)
