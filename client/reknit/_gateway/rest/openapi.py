"""The REST API as OpenAPI. The routes parse for themselves, so this only describes."""

from importlib import metadata
from typing import Any, TypeAlias

from reknit_cluster import limits

Schema: TypeAlias = dict[str, Any]

_TEXT: Schema = {"type": "string"}
_FLAG: Schema = {"type": "boolean"}
_COUNT: Schema = {"type": "integer", "minimum": 0}
_NUMBER: Schema = {"type": "integer", "minimum": 1}
_TIME: Schema = {"type": "string", "format": "date-time"}
_PREFIX: Schema = {"type": "string", "maxLength": limits.NAME_BYTES_MAX}
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_INTRODUCTION = (
    "Press **Authorize**, and give the token from `.reknit/client.env`. "
    "The Vault-compatible API, under `/v1/`, is not described here."
)


def openapi() -> Schema:
    by_tag = {"Secrets": _secrets(), "Cluster": _cluster(), "Tokens": _tokens()}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Reknit",
            "version": metadata.version("reknit"),
            "description": _INTRODUCTION,
        },
        "paths": {
            path: {method: operation | {"tags": [tag]} for method, operation in methods.items()}
            for tag, paths in by_tag.items()
            for path, methods in paths.items()
        },
        "security": [{"token": []}],
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _secrets() -> Schema:
    name = _parameter("path", "name", _PREFIX | {"minLength": 1, "examples": ["password"]})
    version = _parameter("query", "version", _NUMBER, "The latest, if it is left out.")
    conditional = [
        name,
        _parameter("header", "If-Match", _TEXT, 'Only on this version, such as `"3"`.'),
        _parameter("header", "If-None-Match", _TEXT, "`*`: only if there is no current version."),
    ]
    reading = [*conditional, version, _parameter("header", "Range", _TEXT, "Such as `bytes=0-3`.")]
    writing = [
        *conditional,
        _parameter("query", "profile", _TEXT | {"default": "default"}),
        _parameter("header", "Idempotency-Key", _TEXT, "Random. A repeat of it stores nothing."),
    ]
    destroy = _parameter("query", "destroy", _FLAG, "Erase that version, or all, for good.")
    listing = [
        _parameter("query", key, schema)
        for key, schema in {"prefix": _PREFIX, "after": _PREFIX, "limit": _NUMBER}.items()
    ]
    value, secret = {"200": _BYTES, "206": _BYTES, "304": {}}, _object(name=_TEXT, version=_NUMBER)
    page = _object(secrets=_list(secret), next=_or_null(_TEXT))
    browsed = _object(name=_TEXT, version=_COUNT, hidden=_FLAG)
    folder = _object(folders=_list(_TEXT), secrets=_list(browsed), next=_or_null(_TEXT))
    share = _object(node=_TEXT, state={"enum": ["held", "unverified", "unreachable", "missing"]})
    placement = _object(version=_NUMBER, group=_TEXT, scheme=_TEXT, shares=_list(share))
    entry = _object(
        version=_NUMBER,
        state={"enum": ["stored", "deleted", "destroyed"]},
        created_at=_TIME,
        deleted_at=_or_null(_TIME),
        expires_at=_or_null(_TIME),
        scheme=_TEXT,
        format=_or_null(_NUMBER),
    )
    history = _json(_object(versions=_list(entry), next=_or_null(_NUMBER)))
    settings = {
        "max_versions": _COUNT,
        "cas_required": _FLAG,
        "delete_after_s": {"type": "number", "minimum": 0},
        "custom": {"type": "object", "additionalProperties": _TEXT},
    }
    after = _parameter("query", "after", _NUMBER)
    return {
        "/api/v1/secrets/{name}": {
            "put": _operation("Store a new version", {"201": _json(secret)}, writing, _BYTES),
            "get": _operation("Read a version", value, reading),
            "head": _operation("Find a version and its size", value, reading),
            "delete": _operation("Hide or erase", {"204": {}}, [*conditional, version, destroy]),
        },
        "/api/v1/secrets": {"get": _operation("List names", {"200": _json(page)}, listing)},
        "/api/v1/browse": {"get": _operation("List one folder", {"200": _json(folder)}, listing)},
        "/api/v1/placement/{name}": {
            "get": _operation("Where each share is", {"200": _json(placement)}, [name, version])
        },
        "/api/v1/history/{name}": {
            "get": _operation("List a name's versions", {"200": history}, [name, after])
        },
        "/api/v1/undelete/{name}": {
            "post": _operation("Bring a version back", {"200": _json(secret)}, [name, version])
        },
        "/api/v1/metadata/{name}": {
            "get": _operation(
                "Read a name's settings", {"200": _json(_object(**settings))}, [name]
            ),
            "patch": _operation("Change them", {"204": {}}, [name], _body(settings)),
        },
    }


