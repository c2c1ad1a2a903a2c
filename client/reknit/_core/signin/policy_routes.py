"""Writes, reads, lists and removes policies."""

import base64
from contextlib import suppress
from functools import partial

from reknit._core.admin import mounts
from reknit._core.signin import policy_text
from reknit._core.signin.call import Call, Reply
from reknit_cluster.errors import BadRequest, NotFound
from reknit_cluster.signin import policy_rules
from reknit_cluster.signin.statements import Kind, Statement
from reknit_cluster.signin.terms import BUILT_IN_POLICIES, DEFAULT_POLICY, require_name


async def write(call: Call) -> Reply:
    name, token, cluster = _own_name(call), call.token, call.cluster
    if not (text := call.text("policy") or call.text("rules")):
        raise BadRequest("'policy' parameter not supplied or empty")
    with suppress(ValueError):  # Vault also takes a policy in base64.
        text = base64.b64decode(text, validate=True).decode()
    # Parsing is slow, so it waits until the coordinator has accepted the token.
    existing = await mounts.find(cluster, token)
    rules = policy_rules.secret_rules(
        await cluster.runtime.offload(partial(policy_text.parse, text))
    )
    terms = {"text": text, "rules": rules, "mounts": policy_rules.long_mounts(rules, existing)}
    written = await call.statements.write(Kind.POLICY, name, lambda _: terms)
    wide = [path for path in rules if path.startswith(("*", "+"))]
    warnings = [
        f"the rule for {path!r} covers secrets only, and not sys/ or auth/" for path in wide
    ]
    warnings += [
        f"as in Vault, the deny on {folder + '/*'!r} does not stop a wider rule from listing that "
        f"folder itself: deny {folder!r} too"
        for folder in await cluster.runtime.offload(partial(policy_rules.unhidden_folders, rules))
    ]
    return Reply(warnings=[*warnings, *written.warnings])


async def read(field: str, call: Call) -> Reply:
    """`field` is where the text goes, which differs between Vault's two paths for policies."""
    name = require_name(call.name, "a policy")
    if found := await call.statements.find(Kind.POLICY, name):
        text = await call.cluster.runtime.offload(partial(_true_text, found))
    elif name in BUILT_IN_POLICIES:
        always = {path: sorted(each) for path, each in policy_rules.ALWAYS_ALLOWED.items()}
        text = policy_text.to_text(always) if name == DEFAULT_POLICY else ""
    else:
        raise NotFound(f"there is no policy {name!r}")
    return Reply({"name": name, field: text})


async def list_names(call: Call) -> Reply:
    names = sorted(
        [*(p.name for p in await call.statements.under(Kind.POLICY)), *BUILT_IN_POLICIES]
    )
    return Reply({"keys": names, "policies": names})


async def remove(call: Call) -> Reply:
    return Reply(warnings=await call.statements.remove(Kind.POLICY, _own_name(call)))


def _own_name(call: Call) -> str:
    if (name := require_name(call.name, "a policy")) in BUILT_IN_POLICIES:
        raise BadRequest(f"the policy {name} is built in, and cannot be changed: use another name")
    return name


def _true_text(policy: Statement) -> str:
    """Nodes enforce the rules and never parse the text, so a writer could make the two differ."""
    with suppress(BadRequest):
        if (
            policy_rules.secret_rules(policy_text.parse(policy.terms["text"]))
            == policy.terms["rules"]
        ):
            return str(policy.terms["text"])
    return policy_text.to_text(policy.terms["rules"])
