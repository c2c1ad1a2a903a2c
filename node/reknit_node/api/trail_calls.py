"""The calls that read a node's audit log, and those that tell the node of events for that log."""

from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Forbidden, Unauthenticated, Unavailable
from reknit_cluster.model.gateways import is_gateway
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import audit_lines
from reknit_cluster.telemetry.audit_lines import Actor, Selection
from reknit_node.audit_log import AuditLog
from reknit_node.audit_log.search import find_page
from reknit_protos import node_pb2 as wire
from reknit_protos.transport_pb2 import Empty

_FROM_A_GATEWAY = ("refused", "dropped")
_FROM_THE_COORDINATOR = (
    *("delete", "undelete", "destroy-ordered", "metadata-changed"),
    *("mount-added", "mount-changed", "mount-removed", "proposal"),
)


class TrailCalls:
    """Serves pages of the audit log to admins, and logs the events that others tell of."""

    def __init__(
        self, credentials: Credentials, tokens: Tokens, audit: AuditLog, runtime: Runtime
    ) -> None:
        self._credentials, self._tokens = credentials, tokens
        self._audit, self._runtime = audit, runtime

    def add_to(self, service: Service) -> None:
        service.unary(methods.READ_TRAIL, self._read)
        service.unary(methods.SHOW_NEW_TOKEN, self._note_new_token)
        service.unary(methods.REPORT_EVENTS, self._take_report)

    async def _read(self, _: Identity, query: wire.TrailQuery) -> wire.TrailPage:
        caller, segments = self._admit(query), self._audit.segments
        wanted = Selection(query.name, query.subject, query.since, query.until)
        before = query.before if query.HasField("before") else None
        lines_max = min(query.limit or limits.PAGE_ROWS, limits.PAGE_ROWS)
        may_see = partial(caller.may, Operation.ADMIN)
        self._audit.note_manifest()
        self._audit.note_dropped()
        self._audit.flush()
        try:
            async with segments.lock:  # One query at a time also bounds the memory.
                segments.look_at_live_file()
                find = partial(find_page, segments, wanted, may_see, before, lines_max)
                return await self._runtime.offload(find)
        except OSError as error:
            name = self._credentials.identity.name
            raise Unavailable(f"{name} cannot read its audit log: {error.strerror}") from None
        finally:
            # A caller can start at any place, so every page is logged.
            page = (query.before.segment << 32 | query.before.offset) % limits.VERSION_MAX
            target = query.name or query.subject
            self._audit.event("trail-read", Actor.of(caller), target=target, page=page)

    def _admit(self, query: wire.TrailQuery) -> Principal:
        """Return the caller, if that is an admin of any of the names that the query asks about."""
        if max(len(query.name), len(query.subject)) > limits.NAME_BYTES_MAX:
            raise BadRequest("the name or the subject is too long")
        if not 0 <= query.since <= query.until <= limits.LAST_DATE_S:
            raise BadRequest("the query's times are out of range, or out of order")
        try:
            caller = self._tokens.authenticate(query.token, self._credentials.identity)
            is_folder = query.name[-1:] in "/"
            within = caller.allowed_under(Operation.ADMIN, query.name) if is_folder else []
            caller.require(Operation.ADMIN, within[0] if within else query.name)
        except (Unauthenticated, Forbidden) as error:
            self._audit.denied(query.token, "trail-read", error, target=query.name or query.subject)
            raise
        return caller

    async def _note_new_token(self, _: Identity, request: wire.NewToken) -> Empty:
        """Log a token that a client has just derived. The node checks the token for itself."""
        new = self._tokens.authorize(request.token, self._credentials.identity, Operation.STATUS)
        self._audit.event(
            "token-created",
            Actor.of(new),
            target=new.id,
            expires_at=int(min(new.own_expires_at, limits.LAST_DATE_S)),
            policies=new.policies[-1] if new.policies else (),
        )
        return Empty()

    async def _take_report(self, peer: Identity, report: wire.AuditReport) -> Empty:
        is_coordinator = peer.role is Role.COORDINATOR
        if not (is_coordinator or is_gateway(peer, self._credentials.manifest)):
            raise Forbidden("only a gateway or a coordinator may report events")
        if len(report.events_json) > limits.PAGE_ROWS:
            raise BadRequest(f"a report has at most {limits.PAGE_ROWS} events")
        for text in report.events_json:
            fields = audit_lines.cleaned(audit_lines.parse(text))
            event = fields.pop("event", "")  # An unknown event may be a later release's.
            if is_coordinator and event in _FROM_THE_COORDINATOR:
                self._audit.reported(event, fields, "coordinator", "")
            elif not is_coordinator and event in _FROM_A_GATEWAY:
                fields.pop("client", None)
                flood = f"{event} at {peer.name}, {'with a' if 'token' in fields else 'no'} token"
                self._audit.reported(event, fields | {"gateway": peer.name}, peer.name, flood)
        self._audit.flush()
        return Empty()