def _cluster() -> Schema:
    state = {"enum": ["running", "succeeded", "failed"]}
    counts = dict.fromkeys(("done", "total", "repaired_bytes", "wire_bytes"), _COUNT)
    job = _object(id=_TEXT, kind=_TEXT, state=state, **counts, error=_or_null(_TEXT))
    node = _object(name=_TEXT, state={"enum": ["up", "down", "repairing"]}, shares=_COUNT)
    health = {"enum": ["healthy", "degraded", "unavailable"]}
    status = _json(_object(health=health, summary=_TEXT, shares_missing=_COUNT, nodes=_list(node)))
    drill = {"nodes": _list(_TEXT), "fault": {"enum": ["kill", "wipe", "corrupt"]}}
    move = _body({"from": _TEXT, "to": _TEXT, "profile": _TEXT, "prefix": _PREFIX}, "from", "to")
    begun, prefix = {"202": _json(job)}, _body({"prefix": _PREFIX})
    scheme = _object(name=_TEXT, groups=_list(_TEXT), spec=_TEXT, need=_NUMBER, hide=_COUNT)
    profiles = _json(_object(profiles=_list(scheme)))
    profile = [
        _parameter("path", "name", _TEXT | {"examples": ["default"]}),
        _parameter("query", "group", _TEXT),
    ]
    audit = _json(_object(spec=_TEXT, leak=_COUNT, leak_by_size=_list(_COUNT), sampled=_FLAG))
    fates = {"enum": ["current", "destroyed", "superseded", "unfinished", "unknown", None]}
    share = _object(id=_TEXT, name=_TEXT, version=_or_null(_NUMBER), epoch=_COUNT, fate=fates)
    held = _json(_object(shares=_list(share), next=_or_null(_NUMBER), set_aside=_list(_TEXT)))
    of_node = [
        _parameter("path", "node", _TEXT | {"examples": ["node-1"]}),
        _parameter("query", "prefix", _PREFIX),
        _parameter("query", "exact", _FLAG, "The prefix is a whole name."),
        _parameter("query", "fates", _FLAG, "Add what the catalog says of each share."),
        _parameter("query", "after", _NUMBER),
    ]
    by_id, public = [_parameter("path", "id", _TEXT)], {"security": list[Any]()}
    return {
        "/api/v1/status": {"get": _operation("The cluster's health", {"200": status})},
        "/api/v1/profiles": {"get": _operation("What each profile costs", {"200": profiles})},
        "/api/v1/profiles/{name}/audit": {
            "get": _operation("What coalitions of nodes can learn", {"200": audit}, profile)
        },
        "/api/v1/drills": {"post": _operation("Begin a drill", begun, [], _body(drill, *drill))},
        "/api/v1/scrubs": {"post": _operation("Check every share", begun, [], prefix)},
        "/api/v1/refreshes": {"post": _operation("Re-randomise every share", begun, [], prefix)},
        "/api/v1/moves": {"post": _operation("Move to a group or profile", begun, [], move)},
        "/api/v1/rebuilds": {"post": _operation("Rebuild the catalog from the nodes", begun)},
        "/api/v1/nodes/{node}/shares": {
            "get": _operation("A node's own list of its shares", {"200": held}, of_node)
        },
        "/api/v1/jobs": {
            "get": _operation("The latest jobs", {"200": _json(_object(jobs=_list(job)))})
        },
        "/api/v1/jobs/{id}": {"get": _operation("One job", {"200": _json(job)}, by_id)},
        "/healthz": {
            "get": _operation("The gateway is alive", {"200": _json(_object(alive=_FLAG))}) | public
        },
        "/readyz": {
            "get": _operation("A put would succeed", {"200": _json(_object(ready=_FLAG))}) | public
        },
    }


def _tokens() -> Schema:
    rights = dict.fromkeys(("read", "write", "admin"), _list(_PREFIX))
    token = {"id": _TEXT, **rights, "expires_at": _TIME, "revoked": _FLAG}
    issued, wanted = _json(_object(**token, token=_TEXT)), rights | {"ttl_s": {"type": "number"}}
    by_id = [_parameter("path", "id", _TEXT)]
    own = _json(_object(id=_TEXT, **rights, expires_at=_or_null(_TIME)))
    outcome = _object(
        id=_TEXT,
        listed=_or_null(_FLAG),
        descendants=_or_null(_COUNT),
        unconfirmed={"type": "object", "additionalProperties": _TEXT},
    )
    revoked = {"200": _json(outcome), "204": {}}
    prefer = _parameter("header", "Prefer", _TEXT, "`return=representation`: say what came of it.")
    return {
        "/api/v1/tokens": {
            "post": _operation("Issue a narrower token", {"201": issued}, [], _body(wanted)),
            "get": _operation(
                "List tokens", {"200": _json(_object(tokens=_list(_object(**token))))}
            ),
        },
        "/api/v1/tokens/self": {
            "get": _operation("This token's rights", {"200": own}),
            "delete": _operation("Revoke this token", revoked, [prefer]),
        },
        "/api/v1/tokens/{id}": {"delete": _operation("Revoke a token", revoked, [*by_id, prefer])},
    }


def _operation(
    summary: str,
    answers: Schema,
    parameters: list[Schema] | None = None,
    body: Schema | None = None,
) -> Schema:
    responses = {
        status: {"description": "Success", "content": content}
        for status, content in answers.items()
    }
    problem = _object(status=_COUNT, title=_TEXT, detail=_TEXT, code=_TEXT)
    error = {
        "description": "An error",
        "content": {"application/problem+json": {"schema": problem}},
    }
    return {
        "summary": summary,
        "parameters": parameters or [],
        "responses": responses | {"default": error},
        **({"requestBody": {"content": body}} if body else {}),
    }


def _parameter(place: str, name: str, schema: Schema, description: str = "") -> Schema:
    parameter = {"in": place, "name": name, "required": place == "path", "schema": schema}
    return parameter | ({"description": description} if description else {})


def _body(fields: Schema, *required: str) -> Schema:
    return _json(_object(**fields) | {"required": [*required], "additionalProperties": False})


def _object(**fields: Any) -> Schema:
    return {"type": "object", "properties": fields, "required": [*fields]}


def _list(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def _or_null(schema: Schema) -> Schema:
    return schema | {"type": [schema["type"], "null"]}


def _json(schema: Schema) -> Schema:
    return {"application/json": {"schema": schema}}
