"""The REST API's requests as OpenAPI. The routes parse for themselves, so this only describes."""

from importlib import metadata
from typing import Any

from reknit_cluster import limits

_TEXT = {"type": "string"}
_PREFIX = {"type": "string", "maxLength": limits.NAME_BYTES_MAX}
_PREFIXES = {"type": "array", "items": _PREFIX}
_NUMBER = {"type": "integer", "minimum": 1}
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_JSON = {"application/json": {"schema": {"type": "object"}}}
_PROBLEM = {
    "description": "An error",
    "content": {
        "application/problem+json": {
            "schema": {"type": "object", "required": ["status", "title", "detail", "code"]}
        }
    },
}


def openapi() -> dict[str, Any]:
    name = _parameter("path", "name", _PREFIX | {"minLength": 1, "examples": ["password"]})
    conditions = [
        _parameter("header", header, _TEXT | {"examples": ['"1"', "*"]})
        for header in ("If-Match", "If-None-Match")
    ]
    reading = [
        name,
        *conditions,
        _parameter("query", "version", _NUMBER),
        _parameter("header", "Range", _TEXT | {"examples": ["bytes=0-3"]}),
    ]
    value = {"200": _BYTES, "206": _BYTES, "304": {}}
    writing = [name, *conditions, _parameter("query", "profile", _TEXT | {"default": "default"})]
    deleting = [name, *conditions, _parameter("query", "destroy", {"type": "boolean"})]
    listing = [
        _parameter("query", key, schema)
        for key, schema in {"prefix": _PREFIX, "after": _PREFIX, "limit": _NUMBER}.items()
    ]
    by_id, job, document = [_parameter("path", "id", _TEXT)], {"202": _JSON}, {"200": _JSON}
    drill = _object(
        {
            "nodes": {"type": "array", "items": _TEXT},
            "fault": {"enum": ["kill", "wipe", "corrupt"]},
        },
        required=True,
    )
    rights = dict.fromkeys(("read", "write", "admin"), _PREFIXES)
    token, prefix = _object(rights | {"ttl_s": {"type": "number"}}), _object({"prefix": _PREFIX})
    public: dict[str, Any] = {"security": []}
    paths = {
        "/api/v1/secrets/{name}": {
            "put": _operation("Store a new version", {"201": _JSON}, writing, _BYTES),
            "get": _operation("Read a version", value, reading),
            "head": _operation("Find a version and its size", value, reading),
            "delete": _operation("Hide the latest version, or erase all", {"204": {}}, deleting),
        },
        "/api/v1/secrets": {"get": _operation("List names", document, listing)},
        "/api/v1/status": {"get": _operation("The cluster's health", document)},
        "/api/v1/drills": {"post": _operation("Begin a drill", job, body=drill)},
        "/api/v1/scrubs": {"post": _operation("Check every share", job, body=prefix)},
        "/api/v1/refreshes": {"post": _operation("Re-randomise every share", job, body=prefix)},
        "/api/v1/rebuilds": {"post": _operation("Rebuild the catalog from the nodes", job)},
        "/api/v1/jobs": {"get": _operation("The latest jobs", document)},
        "/api/v1/jobs/{id}": {"get": _operation("One job", document, by_id)},
        "/api/v1/tokens": {
            "post": _operation("Issue a narrower token", {"201": _JSON}, body=token),
            "get": _operation("List tokens", document),
        },
        "/api/v1/tokens/{id}": {"delete": _operation("Revoke a token", {"204": {}}, by_id)},
        "/healthz": {"get": _operation("The gateway is alive", document) | public},
        "/readyz": {"get": _operation("A put would succeed", document) | public},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Reknit", "version": metadata.version("reknit")},
        "paths": paths,
        "security": [{"token": []}],
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _operation(
    summary: str,
    answers: dict[str, Any],
    parameters: list[dict[str, Any]] | None = None,
    body: dict[str, Any] | None = None,
) -> dict[str, Any]:
    responses = {
        status: {"description": "Success", "content": content}
        for status, content in answers.items()
    }
    return {
        "summary": summary,
        "parameters": parameters or [],
        "responses": responses | {"default": _PROBLEM},
        **({"requestBody": {"content": body}} if body else {}),
    }


def _parameter(place: str, name: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"in": place, "name": name, "required": place == "path", "schema": schema}


def _object(fields: dict[str, Any], *, required: bool = False) -> dict[str, Any]:
    schema = {"type": "object", "properties": fields, "additionalProperties": False}
    return {"application/json": {"schema": schema | ({"required": [*fields]} if required else {})}}
