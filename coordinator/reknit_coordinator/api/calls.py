"""The base of each group of gRPC calls that clients make."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Runtime
from reknit_coordinator.api.rights import Rights
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes.roster import Roster


@dataclass
class Calls(ABC):
    """A group of related calls, with the parts of the coordinator that every group needs."""

    _database: Database
    _roster: Roster
    _rights: Rights
    _runtime: Runtime

    @abstractmethod
    def add_to(self, service: Service) -> None:
        """Register a handler for each of the group's methods."""
