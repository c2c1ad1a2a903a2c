"""What every coordinator serves, whether or not it is the one that schedules."""

from collections.abc import Callable
from functools import partial

from reknit_cluster import methods
from reknit_cluster.identity import Identity
from reknit_cluster.rpc import Service
from reknit_cluster.runtime import Runtime
from reknit_cluster.tokens import Tokens
from reknit_coordinator import witnesses
from reknit_coordinator.database import Database
from reknit_coordinator.locator import Locator
from reknit_coordinator.rights import Rights
from reknit_coordinator.roster import Roster
from reknit_coordinator.secret_calls import SecretCalls
from reknit_coordinator.token_calls import TokenCalls
from reknit_protos import coordinator_pb2 as wire


def open_desk(
    database: Database,
    roster: Roster,
    tokens: Tokens,
    runtime: Runtime,
    wake_repairs: Callable[[], None],
) -> Service:
    service = Service(methods.COORDINATOR, roster.credentials)
    service.takes_manifests(methods.UPDATE_COORDINATOR, runtime)
    service.unary(methods.GET_ROSTER, partial(_get_roster, database, roster))
    rights = Rights(tokens, roster.manifest.coordinator)
    SecretCalls(database, roster, rights, runtime, wake_repairs).add_to(service)
    Locator(database, roster, rights, runtime).add_to(service)
    TokenCalls(database, roster, tokens, runtime).add_to(service)
    return service


async def _get_roster(
    database: Database, roster: Roster, _: Identity, request: wire.RosterRequest
) -> wire.Roster:
    await witnesses.settled(roster)
    database.require_term()
    return wire.Roster(
        nodes=[seat.to_wire() for seat in roster.seats.values()],
        problem=witnesses.catalog_problem(roster),
        full=database.storage.is_full,
        newer_manifest=roster.credentials.manifest_after(request.manifest_number),
    )
