"""Gives Reknit and the real Vault the same policies and requests, and compares every answer.

The requests change both stores alike, so that a key is new at some times and exists at others.
"""

import json
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest

from tests.support.peers import real_vault
from tests.support.signin import policy_text
from tests.support.waiting import wait_for

pytestmark = pytest.mark.peers

SEEDS, TOKENS_PER_SEED, REQUESTS_PER_TOKEN = 4, 40, 20
WORDS = ("a", "ab", "b")
KEYS = [*WORDS, *map("/".join, product(WORDS[:2], WORDS)), "a/a/a", "a/b/ab", "ab/a/b", "a/+b"]
FOLDERS = ("", "a", "ab", "b", "a/a", "a/b", "ab/a")
CAPABILITIES = ("create", "read", "update", "patch", "delete", "list")
METHODS = {
    "data": ("GET", "POST", "POST", "PATCH", "DELETE"),
    "metadata": ("GET", "POST", "PATCH", "DELETE", "LIST", "LIST", "LIST"),
    "delete": ("POST",),
    "undelete": ("POST",),
    "destroy": ("POST",),
    "config": ("GET", "POST"),
}
ROUTES = (*METHODS, *["data", "metadata"] * 3)
BODIES = {"data": {"data": {"a": "1"}}, "metadata": {"custom_metadata": {"a": "1"}}}
BODIES |= {"config": {"cas_required": False}}
BODIES |= {route: {"versions": [1]} for route in ("delete", "undelete", "destroy")}


@pytest.fixture(scope="module")
def stores(api, tmp_path_factory):
    with real_vault(tmp_path_factory.mktemp("vault")) as vault:
        yield vault, api


class Dice(random.Random):
    """Draws rules and requests from so few words that several rules often match one request."""

    def place(self, mount):
        route = self.choice(ROUTES)
        method = self.choice(METHODS[route])
        if route == "config":
            return method, route, f"{mount}/config"
        if method != "LIST":
            return method, route, f"{mount}/{route}/{self.choice(KEYS)}"
        return method, route, f"{mount}/{route}/{self.choice(FOLDERS)}".rstrip("/") + self.slash()

    def slash(self):
        return self.choice(("", "/"))

    def pattern(self, path):
        """Return a path, with wildcards in place of some of its parts and of its ending."""
        text = "/".join("+" if self.random() < 0.2 else part for part in path.split("/"))
        if self.random() < 0.5:
            cuts = [at + 1 for at, letter in enumerate(text) if letter == "/"] * 3
            text = text[: self.choice([*cuts, len(text), self.randrange(len(text))])] + "*"
        return text.replace("+*", "+/*")

    def capabilities(self):
        given = {each for each in CAPABILITIES if self.random() < 0.55}
        given |= {"read"} if "patch" in given else set()
        return sorted(given | {each for each in ("deny", "sudo") if self.random() < 0.12})

    def policy(self, patterns):
        """Return a policy in HCL or in JSON. Only HCL can give one path twice."""
        rules = [(each, self.capabilities()) for each in self.choices(patterns, k=5)]
        if self.random() < 0.5:
            return policy_text({path: " ".join(given) for path, given in rules})
        return "".join(f'path "{p}" {{\n  capabilities = {json.dumps(c)}\n}}\n' for p, c in rules)


def at_both(stores, line, **fields):
    return [store.call(line, **fields) for store in stores]


def compare_one_token(stores, dice, name, mounts, tally):
    """Make a token with new policies at both stores. Returns what the two disagree on."""
    places = [dice.place(dice.choice(mounts)) for _ in range(REQUESTS_PER_TOKEN)]
    patterns = [dice.pattern(path) for _, _, path in dice.choices(places[:6], k=10)]
    policies = {f"{name}-{number}": dice.policy(patterns) for number in range(dice.randint(1, 3))}
    for policy, text in policies.items():
        at_both(stores, f"POST sys/policies/acl/{policy}", policy=text)
    made = at_both(stores, "POST auth/token/create", policies=list(policies))
    callers = [(s, each["auth"]["client_token"]) for s, each in zip(stores, made, strict=True)]
    tally["policies"] += len(policies)

    # Vault reports capabilities on MOUNT/metadata that are not those by which it lists that path.
    differences, paths = [], sorted({p for _, _, p in places if not p.endswith("/metadata")})
    theirs, ours = (s.call("POST sys/capabilities-self", t, paths=paths) for s, t in callers)
    for path in paths:
        tally["capabilities"] += 1
        if theirs[path] != ours[path]:
            differences.append(f"capabilities on {path}: Vault {theirs[path]}, Reknit {ours[path]}")
    for method, route, path in places:
        theirs, ours = (s.send(f"{method} {path}", t, **BODIES[route]) for s, t in callers)
        tally[method, route, theirs.status_code != 403] += 1
        if theirs.status_code != ours.status_code:
            differences.append(f"{method} {path}: Vault {theirs}, Reknit {ours} {ours.text}")
    return differences and [*differences, *policies.values()]


def compare_one_seed(stores, seed):
    dice, tally, mounts = Dice(seed), Counter(), (f"table{seed}", f"teams/kv{seed}")
    for mount in mounts:
        at_both(stores, f"POST sys/mounts/{mount}", type="kv-v2")
        wait_for(lambda mount=mount: stores[0].send(f"GET {mount}/config").is_success)
        for key in dice.sample(KEYS, len(KEYS) // 2):
            at_both(stores, f"POST {mount}/data/{key}", **BODIES["data"])
    for number in range(TOKENS_PER_SEED):
        differences = compare_one_token(stores, dice, f"table-{seed}-{number}", mounts, tally)
        assert not differences, "\n".join([f"seed {seed}, token {number}", *differences])
    return tally


@pytest.mark.timeout(480)
def test_every_request_gets_the_same_status_and_every_path_the_same_capabilities(stores):
    with ThreadPoolExecutor(SEEDS) as pool:
        tally = sum(pool.map(compare_one_seed, [stores] * SEEDS, range(SEEDS)), Counter())
    assert tally["policies"] >= 300
    for route, methods in METHODS.items():
        for method, is_allowed in product(methods, (False, True)):
            assert tally[method, route, is_allowed] >= 10, (method, route, is_allowed)


@pytest.mark.parametrize(
    ("path", "body", "reason"),
    [
        ("sys/policies/acl/*", 'capabilities = ["update"]', "secrets only"),
        ("auth/token/create", 'capabilities = ["deny"]', "secrets only"),
        ("identity/*", 'capabilities = ["read"]', "secrets only"),
        ("secret/data/a", 'capabilities = ["patch"]', "`patch` needs `read`"),
        ("secret/data/{{identity.entity.id}}", 'capabilities = ["read"]', "templated"),
        ("secret/subkeys/a", 'capabilities = ["read"]', "matches no secret"),
        ("secret/a", 'capabilities = ["deny"]', "matches no secret"),
        ("secret/data/a", 'capabilities = ["subscribe"]', "no capability"),
        ("secret/data/a", 'required_parameters = ["a"]', "parameters"),
        ("secret/data/a", 'denied_parameters = { "a" = [] }', "parameters"),
        ("secret/data/a", 'min_wrapping_ttl = "1s"', "min_wrapping_ttl"),
    ],
)
def test_what_only_vault_can_enforce_is_refused_with_the_reason(stores, path, body, reason):
    text = f'path "{path}" {{\n  {body}\n}}'
    theirs, ours = (store.send("POST sys/policy/refused", policy=text) for store in stores)
    assert (theirs.is_success, ours.status_code) == (True, 400), theirs.text
    assert reason in ours.text
