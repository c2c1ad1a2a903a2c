"""The settings of a name or a mount, apart from its versions. None of this is secret."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest


@dataclass(frozen=True)
class Metadata:
    """A name's or a mount's retention settings and custom fields, as in Vault's KV engine."""

    created_at: float = 0
    """0 if the metadata was never set, or was erased."""
    updated_at: float = 0
    max_versions: int = 0
    cas_required: bool = False
    delete_after_s: float = 0
    custom: Mapping[str, str] = field(default_factory=dict)
    description: str = ""
    erased: int = 0
    """The name's highest version number at the last time that the whole name was erased."""
    pruned: int = 0
    """Versions up to this number were destroyed to keep within `max_versions`."""

    @property
    def forgotten(self) -> int:
        """Versions up to this number are gone, and are not even listed as destroyed."""
        return max(self.erased, self.pruned)

    def to_json(self) -> str:
        fields = {key: value for key, value in vars(self).items() if value}
        if not fields:
            return "{}"
        return json.dumps(fields, sort_keys=True, ensure_ascii=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Metadata":
        return cls(**json.loads(text or "{}"))


NO_METADATA = Metadata()


def require_custom(custom: Mapping[str, str]) -> None:
    if len(custom) > limits.CUSTOM_KEYS_MAX:
        raise BadRequest(f"custom metadata has at most {limits.CUSTOM_KEYS_MAX} keys")
    for key, value in custom.items():
        if not key:
            raise BadRequest("a key of custom metadata is empty")
        require_text(key, "a key of custom metadata", limits.CUSTOM_KEY_BYTES_MAX)
        require_text(value, f"the custom metadata {key!r}", limits.CUSTOM_VALUE_BYTES_MAX)


def require_text(text: object, what: str, bytes_max: int) -> None:
    if not isinstance(text, str):
        raise BadRequest(f"{what} must be text")
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise BadRequest(f"{what} is not valid UTF-8") from None
    if size > bytes_max:
        raise BadRequest(f"{what} is {size:,} bytes long, and the limit is {bytes_max}")


def require_retention(max_versions: object, delete_after_s: object) -> None:
    if type(max_versions) is not int or not 0 <= max_versions <= limits.KEEP_ALL:
        raise BadRequest(f"max_versions must be a whole number from 0 to {limits.KEEP_ALL}")
    is_number = isinstance(delete_after_s, int | float) and not isinstance(delete_after_s, bool)
    if not (is_number and 0 <= delete_after_s <= limits.DELETE_AFTER_MAX_S):  # type: ignore[operator]
        raise BadRequest("the time after which a version is deleted must be from 0 to 100 years")
