"""Validates a change to a name's metadata, from the REST API or the SDK, for the coordinator."""

from collections.abc import Mapping
from typing import Any

from reknit_cluster.errors import BadRequest
from reknit_cluster.model.metadata import require_custom, require_retention
from reknit_protos.coordinator_pb2 import Settings


def settings_of(fields: Mapping[str, Any]) -> Settings:
    """Convert a JSON merge patch into the coordinator's message. Raises BadRequest.

    None resets a setting to its default. In `custom`, None removes that key, and None in place of
    `custom` removes every key.
    """
    given = {key: value for key, value in fields.items() if value is not None}
    require_retention(given.get("max_versions", 0), given.get("delete_after_s", 0))
    if not isinstance(given.get("cas_required", False), bool):
        raise BadRequest("cas_required must be true or false")
    custom = given.get("custom", {})
    if not isinstance(custom, Mapping):
        raise BadRequest("custom metadata must be an object, with text for each key")
    removed = [key for key, value in custom.items() if value is None]
    kept = {key: value for key, value in custom.items() if value is not None}
    require_custom(kept)
    require_custom(dict.fromkeys(removed, ""))
    return Settings(
        cas_required=given.get("cas_required", False) if "cas_required" in fields else None,
        max_versions=given.get("max_versions", 0) if "max_versions" in fields else None,
        delete_after_s=given.get("delete_after_s", 0) if "delete_after_s" in fields else None,
        custom=kept,
        custom_removed=removed,
        replaces_custom="custom" in fields and "custom" not in given,
    )
