"""An admin's order to move versions. The coordinator carries the order, and each node checks it.

An order is the admin's own token, narrowed to one source, one destination and one set of names. So
it is good for that move alone, and nobody can change its terms. In a governed cluster, the token's
grant must name the same terms.
"""

from collections.abc import Mapping

from reknit_cluster import limits
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest
from reknit_cluster.governance.grants import MoveTerms
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import Manifest
from reknit_coding.protocols.moves import Move
from reknit_protos.shares_pb2 import MoveOrder


def sign(
    tokens: Tokens, token: str, source: str, destination: str, prefix: str, specs: Mapping[str, str]
) -> MoveOrder:
    order = MoveOrder(source=source, destination=destination, prefix=prefix, schemes=specs)
    order.token = tokens.for_move(token, _terms(order), limits.MOVE_ORDER_S)
    return order


def require_signed(order: MoveOrder, tokens: Tokens, me: Identity) -> None:
    """Raise unless an unexpired, unrevoked admin token for all names made this exact order."""
    tokens.authenticate(order.token, me, move=_terms(order)).require(Operation.ADMIN)


def covers(order: MoveOrder, label: Label) -> bool:
    is_named = label.name.startswith(order.prefix)
    return is_named and label.group == order.source and label.spec in order.schemes


def move_of(order: MoveOrder, label: Label, manifest: Manifest) -> Move:
    """Return the move that an order asks for one share. Raises BadRequest or UnsafePlan."""
    if not covers(order, label):
        raise BadRequest("the admin's order does not cover one of its shares")
    destination = manifest.scheme(order.destination, order.schemes[label.spec])
    return Move(label.scheme, destination, order.source == order.destination)


def moved(order: MoveOrder, share: Extent, plan_digest: bytes) -> Extent:
    """Return the label and width that a share will have after the ordered move."""
    label = share.label.moved(order.destination, order.schemes[share.label.spec], plan_digest)
    return Extent(label, share.width)


def _terms(order: MoveOrder) -> str:
    return MoveTerms(order.source, order.destination, order.prefix, order.schemes).digest
