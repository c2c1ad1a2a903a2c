"""Turns the coordinator's answers into the JSON that the REST API and the direct clients share."""

from datetime import UTC, datetime
from typing import Any

from reknit_cluster import limits
from reknit_cluster.auth.access import ADMIN_SUBJECT
from reknit_cluster.governance.grants import RIGHTS
from reknit_cluster.model.labels import Extent, payload_format
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.model.metadata import Metadata
from reknit_protos.coordinator_pb2 import History, Location, Page, Reader, TokenInfo
from reknit_protos.shares_pb2 import Record


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def page_json(page: Page) -> dict[str, Any]:
    secrets = [{"name": entry.name, "version": entry.version} for entry in page.entries]
    return {"secrets": secrets, "next": secrets[-1]["name"] if page.more else None}


def folder_json(page: Page) -> dict[str, Any]:
    return {
        "folders": [entry.name for entry in page.entries if entry.name.endswith("/")],
        "secrets": [
            {"name": entry.name, "version": entry.version, "hidden": entry.hidden}
            for entry in page.entries
            if not entry.name.endswith("/")
        ],
        "next": page.entries[-1].name if page.more else None,
    }


def group_json(manifest: Manifest, group: str) -> dict[str, Any]:
    return {
        "name": group,
        "state": "draining" if group in manifest.draining else "open",
        "nodes": [node.name for node in manifest.groups[group]],
        "profiles": {name: scheme.spec for name, scheme in manifest.schemes_of(group).items()},
    }


def placement_json(location: Location, manifest: Manifest) -> dict[str, Any]:
    label = Extent.from_wire(location.extent, manifest).label
    readers = {reader.slot: reader for reader in location.readers}
    return {
        "version": location.version,
        "group": label.group,
        "scheme": label.spec,
        "format": payload_format(label.block_width),
        "need": label.scheme.need,
        "hide": label.scheme.hide,
        "shares": [
            {"node": node.name, "state": _share_state(readers.get(node.slot, Reader(missing=True)))}
            for node in manifest.nodes_of(label.group)
        ],
    }


def _share_state(reader: Reader) -> str:
    if reader.missing:
        return "missing"
    return "unreachable" if not reader.ready else "unverified" if reader.unverified else "held"


def history_json(history: History) -> dict[str, Any]:
    return {
        "versions": list(map(_version_json, history.versions)),
        "next": history.versions[-1].version if history.more else None,
    }


def metadata_json(history: History) -> dict[str, Any]:
    metadata = Metadata.from_json(history.metadata_json)
    return {
        "max_versions": metadata.max_versions,
        "cas_required": metadata.cas_required,
        "delete_after_s": metadata.delete_after_s,
        "custom": dict(metadata.custom),
    }


def _version_json(record: Record) -> dict[str, Any]:
    is_deleted = record.HasField("deleted_at")
    return {
        "version": record.version,
        "state": "destroyed" if record.destroyed else "deleted" if is_deleted else "stored",
        "created_at": timestamp(record.created_at),
        "deleted_at": timestamp(record.deleted_at) if is_deleted else None,
        "expires_at": timestamp(record.expires_at) if record.expires_at else None,
        "scheme": record.scheme,
        "format": payload_format(record.block_width) if record.block_width else None,
    }


def token_json(info: TokenInfo) -> dict[str, Any]:
    ends_at = info.lease_ends_at or info.expires_at
    return {
        "id": info.id,
        "name": info.name or "token",
        "subject": info.subject or ADMIN_SUBJECT,
        "login": info.login or None,
        "issued_by": list(info.issued_by),
        "policies": list(info.policies),
        **{right: list(getattr(info, right)) for right in RIGHTS},
        "expires_at": timestamp(ends_at) if ends_at < limits.LAST_DATE_S else None,
        "renewable": bool(info.lease_s),
    }


def listed_token_json(info: TokenInfo) -> dict[str, Any]:
    return token_json(info) | {"created_at": timestamp(info.created_at), "revoked": info.revoked}
