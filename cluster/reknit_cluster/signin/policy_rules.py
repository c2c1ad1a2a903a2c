"""Checks a policy's rules as it is written, so that no rule is kept which would be ignored."""

from collections.abc import Collection, Mapping, Sequence
from operator import attrgetter
from urllib.parse import quote

from reknit_cluster.errors import BadRequest, Forbidden
from reknit_cluster.signin.policies import (
    CONFIG,
    DENY,
    READING,
    ROUTES,
    SUDO,
    WRITING,
    Pattern,
    name_prefixes,
)

Rules = Mapping[str, Sequence[str]]
"""The capabilities for each path."""

SYSTEM = ("sys/", "auth/", "identity/", "cubbyhole/")
ALWAYS_ALLOWED = {
    "auth/token/create": {"create", "update"},
    "auth/token/lookup": {"read", "update"},
    "auth/token/lookup-self": {"read", "update"},
    "auth/token/renew": {"update"},
    "auth/token/renew-self": {"update"},
    "auth/token/revoke": {"update"},
    "auth/token/revoke-self": {"update"},
    "sys/capabilities": {"update"},
    "sys/capabilities-self": {"update"},
    "sys/health": {"read"},
    "sys/internal/ui/mounts": {"read"},
    "sys/internal/ui/mounts/*": {"read"},
    "sys/mounts": {"read", "list"},
    "sys/mounts/*": {"read"},
}
"""What every token may do. A policy may repeat any of this, and can deny none of it."""
_KNOWN = READING | WRITING | {DENY, SUDO}


def secret_rules(rules: Rules) -> dict[str, list[str]]:
    """Return the rules that are about secrets. Raises for any other that would change something."""
    for path, capabilities in rules.items():
        if path.startswith(SYSTEM) and not set(capabilities) <= ALWAYS_ALLOWED.get(path, set()):
            raise _refusal(
                path,
                "policies cover secrets only. Every token may look itself up, renew or revoke "
                "itself, and make children; the rest takes the right `admin` or `grant`",
            )
    return {path: sorted(set(each)) for path, each in rules.items() if not path.startswith(SYSTEM)}


def long_mounts(rules: Rules, existing: Collection[str]) -> list[str]:
    """Return the mounts of several parts that the rules reach: those that exist, or are spelt out.

    `team/kv/data/*` spells out the mount `team/kv/`, unless another mount holds that path.
    """
    patterns, found = list(map(Pattern, rules)), set()
    for pattern in patterns:
        parts = pattern.start.split("/")[: None if pattern.start == pattern.text else -1]
        depth = next((at for at, part in enumerate(parts) if at and part in (*ROUTES, CONFIG)), 0)
        if depth > 1 and not (mount := "/".join([*parts[:depth], ""])).startswith(tuple(existing)):
            found.add(mount)
    for mount in (each for each in existing if each.count("/") > 1):
        if any(mount.startswith(p.start) or p.start.startswith(mount) for p in patterns):
            found.add(mount)
    return sorted(found)


def unhidden_folders(rules: Rules) -> list[str]:
    """Return the folders whose contents a rule denies, but which a wider rule lets be listed."""
    ranked, found = sorted(map(Pattern, rules), key=attrgetter("rank"), reverse=True), []
    for folder in (path.removesuffix("/*") for path in rules if path.endswith("/*")):
        if DENY in rules[f"{folder}/*"] and {"metadata", "+"} & set(folder.split("/")[1:]):
            path = folder if "/metadata" in folder else folder.replace("/+", "/metadata", 1)
            best = next((rules[each.text] for each in ranked if each.matches(path)), ())
            if "list" in (given := rules.get(f"{path}/", best)) and DENY not in given:
                found.append(folder)
    return found


def require_enforceable(
    rules: Rules, mounts: Collection[str], rights: Mapping[str, Sequence[str]]
) -> None:
    """Raise unless every rule can be enforced, and lies within the writer's encoded `rights`."""
    for path, capabilities in rules.items():
        pattern, given = Pattern(path), set(capabilities)
        if unknown := given - _KNOWN:
            raise _refusal(path, f"there is no capability {min(unknown)[:32]!r}")
        if "{{" in path:
            raise _refusal(path, "Reknit has no identity engine, and so no templated paths")
        if "+*" in path:
            raise _refusal(path, "`+*` is not a valid use of wildcards")
        if "patch" in given and not given & {"read", DENY}:
            raise _refusal(path, "the gateway reads a secret to patch it, so `patch` needs `read`")
        if path.startswith(SYSTEM) or not (prefixes := name_prefixes(pattern, mounts)):
            routes = ", ".join(f"{route}/" for route in ROUTES)
            raise _refusal(path, f"it matches no secret. After the mount must come one of {routes}")
        needed = {"grant": given, "read": given & READING, "write": given & WRITING}
        for right in (each for each in needed if needed[each]):
            if not all(quote(each).startswith(tuple(rights.get(right, ()))) for each in prefixes):
                raise Forbidden(
                    f"the rule for {path[:200]!r} reaches beyond the names on which the token has "
                    f"the right `{right}`"
                )


def _refusal(path: str, reason: str) -> BadRequest:
    return BadRequest(f"the rule for {path[:200]!r} cannot be enforced: {reason}")
