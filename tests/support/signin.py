"""Writes policies and roles on an embedded cluster, and logs in, through the sign-in API."""

import json

from reknit._core.signin.api import SigninApi
from tests.support.waiting import eventually


def policy_text(rules):
    """`rules` has each path's capabilities, as one text such as "read list"."""
    return json.dumps({"path": {p: {"capabilities": c.split()} for p, c in rules.items()}})


class Access:
    """The sign-in API of a cluster, as its admin unless a call gives another token."""

    def __init__(self, cluster, client=None):
        self.cluster, self.client = cluster, client or cluster.client
        self._api = SigninApi(self.client.cluster)

    async def ready(self):
        """Wait until every running service has read its peers' statements."""
        nodes = (n for name, n in self.cluster.nodes.items() if name in self.cluster._running)
        held = [node._credentials.statements for node in nodes]
        await eventually(lambda: all(each.is_current for each in held))
        return self

    async def call(self, line, token=None, /, **fields):
        operation, path = line.split()
        route = self._api.find(path)
        return await self._api.serve(route, operation, token or self.cluster.token, fields)

    async def policy(self, name, rules, token=None):
        return await self.call(f"POST sys/policies/acl/{name}", token, policy=policy_text(rules))

    async def approle(self, name, *policies, token=None, **fields):
        """Write a role, enabling AppRole if need be. Returns the fields of a login."""
        if "approle/" not in (await self.call("GET sys/auth")).data:
            await self.call("POST sys/auth/approle", type="approle")
        path = f"auth/approle/role/{name}"
        await self.call(f"POST {path}", token, policies=list(policies), **fields)
        role_id = (await self.call(f"GET {path}/role-id", token)).data["role_id"]
        secret_id = (await self.call(f"POST {path}/secret-id", token)).data["secret_id"]
        return {"role_id": role_id, "secret_id": secret_id}

    async def login(self, mount="approle", **fields):
        return (await self.call(f"POST auth/{mount}/login", **fields)).auth["client_token"]

    async def token_for(self, rules, name="test", **fields):
        """Return the token of a login whose one policy has these rules."""
        await self.policy(name, rules)
        return await self.login(**await self.approle(name, name, **fields))

    async def child(self, token=None, **fields):
        return (await self.call("POST auth/token/create", token, **fields)).auth["client_token"]
