"""A service's identity: its cluster, role and name, which its certificate has as a DNS name."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property, lru_cache

from reknit_cluster.errors import Forbidden


class Role(StrEnum):
    """The kind of service that a certificate names. It decides which calls the holder may make."""

    NODE = "node"
    COORDINATOR = "coordinator"
    CLIENT = "client"


@dataclass(frozen=True)
class Identity:
    """Who a node, a coordinator or a client is. `host` is the DNS name in its certificate."""

    cluster: str
    role: Role
    name: str
    serial: str = "0"
    """Tells a replacement node from the earlier node of the same name."""
    anchor: str = field(default="", compare=False)
    """For a caller, the listed certificate that vouches for it, by fingerprint: a service's own, or
    that of the operator who certified a client. Empty if an admin's authority certified it."""

    def __hash__(self) -> int:
        return hash(self.name)

    @cached_property
    def host(self) -> str:
        return f"{self.name}.{self.serial}.{self.role}.{self.cluster}.reknit"

    @property
    def store_owner(self) -> str:
        """The name that marks a store as this node's. A replacement node has the same one."""
        return f"{self.name}.{self.cluster}"

    @cached_property
    def audience(self) -> str:
        """The name that callers verify, and narrow their tokens to. All coordinators share one."""
        return self.host if self.role is Role.NODE else f"{self.role}.{self.cluster}.reknit"


@lru_cache(maxsize=1024)
def identity_among(hosts: tuple[str, ...]) -> Identity:
    """Return the identity among a certificate's DNS names."""
    for host in hosts:
        match host.split("."):
            case [name, serial, role, cluster, "reknit"] if role in tuple(Role):
                return Identity(cluster, Role(role), name, serial)
    raise Forbidden("the certificate names no Reknit identity")
