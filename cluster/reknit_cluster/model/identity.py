"""Who a service is. The certificate says so, as a DNS name; an address says nothing."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache

from reknit_cluster.errors import Forbidden


class Role(StrEnum):
    NODE = "node"
    COORDINATOR = "coordinator"
    CLIENT = "client"


@dataclass(frozen=True)
class Identity:
    cluster: str
    role: Role
    name: str
    serial: str = "0"
    """Tells a node from an earlier one of the same name."""

    def __hash__(self) -> int:
        return hash(self.name)

    @cached_property
    def host(self) -> str:
        return f"{self.name}.{self.serial}.{self.role}.{self.cluster}.reknit"

    @property
    def store_owner(self) -> str:
        """What stays the same when a node is replaced."""
        return f"{self.name}.{self.cluster}"

    @cached_property
    def audience(self) -> str:
        """The name that a caller verifies and narrows its token to. Coordinators share theirs."""
        return self.host if self.role is Role.NODE else f"{self.role}.{self.cluster}.reknit"


@lru_cache(maxsize=1024)
def identity_among(hosts: tuple[str, ...]) -> Identity:
    """Return the identity among a certificate's DNS names."""
    for host in hosts:
        match host.split("."):
            case [name, serial, role, cluster, "reknit"] if role in tuple(Role):
                return Identity(cluster, Role(role), name, serial)
    raise Forbidden("the certificate names no Reknit identity")
