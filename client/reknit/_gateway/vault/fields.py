"""Reads the fields of the KV API's requests: version numbers, retention and custom metadata."""

from collections.abc import Callable
from typing import Any

from reknit._core.write.settings import settings_of
from reknit._gateway.vault.documents import Document
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.loose import flag, integer, mapping, seconds, text
from reknit_protos.coordinator_pb2 import Settings

RETENTION = ("max_versions", "cas_required", "delete_version_after")


def versions(value: Any) -> list[int]:
    """Parse a list of version numbers. Those below 1 are dropped, so the result may be empty."""
    if value in (None, [], ""):
        raise BadRequest("no version number provided")
    given = value if isinstance(value, list) else text(value, "versions").split(",")
    return [number for item in given if (number := integer(item, "a version")) > 0]


def settings(body: Document, *, custom: bool = False, is_patch: bool = False) -> Settings:
    """Convert Vault's retention fields, and with `custom` its custom metadata, to Reknit's."""
    readers: dict[str, tuple[str, Callable[[Any, str], Any]]] = {
        "max_versions": ("max_versions", integer),
        "cas_required": ("cas_required", flag),
        "delete_version_after": ("delete_after_s", seconds),
    }
    if custom:
        readers["custom_metadata"] = ("custom", _texts)
    found = settings_of(
        {
            ours: None if body[key] is None else read(body[key], key)
            for key, (ours, read) in readers.items()
            if key in body
        }
    )
    found.replaces_custom |= custom and not is_patch and "custom_metadata" in body
    return found


def ignored(body: Document, *known: str) -> list[str]:
    """Return Vault's warning about the body's unknown fields, or no warning if all are known."""
    unknown = " ".join(key[:64] for key in sorted(set(body) - set(known))[:20])
    return [f"Endpoint ignored these unrecognized parameters: [{unknown}]"] * bool(unknown)


def _texts(value: Any, what: str) -> dict[str, str | None]:
    return {
        key: None if item is None else text(item, f"a value of {what}")
        for key, item in mapping(value, what).items()
    }
