"""The REST API's parameters and JSON bodies, which FastAPI validates and describes.

Types are checked here. Rules that the direct client needs too, such as the limits on names and
retention, are checked in `reknit._core`.
"""

import re
from typing import Annotated, Any, ClassVar

from fastapi import Path
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from reknit_cluster import limits


def _parse_number(text: str) -> int | None:
    if text and not (re.fullmatch("[0-9]{1,18}", text) and int(text)):
        raise ValueError("must be a whole number, from 1")
    return int(text) if text else None


def _require_not_empty(text: str) -> str:
    if not text:
        raise ValueError("is empty: give a number, or leave the parameter out")
    return text


def _parse_flag(text: str | bool) -> bool:
    if (word := str(text).lower()) not in ("true", "false", "1", "0"):
        raise ValueError("must be true or false")
    return word in ("true", "1")


def _expand_flag(value: Any) -> Any:
    return [""] * value if isinstance(value, bool) else value


Name = Annotated[str, Path(examples=["password"], description="The secret's name.")]
Id = Annotated[str, Path(alias="id")]
Prefix = Annotated[str, WithJsonSchema({"type": "string", "maxLength": limits.NAME_BYTES_MAX})]
Flag = Annotated[bool, BeforeValidator(_parse_flag)]
Number = Annotated[
    int | None, BeforeValidator(_parse_number), WithJsonSchema({"type": "integer", "minimum": 1})
]
"""A whole number from 1, in a query. An empty parameter counts as absent."""
Version = Annotated[Number, Field(description="The latest, if it is left out.")]
VersionToChange = Annotated[Version, BeforeValidator(_require_not_empty)]
"""A version parameter that may be absent, but not empty.

Otherwise `?version=$V` with an unset shell variable would make a destroy erase every version.
"""


def header_docs(descriptions: dict[str, str]) -> dict[str, Any]:
    """Describe for OpenAPI the headers that an endpoint reads from the request itself."""
    text = {"in": "header", "schema": {"type": "string"}}
    return {"parameters": [text | {"name": k, "description": v} for k, v in descriptions.items()]}


class Body(BaseModel):
    """A JSON object with only the declared fields, and no conversion between types."""

    model_config = ConfigDict(strict=True, extra="forbid", hide_input_in_errors=True)
    bytes_max: ClassVar[int] = limits.SMALL_BYTES

    @classmethod
    def field_list(cls) -> str:
        names = [field.alias or name for name, field in cls.model_fields.items()]
        return f"the fields {', '.join(names)}" if names else "no fields"


class DrillBody(Body):
    """The nodes on which to inject a fault, and which fault."""

    nodes: list[str]
    fault: str = Field(json_schema_extra={"enum": ["kill", "wipe", "corrupt"]})


class PrefixBody(Body):
    """Limits a job to the names that start with `prefix`."""

    prefix: Prefix = ""


class MoveBody(PrefixBody):
    """The groups to move between. Without `profile`, each version keeps its own."""

    source: str = Field(alias="from")
    destination: str = Field(alias="to")
    profile: str = ""


class SettingsBody(Body):
    """A JSON merge patch: a field that is absent is left alone, and null resets one."""

    bytes_max: ClassVar[int] = limits.DOCUMENT_SMALL_BYTES
    max_versions: int | None = None
    cas_required: bool | None = None
    delete_after_s: float | None = None
    custom: dict[str, str | None] | None = None


class TokenBody(Body):
    """A new token's life, and the prefixes of each right. `"admin": true` means every name."""

    read: list[Prefix] = []
    write: list[Prefix] = []
    admin: Annotated[list[Prefix], BeforeValidator(_expand_flag)] = []
    grant: list[Prefix] = []
    policies: list[str] = []
    name: str = ""
    ttl_s: float = limits.TOKEN_TTL_S
