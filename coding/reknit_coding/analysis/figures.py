"""What a scheme costs, counted from the plans that nodes and clients would run."""

from dataclasses import dataclass
from fractions import Fraction

from reknit_coding.protocols.direct import own_repair_is_safe
from reknit_coding.protocols.plan import Plan
from reknit_coding.protocols.read import has_cheap_read, read_plan
from reknit_coding.protocols.repair import Roles, choose_roles, repair_plan
from reknit_coding.schemes.scheme import Scheme


@dataclass(frozen=True)
class Figures:
    """A scheme's storage, repair and read costs."""

    scheme: Scheme
    readers: int
    read: int
    """Symbols that a client downloads per stripe."""
    roles: Roles | None
    """The roles of the repair that is costed, or None if `need` is n and nothing can be repaired.

    The repair is of one lost node, or of as many as a cooperative scheme rebuilds together.
    """

    @property
    def plan(self) -> Plan | None:
        return repair_plan(self.scheme, self.roles) if self.roles else None

    @property
    def storage_per_byte(self) -> Fraction:
        return Fraction(self.scheme.n * self.scheme.alpha, self.scheme.message)

    @property
    def repair_per_byte(self) -> Fraction | None:
        """Bytes sent between nodes to repair one lost node, per byte of secret."""
        return self.plan.wire * self.scheme.alpha / self.scheme.message if self.plan else None

    @property
    def read_per_byte(self) -> Fraction:
        return Fraction(self.read, self.scheme.message)


def figures(scheme: Scheme) -> Figures:
    """Return a scheme's costs when every node but the lost ones is up."""
    slots, cheap = scheme.slots, has_cheap_read(scheme)
    readers = scheme.cheap_readers if cheap else scheme.need
    read = read_plan(scheme, slots[:readers], cheap=cheap).download
    if scheme.need == scheme.n:
        return Figures(scheme, readers, read, None)
    lost = scheme.together if own_repair_is_safe(scheme) else 1
    return Figures(scheme, readers, read, choose_roles(scheme, slots[:-lost], slots, slots[-lost:]))
