"""Enables auth methods, and configures their providers and roles."""

import uuid
from collections.abc import Mapping

from reknit._core.admin import token_admin
from reknit._core.signin.call import Call, Document, Reply
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, NotFound
from reknit_cluster.model import loose
from reknit_cluster.signin import approle, auth_methods, jwt_terms
from reknit_cluster.signin.login_grants import ORPHAN
from reknit_cluster.signin.statements import Kind, Statement
from reknit_cluster.signin.terms import DEFAULT_POLICY, Terms, require_name

_TOKEN_METHOD = {"type": ORPHAN, "description": "token based credentials"}
_LIVES = ("default_lease_ttl", "max_lease_ttl")


async def list_methods(call: Call) -> Reply:
    found = await call.statements.under(Kind.METHOD)
    methods = {f"{m.name}/": _method_json(call, m.child_name(), m.terms) for m in found}
    return Reply(methods | {f"{ORPHAN}/": _method_json(call, ORPHAN, _TOKEN_METHOD)})


async def enable(call: Call) -> Reply:
    given = dict(call.fields) | loose.mapping(call.fields.get("config"), "config")
    given.pop("config", None)

    def new(old: Terms | None) -> Terms:
        if old:
            raise BadRequest(f"path is already in use at {call.mount}/")
        return auth_methods.method_terms(None, given)

    return Reply(warnings=(await call.statements.write(Kind.METHOD, _mount(call), new)).warnings)


async def read_method(call: Call) -> Reply:
    return Reply(_method_json(call, *await _enabled(call)))


async def read_tuning(call: Call) -> Reply:
    _, terms = await _enabled(call)
    lives = {key: terms.get(key) or limits.LEASE_MAX_S for key in _LIVES}
    return Reply(_config_json(terms) | lives | {"description": terms["description"]})


async def tune(call: Call) -> Reply:
    def tuned(old: Terms | None) -> Terms:
        if not old:
            raise BadRequest(f"No auth engine at {call.mount}/")
        return auth_methods.method_terms(old, call.fields)

    return Reply(warnings=(await call.statements.write(Kind.METHOD, _mount(call), tuned)).warnings)


async def disable(call: Call) -> Reply:
    return Reply(warnings=await call.statements.remove(Kind.METHOD, _mount(call)))


async def write_provider(call: Call) -> Reply:
    method = await _method_with_provider(call)
    terms, warnings = jwt_terms.provider_terms(method.terms["type"], call.fields)
    written = await call.statements.write(Kind.PROVIDER, method.child_name(), lambda _: terms)
    return Reply(warnings=[*warnings, *written.warnings])


async def read_provider(call: Call) -> Reply:
    method = await _method_with_provider(call)
    if not (provider := await call.statements.find(Kind.PROVIDER, method.child_name())):
        raise NotFound(f"auth/{method.name} has no provider")
    return Reply(jwt_terms.shown_provider(provider.terms))


async def write_role(call: Call) -> Reply:
    method, name = await method_of(call), require_name(call.name, "a role")
    # hvac repeats the role's name in the body.
    given = {key: value for key, value in call.fields.items() if key not in ("name", "role_name")}
    warnings: list[str] = []

    def edited(old: Terms | None) -> Terms:
        if method.terms["type"] == approle.TYPE and not (old or given.get("role_id")):
            given["role_id"] = new_uuid(call)
        terms, warnings[:] = auth_methods.role_terms(method.terms["type"], old, given)
        return terms

    written = await call.statements.write(Kind.ROLE, method.child_name(name), edited)
    warnings += await missing_policies(call, written.statement.terms["token_policies"])
    if written.statement.rights != method.rights and "" not in method.rights["grant"]:
        warnings.append(f"no login gets more than the writer of auth/{method.name} could give")
    return Reply(warnings=[*warnings, *written.warnings])


async def read_role(call: Call) -> Reply:
    _, role = await role_of(call)
    return Reply({key: value for key, value in role.terms.items() if key != "role_id"})


async def list_roles(call: Call) -> Reply:
    prefix = (await method_of(call)).child_name()
    if not (roles := await call.statements.under(Kind.ROLE, prefix)):
        raise NotFound(f"auth/{call.mount} has no role")
    return Reply({"keys": [role.name.removeprefix(prefix) for role in roles]})


async def remove_role(call: Call) -> Reply:
    name = (await method_of(call)).child_name(require_name(call.name, "a role"))
    return Reply(warnings=await call.statements.remove(Kind.ROLE, name))


async def method_of(call: Call) -> Statement:
    if not (method := await call.statements.find(Kind.METHOD, _mount(call))):
        raise NotFound(f"no auth method is enabled at auth/{call.mount}")
    return method


async def role_of(call: Call) -> tuple[Statement, Statement]:
    """Return the auth method and the role that a path names."""
    method, name = await method_of(call), require_name(call.name, "a role")
    if not (role := await call.statements.find(Kind.ROLE, method.child_name(name))):
        raise NotFound(f'role "{name}" does not exist at auth/{method.name}')
    return method, role


async def missing_policies(call: Call, names: list[str]) -> list[str]:
    """Return a warning for each of the policies that does not exist."""
    return [
        f"there is no policy {name!r}, and a token that names a missing policy gets nothing"
        for name in names
        if name != DEFAULT_POLICY and not await call.statements.exists(Kind.POLICY, name)
    ]


def new_uuid(call: Call) -> str:
    """Return 128 random bits, in the form that Vault's ids have."""
    return str(uuid.UUID(bytes=call.cluster.runtime.random(16)))


async def _enabled(call: Call) -> tuple[str, Terms]:
    """Return the key and the terms of the method that a path names, which may be built in."""
    if call.mount == ORPHAN:
        await token_admin.check(call.cluster, call.token)
        return ORPHAN, _TOKEN_METHOD
    if not (method := await call.statements.find(Kind.METHOD, _mount(call))):
        raise BadRequest(f"No auth engine at {call.mount}/")
    return method.child_name(), method.terms


async def _method_with_provider(call: Call) -> Statement:
    if (method := await method_of(call)).terms["type"] == approle.TYPE:
        raise BadRequest("an AppRole method has no config")
    return method


def _mount(call: Call) -> str:
    if (mount := require_name(call.mount, "an auth method")) == ORPHAN:
        raise BadRequest(f"auth/{ORPHAN} is built in, and cannot be changed")
    return mount


def _method_json(call: Call, key: str, terms: Terms) -> Document:
    identifier = uuid.uuid5(uuid.NAMESPACE_OID, f"{call.cluster.manifest.cluster} auth {key}")
    return {
        "type": terms["type"],
        "description": terms["description"],
        "uuid": str(identifier),
        "accessor": f"auth_{terms['type']}_{identifier.hex[:8]}",
        "config": _config_json(terms),
        "options": {},
        "local": False,
        "seal_wrap": False,
        "external_entropy_access": False,
    }


def _config_json(terms: Mapping[str, object]) -> Document:
    config = {key: terms.get(key, 0) for key in _LIVES}
    if terms.get("listing_visibility") == "unauth":
        config["listing_visibility"] = "unauth"
    return config | {
        "force_no_cache": False,
        "token_type": terms.get("token_type", "default-service"),
    }
