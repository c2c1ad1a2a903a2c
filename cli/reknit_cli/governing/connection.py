"""An operator's connection to the running cluster: for proposals, moves and revocations."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from reknit._core.admin import moving, revoking
from reknit._core.cluster import Cluster
from reknit_cli.failures import warn
from reknit_cli.governing.changes import new_grant
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cli.local import event_loop
from reknit_cluster import limits
from reknit_cluster.auth import grant_tokens
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.files import write_file
from reknit_cluster.errors import (
    Conflict,
    NotFound,
    ReknitError,
    SetupError,
    Unavailable,
    Unreachable,
)
from reknit_cluster.governance import proposals, signatures
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import Grant, MoveTerms
from reknit_cluster.governance.proposals import GrantProposal, Proposal
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.model.addresses import split_addresses
from reknit_cluster.model.identity import Role
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.runtime import Runtime
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty, ManifestRequest, SignedManifest

T = TypeVar("T")
_PAGES_MAX = 1000  # A lying coordinator could otherwise list proposals for ever.


class Connection:
    """Calls each service directly. With no coordinator, it uses the nodes' last addresses."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.coordinator_problem = ""
        """Why no coordinator answered as the connection opened, or "" if one did."""

    @classmethod
    @asynccontextmanager
    async def open(cls, credentials: Credentials, coordinator: str) -> AsyncIterator["Connection"]:
        """Connect, and bring the credentials' manifest up to the latest that any service has."""
        async with aclosing(GrpcNetwork(credentials)) as network:
            connection = cls(cluster := Cluster(credentials, coordinator, network, Runtime()))
            try:
                await connection._catch_up()
                yield connection
            finally:
                await cluster.background.close()

    async def _catch_up(self) -> None:
        cluster = self.cluster
        for _ in range(2):  # The nodes may know of a new key for the coordinator.
            try:
                await cluster.refresh()
                self.coordinator_problem = ""
            except Unavailable as error:
                self.coordinator_problem = str(error)
            known = cluster.manifest
            await cluster.manifests.pull()
            if cluster.manifest is known:
                break
        cluster.credentials.keep_addresses(cluster.roster.addresses)

    async def held_chains(self) -> dict[str, Chain]:
        """Return the manifests of each service that answers, by the service's name."""

        async def of_node(link: Link) -> str:
            return (await link.call(methods.GET_MANIFEST, ManifestRequest())).json

        async def of_coordinator(link: Link) -> str:
            request = wire.RosterRequest(payload_format=SIGNED_FORMAT)
            return (await link.call(methods.GET_ROSTER, request)).newer_manifest

        found = {}
        for name, text in (
            await self._ask_nodes(of_node) | await self._ask_coordinators(of_coordinator)
        ).items():
            with suppress(SetupError):
                if isinstance(text, str):
                    found[name] = self.cluster.credentials.chain_in(text.encode())
        return found

    async def hand_out(self, chain: Chain, *, only_check: bool = False) -> dict[str, str]:
        """Send a manifest to every service. Returns for each why it did not take it, or "".

        The nodes come first, because gateways learn a manifest from the coordinator, and then write
        under its new profiles.
        """
        request = SignedManifest(json=chain.to_bytes().decode(), only_check=only_check)
        outcomes = await self._ask_nodes(lambda link: link.call(methods.UPDATE_NODE, request))
        outcomes |= await self._ask_coordinators(
            lambda link: link.call(methods.UPDATE_COORDINATOR, request)
        )
        return {n: str(o) if isinstance(o, ReknitError) else "" for n, o in outcomes.items()}

    async def require_empty(self, groups: Iterable[str]) -> None:
        """Raise unless the coordinator reports every node of these groups as up, with no share."""
        for group in groups:
            states = {
                n.name: n for n in (await self.cluster.ask(methods.GET_HEALTH, Empty())).nodes
            }
            for node in self.cluster.manifest.nodes_of(group):
                if not (state := states.get(node.name)) or not state.up or state.shares:
                    why = f"holds {state.shares:,} shares" if state and state.up else "is down"
                    raise Conflict(
                        f"{group} cannot be retired: {node.name} {why}",
                        hint=f"start its nodes, and empty it: reknit propose move {group} GROUP",
                    )

    async def post(self, proposal: Proposal) -> None:
        """Give a proposal to every coordinator. Raises unless one takes it."""
        request = wire.PostedProposal(document=proposal.to_bytes())
        _any(await self._ask_coordinators(lambda link: link.call(methods.POST_PROPOSAL, request)))

    async def proposals(self) -> list[Proposal]:
        """Return the proposals that the coordinators carry, with all of their signatures."""

        async def pages(link: Link) -> list[bytes]:
            documents, after = list[bytes](), ""
            for _ in range(_PAGES_MAX):
                page = await link.call(methods.GET_PROPOSALS, wire.ProposalsRequest(after=after))
                documents += page.documents
                if not (after := page.next):
                    break
            return documents

        found: dict[str, Proposal] = {}
        for documents in _any(await self._ask_coordinators(pages)):
            for document in documents:
                with suppress(SetupError):
                    proposal = proposals.parse(document)
                    if earlier := found.get(proposal.digest):
                        proposal = proposals.merged(earlier, proposal, time.time())
                    found[proposal.digest] = proposal
        return list(found.values())

    async def grants(self) -> list[Grant]:
        """Return the grants that the coordinators carry, whether approved or not."""
        return [each.grant for each in await self.proposals() if isinstance(each, GrantProposal)]

    async def proposal(self, wanted_id: str) -> Proposal:
        for proposal in await self.proposals():
            if proposals.id_of(proposal) == wanted_id.lower():
                return proposal
        raise NotFound(
            f"no coordinator carries the proposal {wanted_id}",
            hint="`reknit proposals` lists them; one goes once it expires, or the manifest changes",
        )

    async def revoke(self, operator: OperatorFolder, token_id: str) -> revoking.Revoked:
        """Revoke any token, on one operator's signature."""
        key, name = Ed25519PrivateKey.generate(), operator.certificate.name
        grant = new_grant(operator.latest(), name, {"admin": [""]}, limits.TOKEN_TTL_S)
        grant = replace(grant, kind=Kind.REVOCATION, key=signatures.public_hex(key))
        grant = grant.with_signatures(signatures.sign(operator.key, grant.signed_bytes))
        return await revoking.revoke_token(self.cluster, grant_tokens.mint(grant, key), token_id)

    async def move(self, token: str, terms: MoveTerms, *, wait: bool) -> wire.Job:
        cluster, targets = self.cluster, set(terms.schemes.values())
        job = await moving.order_move(
            cluster, token, terms, min(targets) if len(targets) == 1 else ""
        )
        while wait and job.state == "running":
            await asyncio.sleep(limits.DRILL_POLL_S)
            request = wire.JobsRequest(token=cluster.for_coordinator(token), id=job.id)
            (job,) = (await cluster.ask(methods.GET_JOBS, request, limits.DRILL_LEASE_S)).jobs
        return job

    async def _ask_nodes(self, ask: Callable[[Link], Awaitable[T]]) -> dict[str, T | ReknitError]:
        cluster = self.cluster
        links = {
            name: partial(cluster.link, node, cluster.roster.last_address(node))
            for name, node in cluster.manifest.members.items()
        }
        return await _ask_each(links, ask)

    async def _ask_coordinators(
        self, ask: Callable[[Link], Awaitable[T]]
    ) -> dict[str, T | ReknitError]:
        links = self.cluster.coordinator_links
        named = {f"the coordinator at {at}": partial(_link_at, links, at) for at in links()}
        return await _ask_each(named, ask)


