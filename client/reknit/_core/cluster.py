"""A client's connection to a cluster: its credentials, and links to the coordinators and nodes."""

from functools import partial

from reknit._core.roster import Roster
from reknit_cluster import limits
from reknit_cluster.auth.access import Operation, Principal
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.model.manifest import Manifest, Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Answer, Ask, Link, Network, Unary
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.rpc.manifest_sync import ManifestSync
from reknit_cluster.runtime import Background, Runtime


class Cluster:
    """Everything that a client needs in order to call the services of one cluster.

    What changes at run time belongs to the parts: `roster` knows the nodes' states, `credentials`
    the manifest, and `tokens` the narrowed tokens. `refresh` and `state` are the roster's methods.
    """

    def __init__(
        self, credentials: Credentials, coordinators: str, network: Network, runtime: Runtime
    ) -> None:
        self.credentials, self.runtime, self.background = credentials, runtime, Background()
        self.tokens = Tokens(credentials, runtime.now)
        self._me, self._network = credentials.identity, network
        self._coordinators = Coordinators(self.manifest.coordinator, coordinators, network)
        get_roster = partial(self.ask, methods.GET_ROSTER)
        self.roster = Roster(credentials, runtime, self.background, get_roster)
        self.manifests = ManifestSync(credentials, network, runtime, lambda: self.roster.addresses)
        self.refresh, self.state = self.roster.refresh, self.roster.state

    @property
    def manifest(self) -> Manifest:
        """The newest manifest that this client has seen. `refresh` may bring a newer one."""
        return self.credentials.manifest

    @property
    def problem(self) -> str:
        """Why the coordinator refuses all writes, or empty if it takes them."""
        return self.roster.problem

    def authorize(self, token: str, operation: Operation, name: str = "") -> None:
        """Raise if the token lacks this right, so that a request fails early and clearly.

        Passing grants nothing: every service checks the token for itself.
        """
        self.caller(token).require(operation, name)

    def caller(self, token: str) -> Principal:
        """Return a token's principal. Revocation is not checked: only the services know of it."""
        return self.tokens.authenticate(token, self._me)

    def for_coordinator(self, token: str) -> str:
        """Narrow a token so that only the coordinator accepts it, and only for a few minutes."""
        return self.tokens.narrow(token, self.manifest.coordinator)

    async def ask(
        self, method: Unary[Ask, Answer], request: Ask, retry_s: float = limits.COORDINATOR_RETRY_S
    ) -> Answer:
        """Call a coordinator, retrying for `retry_s`. Only for calls that are safe to repeat."""
        return await self._coordinators.ask(method, request, retry_s)

    async def ask_once(self, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """Wait until a coordinator is reachable, and then send it the request exactly once.

        This is for calls, such as a delete, whose retry could undo another client's work.
        """
        await self.refresh(unless_fresh=True)
        return await self._coordinators.ask_once(method, request)

    def link(self, node: Member, address: str) -> Link:
        """Return a link to a node. Raises Unreachable for an empty address: the node is down."""
        if not address:
            raise self.roster.down_error(node)
        return self._network.link(node.identity, address)

    def coordinator_links(self) -> dict[str, Link]:
        """Return a link to each coordinator, by its address."""
        addresses = self._coordinators.addresses
        return {address: self._coordinators.link(index) for index, address in enumerate(addresses)}
