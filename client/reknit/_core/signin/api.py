"""Finds the handler for one of Vault's paths for policies, auth methods, logins and tokens.

The gateway serves these paths under /v1/, and a direct client calls them in its own process.
"""

import json
import re
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

from reknit._core.cluster import Cluster
from reknit._core.signin import approle_routes as approles
from reknit._core.signin import method_routes as methods
from reknit._core.signin import policy_routes as policies
from reknit._core.signin import token_routes as tokens
from reknit._core.signin.call import Call, Document, Reply
from reknit._core.signin.login_routes import LoginRoutes
from reknit_cluster.errors import BadRequest

Handler: TypeAlias = Callable[[Call], Awaitable[Reply]]
_MOUNT, _NAME = "(?P<mount>[^/]+)", "(?P<name>[^/]+)"
_ROLE = f"auth/{_MOUNT}/role/{_NAME}"
_LIST_POLICIES = {"GET": policies.list_names, "LIST": policies.list_names}
_CHANGE_POLICY = {"POST": policies.write, "DELETE": policies.remove}
_TUNE = {"GET": methods.read_tuning, "POST": methods.tune}
_WITH_A_TOKEN: dict[str, Mapping[str, Handler]] = {
    "sys/(?:policy|policies/acl)": _LIST_POLICIES,
    "sys/policy/(?P<name>.+)": _CHANGE_POLICY | {"GET": partial(policies.read, "rules")},
    "sys/policies/acl/(?P<name>.+)": _CHANGE_POLICY | {"GET": partial(policies.read, "policy")},
    "sys/auth": {"GET": methods.list_methods},
    f"sys/(?:mounts/)?auth/{_MOUNT}/tune": _TUNE,
    f"sys/mounts/auth/{_MOUNT}": {"GET": methods.read_method},
    "sys/auth/(?P<mount>.+)": {
        "GET": methods.read_method,
        "POST": methods.enable,
        "DELETE": methods.disable,
    },
    "auth/token/create": {"POST": tokens.create},
    "auth/token/create-orphan": {"POST": tokens.create_orphan},
    "auth/token/accessors": {"LIST": tokens.list_accessors},
    "auth/token/lookup": {"POST": tokens.look_up, "GET": tokens.look_up_self},
    "auth/token/lookup-self": {"POST": tokens.look_up_self, "GET": tokens.look_up_self},
    "auth/token/lookup-accessor": {"POST": tokens.look_up_accessor},
    "auth/token/renew": {"POST": tokens.renew},
    "auth/token/renew-self": {"POST": tokens.renew_self},
    "auth/token/renew-accessor": {"POST": tokens.renew_accessor},
    "auth/token/revoke": {"POST": tokens.revoke},
    "auth/token/revoke-self": {"POST": tokens.revoke_self},
    "auth/token/revoke-accessor": {"POST": tokens.revoke_accessor},
    "auth/token/revoke-orphan": {"POST": tokens.refuse_revoke_orphan},
    "auth/token/revoke-subject": {"POST": tokens.revoke_subject},
    f"auth/{_MOUNT}/config": {"GET": methods.read_provider, "POST": methods.write_provider},
    f"auth/{_MOUNT}/role": {"LIST": methods.list_roles},
    _ROLE: {"GET": methods.read_role, "POST": methods.write_role, "DELETE": methods.remove_role},
    f"{_ROLE}/role-id": {"GET": approles.read_role_id, "POST": approles.write_role_id},
    f"{_ROLE}/secret-id": {"POST": approles.new_secret_id, "LIST": approles.list_secret_ids},
    f"{_ROLE}/custom-secret-id": {"POST": approles.refuse_custom_secret_id},
    **{
        f"{_ROLE}/{part}/{verb}": dict.fromkeys(operations, partial(handler, find))
        for part, find in (
            ("secret-id", approles.by_secret_id),
            ("secret-id-accessor", approles.by_accessor),
        )
        for verb, operations, handler in (
            ("lookup", ["POST"], approles.look_up),
            ("destroy", ["POST", "DELETE"], approles.destroy),
        )
    },
}


class Route(NamedTuple):
    """What a path leads to."""

    handlers: Mapping[str, Handler]
    """The handler for each operation: GET, LIST, POST or DELETE."""
    names: Mapping[str, str]
    """The `mount` and the `name` that are in the path."""
    needs_token: bool


class SigninApi:
    """One process's sign-in API."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, logins = cluster, LoginRoutes(cluster)
        open_to_all: dict[str, Mapping[str, Handler]] = {
            f"auth/{_MOUNT}/login": {"POST": logins.log_in},
            f"auth/{_MOUNT}/oidc/auth_url": {"POST": logins.begin_oidc},
            f"auth/{_MOUNT}/oidc/callback": {"GET": logins.finish_oidc, "POST": logins.finish_oidc},
        }
        self._routes = [
            (re.compile(path), handlers, table is _WITH_A_TOKEN)
            for table in (open_to_all, _WITH_A_TOKEN)
            for path, handlers in table.items()
        ]

    def find(self, path: str) -> Route | None:
        if not path.startswith(("auth/", "sys/")):
            return None
        for pattern, handlers, needs_token in self._routes:
            if found := pattern.fullmatch(path.removesuffix("/")):
                return Route(handlers, found.groupdict(), needs_token)
        return None

    async def serve(self, route: Route, operation: str, token: str, fields: Document) -> Reply:
        try:  # A lone surrogate, such as "\ud800", fits in JSON and in no message to a node.
            json.dumps([route.names, fields], ensure_ascii=False, allow_nan=False).encode()
        except (ValueError, TypeError, RecursionError):
            raise BadRequest("the request is not valid JSON in UTF-8") from None
        return await route.handlers[operation](Call(self._cluster, token, fields, **route.names))
