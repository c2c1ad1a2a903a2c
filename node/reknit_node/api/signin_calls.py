"""The calls by which clients log in, and write and read policies and roles.

A node only signs. The client gathers a quorum's signatures, and then hands the result to everyone.
"""

from functools import lru_cache
from itertools import count

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Forbidden, ReknitError, Unauthenticated, Unavailable
from reknit_cluster.governance.signatures import digest_of
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, Service
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.rpc.statement_sync import StatementSync, page_of
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin.statements import Kind, Statement, require_upgraded
from reknit_cluster.telemetry.audit_lines import Actor
from reknit_node.api import signin_events
from reknit_node.audit_log import AuditLog
from reknit_node.signin import statement_rules
from reknit_node.signin.logins import Logins
from reknit_protos import signin_pb2 as wire
from reknit_protos.transport_pb2 import Empty

WITH_A_CALLER = (
    *(methods.SIGN_STATEMENT, methods.READ_STATEMENTS),
    *(methods.LOGIN, methods.GET_OIDC_OPTIONS),
)
"""The calls that must wait until the node has heard from its peers."""


class SigninCalls:
    """Serves one node's part in sign-in."""

    coordinators: Coordinators
    """Set by the node before its first heartbeat, and so before any login is served."""

    def __init__(
        self,
        credentials: Credentials,
        tokens: Tokens,
        audit: AuditLog,
        network: Network,
        runtime: Runtime,
    ) -> None:
        self._credentials, self._held, self._tokens = credentials, credentials.statements, tokens
        self._audit, self._runtime = audit, runtime
        self._sync = StatementSync(credentials, network, runtime)
        self._logins = Logins(credentials, tokens, runtime, self._count_use)
        self._signings = lru_cache(limits.TOKENS_CACHED)(lambda *_login: count())
        """Counts how often this node has signed each recent login."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.SIGN_STATEMENT, self._sign)
        service.unary(methods.READ_STATEMENTS, self._read)
        service.unary(methods.LOGIN, self._log_in)
        service.unary(methods.GET_OIDC_OPTIONS, self._get_oidc_options)
        service.unary(methods.KEEP_AT_NODE, self._keep)
        service.unary(methods.LIST_STATEMENTS, self._list)

    async def _sign(self, _: Identity, request: wire.SigningRequest) -> wire.NodeSignature:
        manifest, statement = self._credentials.manifest, None
        try:
            caller = self._tokens.authenticate(request.token, self._credentials.identity)
            self._require_ready()
            statement = Statement.parse(request.body)
            statement_rules.require_allowed(
                statement, caller, self._held, manifest, self._runtime.now()
            )
        except (Unauthenticated, Forbidden) as error:
            wanted = signin_events.event_of(statement) if statement else "statement"
            self._audit.denied(request.token, wanted, error)
            raise
        # No statement holds without a quorum's signatures, so `hide` nodes cannot conceal one.
        event, details = signin_events.event_of(statement), signin_events.details_of(statement)
        self._audit.event(event, Actor.of(caller), **details)
        return self._signature(statement.signed_bytes(manifest))

    async def _log_in(self, peer: Identity, request: wire.LoginRequest) -> wire.NodeSignature:
        self._require_ready()
        try:
            earned = await self._logins.judge(peer, request)
        except ReknitError as error:
            signin_events.log_refused_login(self._audit, self._held, request, error)
            raise
        # A secret id signs its whole request. Whoever replays a JWT can vary the start time, and
        # the JWT's signature, so such a login is known by the JWT's claims.
        grant = earned.grant
        proof = request.jwt.split(".")[1].encode() if request.jwt else grant.body
        signings = self._signings(digest_of(proof), grant.key, grant.method, grant.role)
        is_repeat = next(signings) > 0 and not earned.maker
        signin_events.log_login(self._audit, earned, is_repeat)
        answer = self._signature(grant.signed_bytes(self._credentials.manifest))
        answer.grant, answer.is_last_use = grant.body, earned.is_last_use
        return answer

    async def _get_oidc_options(
        self, peer: Identity, request: wire.OidcRequest
    ) -> wire.OidcOptions:
        self._require_ready()
        return self._logins.oidc_options(peer, request)

    async def _read(self, _: Identity, query: wire.StatementQuery) -> wire.StatementPage:
        caller = self._tokens.authenticate(query.token, self._credentials.identity)
        self._require_ready()
        if query.kind not in set(Kind):
            raise BadRequest("there is no such kind of statement")
        kind, login = Kind(query.kind), caller.login
        # A login that has used up its secret id removes that id, and so must see its statement.
        is_own = login and query.name == login.secret_id_name and not query.is_prefix
        if not (caller.giveable["grant"] or (is_own and kind is Kind.SECRET_ID)):
            raise Forbidden(f"reading a {kind} takes the right `grant`, which the token lacks")
        if query.is_prefix:
            found = self._held.under(kind, query.name, query.after)
        else:
            found = list(filter(None, [self._held.latest(kind, query.name)]))
        shown = [each for each in found if is_own or statement_rules.may_see(each, caller)]
        if len(shown) < len(found) and not query.is_prefix:
            raise Forbidden(f"the {kind} was written by someone with wider rights")
        page = page_of(shown, self._credentials)
        if sum(len(each.body) for each in found) >= limits.STATEMENT_PAGE_BYTES:
            page.next = found[-1].name if query.is_prefix else ""
        return page

    async def _keep(self, _: Identity, page: wire.StatementPage) -> Empty:
        await self._sync.keep(page)
        return Empty()

    async def _list(self, _: Identity, request: wire.StatementsRequest) -> wire.StatementPage:
        statements, reached = self._held.after(min(request.sequence, limits.VERSION_MAX))
        page = page_of(statements, self._credentials)
        page.reached = reached
        return page

    async def _count_use(self, request: wire.LoginRequest) -> int:
        use = await self.coordinators.ask(methods.COUNT_USE, request, limits.COORDINATOR_RETRY_S)
        return use.uses_left

    def _signature(self, signed_bytes: bytes) -> wire.NodeSignature:
        own = self._credentials
        return wire.NodeSignature(
            signature=own.sign(signed_bytes), certificate=own.issued_certificate
        )

    def _require_ready(self) -> None:
        require_upgraded(self._credentials.manifest)
        if not self._held.is_current:
            name = self._credentials.identity.name
            raise Unavailable(f"{name} has reached too few nodes to know the present policies")
