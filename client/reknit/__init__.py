"""Reknit's clients. Only the names in `__all__` are public.

Start with `Client`, which goes through a gateway, or `DirectClient`, which talks to the nodes.
Inside, `_sdk` has these classes, `_core` splits and joins secrets, and `_gateway` serves HTTP.
"""

from reknit._sdk.blocking import Client, DirectClient
from reknit._sdk.clients import AsyncClient, AsyncDirectClient
from reknit._sdk.erasure import Survey, Verdict
from reknit._sdk.results import Metadata, Secret, Value, Version
from reknit._sdk.signin.logins import AppRole, Jwt, Kubernetes, Login
from reknit_cluster.errors import (
    BadRequest,
    Conflict,
    Corrupt,
    DiskFull,
    Forbidden,
    NotFound,
    Overloaded,
    PreconditionFailed,
    PreconditionRequired,
    ReknitError,
    SetupError,
    TooFewNodes,
    TooLarge,
    Unauthenticated,
    Unavailable,
    Unreachable,
)

__all__ = [
    "AppRole",
    "AsyncClient",
    "AsyncDirectClient",
    "BadRequest",
    "Client",
    "Conflict",
    "Corrupt",
    "DirectClient",
    "DiskFull",
    "Forbidden",
    "Jwt",
    "Kubernetes",
    "Login",
    "Metadata",
    "NotFound",
    "Overloaded",
    "PreconditionFailed",
    "PreconditionRequired",
    "ReknitError",
    "Secret",
    "SetupError",
    "Survey",
    "TooFewNodes",
    "TooLarge",
    "Unauthenticated",
    "Unavailable",
    "Unreachable",
    "Value",
    "Verdict",
    "Version",
]
