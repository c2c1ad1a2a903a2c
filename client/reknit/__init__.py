"""Reknit's client. Only what is named here is public."""

from reknit._client import Client, Secret
from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    Corrupt,
    DiskFull,
    Forbidden,
    NotFound,
    Overloaded,
    PreconditionFailed,
    ReknitError,
    SetupError,
    TooFewNodes,
    TooLarge,
    Unauthenticated,
    Unavailable,
)

__all__ = [
    "BadRequest",
    "Client",
    "Conflict",
    "Corrupt",
    "DiskFull",
    "Forbidden",
    "NotFound",
    "Overloaded",
    "PreconditionFailed",
    "ReknitError",
    "Secret",
    "SetupError",
    "TooFewNodes",
    "TooLarge",
    "Unauthenticated",
    "Unavailable",
]