def _link_at(links: Callable[[], dict[str, Link]], address: str) -> Link:
    return links()[address]


async def _ask_each(
    links: Mapping[str, Callable[[], Link]], ask: Callable[[Link], Awaitable[T]]
) -> dict[str, T | ReknitError]:
    async def one(link: Callable[[], Link]) -> T | ReknitError:
        try:
            with suppress(Unreachable):  # A server that has just taken new keys listens afresh.
                return await ask(link())
            await asyncio.sleep(2 * limits.RETRY_PAUSE_S)
            return await ask(link())
        except ReknitError as error:
            return error

    return dict(zip(links, await asyncio.gather(*map(one, links.values())), strict=True))


def _any(outcomes: Mapping[str, T | ReknitError]) -> list[T]:
    """Return the answers, or raise the first error if there is none."""
    if answers := [each for each in outcomes.values() if not isinstance(each, ReknitError)]:
        return answers
    raise next(each for each in outcomes.values() if isinstance(each, ReknitError))


def coordinator_for(folder: OperatorFolder, given: str | None) -> str | None:
    """Return the coordinators' addresses: those given, or those that the folder last reached."""
    if not given and folder.coordinator_file.exists():
        given = folder.coordinator_file.read_text(errors="replace").strip()
    return given and ",".join(split_addresses(given))


def with_cluster(
    folder: OperatorFolder, given: str | None, work: Callable[[Connection], Awaitable[T]]
) -> T:
    """Connect as an operator, and run `work`. The folder takes the cluster's latest manifest."""
    name, chain = folder.certificate.name, folder.latest()
    if not (coordinator := coordinator_for(folder, given)):
        raise SetupError(
            "this needs the running cluster",
            hint="give --coordinator HOST:PORT, which is then kept",
        )
    if folder.certificate.fingerprint not in chain.rules.fingerprints:
        raise SetupError(
            f"{name} is not an operator in manifest {chain.manifest.number}, and cannot connect",
            hint="pass proposals on as files, and have a present operator apply them",
        )

    async def run() -> T:
        async with Connection.open(Credentials(folder.path, Role.CLIENT), coordinator) as opened:
            if not opened.coordinator_problem:
                write_file(folder.coordinator_file, f"{coordinator}\n".encode())
            return await work(opened)

    return event_loop.run(run())


def catch_up(folder: OperatorFolder, given: str | None) -> None:
    """Bring a folder's manifest up to date, if the folder knows where its cluster runs."""

    async def check(connection: Connection) -> None:
        if connection.coordinator_problem:
            raise Unavailable(connection.coordinator_problem)

    if folder.is_operator and folder.held() and coordinator_for(folder, given):
        try:
            with_cluster(folder, given, check)
        except ReknitError as error:
            warn(f"{error}, so the cluster may have a later manifest than {folder.path}")


def carried_grants(folder: OperatorFolder, given: str | None) -> list[Grant]:
    """Return the coordinators' grants. If they cannot be asked, warn and return none."""
    try:
        return with_cluster(folder, given, Connection.grants)
    except ReknitError as error:
        warn(f"the grants that the coordinator knows are not shown: {error}")
        return []
