"""The calls that every coordinator serves, whether or not it is the scheduler."""

from functools import partial

from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Runtime
from reknit_coordinator.api.locate_calls import LocateCalls
from reknit_coordinator.api.proposal_calls import ProposalCalls
from reknit_coordinator.api.rights import Rights
from reknit_coordinator.api.roster_calls import RosterCalls
from reknit_coordinator.api.secret_calls import SecretCalls
from reknit_coordinator.api.signin_calls import SigninCalls
from reknit_coordinator.api.token_calls import TokenCalls
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.roster import Roster


def shared_service(
    database: Database,
    roster: Roster,
    tokens: Tokens,
    revocations: RevocationSync,
    runtime: Runtime,
) -> Service:
    """Return a service with the shared calls, to which the scheduler adds its own."""
    service = Service(methods.COORDINATOR, roster.credentials)
    service.takes_manifests(methods.UPDATE_COORDINATOR, runtime)
    rights = Rights(tokens, roster.credentials)
    roster_calls = RosterCalls(database, roster, rights, runtime)
    roster_calls.add_to(service)
    SecretCalls(database, roster, rights, runtime).add_to(service)
    LocateCalls(database, roster, rights, runtime, roster_calls.note_old_reader).add_to(service)

    proposals = ProposalCalls(roster, tokens, runtime)
    proposals.add_to(service)
    TokenCalls(database, roster, tokens, revocations, proposals, runtime).add_to(service)
    SigninCalls(database, roster, rights, runtime, revocations.statements).add_to(service)
    # After a start, calls wait until the nodes have been heard, and only then is their token
    # checked: the nodes may know of revocations that this coordinator missed.
    service.hold(
        partial(catalog_quorum.require_current_catalog, roster),
        *(methods.COMMIT, methods.ABORT, methods.LOCATE, methods.LIST),
        *(methods.GET_HISTORY, methods.GET_MOUNTS, methods.GET_FATES, methods.COUNT_USE),
    )
    service.hold(
        partial(catalog_quorum.settled, roster),
        *(methods.GET_ROSTER, methods.CHECK_TOKEN, methods.NOTE_TOKEN, methods.LIST_TOKENS),
        methods.REVOKE,
    )
    return service
