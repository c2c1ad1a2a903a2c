"""The checks on a policy's rules as it is written."""

from itertools import product

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from reknit_cluster.errors import BadRequest, Forbidden
from reknit_cluster.signin.policies import CONFIG, ROUTES, Acl, Pattern, Policy, name_prefixes
from reknit_cluster.signin.policy_rules import (
    long_mounts,
    require_enforceable,
    secret_rules,
    unhidden_folders,
)

EVERYTHING = {"grant": [""], "read": [""], "write": [""]}
WORDS = ("a", "ab", "data", "metadata")
NAMES = ["/".join(parts) for size in (1, 2, 3) for parts in product(WORDS, repeat=size)]
FOLDERS = ["", *(f"{name}/" for name in NAMES)]

patterns = st.builds(
    lambda parts, ending: "/".join(parts) + ending,
    st.lists(st.sampled_from([*WORDS, "+", "+", CONFIG, "d", "+a"]), min_size=1, max_size=4),
    st.sampled_from(["", "/", "*", "/*"]),
).filter(lambda text: "+*" not in text)


@settings(max_examples=150)
@given(patterns, st.sampled_from([[], ["a/ab/"], ["a/data/"], ["data/a/", "ab/a/a/"]]))
@example("*", [])
@example("+", [])
@example("a/+/data/*", ["a/ab/"])
@example("metadata/+", [])
@example("a/metadata", [])
@example("a/+/config", ["a/ab/"])
def test_name_prefixes_cover_every_name_that_a_rule_reaches(text, mounts):
    """The prefixes bound the rules of a prefix's admin, and the names that a listing scans."""
    prefixes = tuple(name_prefixes(Pattern(text), mounts))
    acl = Acl([Policy({text: ["read"]}, mounts)])
    places = [*product(ROUTES, NAMES), *product(["metadata"], FOLDERS)]
    places += product([CONFIG], [*(f"{word}/" for word in WORDS), *mounts])
    for route, name in places:
        assert name.startswith(prefixes) or not acl.capabilities(route, name), (route, name)


@pytest.mark.parametrize(
    ("path", "capabilities", "reason"),
    [
        ("kv/data/a", "write", "no capability 'write'"),
        ("kv/data/{{identity.entity.id}}", "read", "templated"),
        ("kv/data/+*", "read", "not a valid use of wildcards"),
        ("kv/data/a", "patch", "needs `read`"),
        ("kv/a", "read", "matches no secret"),
        ("kv/subkeys/*", "deny", "matches no secret"),
        ("kv/config/a", "read", "matches no secret"),
        ("", "read", "matches no secret"),
        ("sys/data/*", "read", "matches no secret"),
    ],
)
def test_a_rule_that_would_be_ignored_is_refused(path, capabilities, reason):
    with pytest.raises(BadRequest, match=reason):
        require_enforceable({path: capabilities.split()}, [], EVERYTHING)


def test_a_rule_for_the_system_may_only_repeat_what_every_token_may_do():
    kept = {"kv/data/a": ["read"]}
    assert secret_rules(kept | {"auth/token/renew-self": ["update"]}) == kept
    for refused in ({"auth/token/renew-self": ["deny"]}, {"sys/*": ["read"]}):
        with pytest.raises(BadRequest, match="secrets only"):
            secret_rules(refused)


def test_the_admin_of_a_prefix_writes_rules_only_inside_it():
    rights = {"grant": ["kv/team/"], "read": ["kv/team/"], "write": ["kv/team/own/"]}
    require_enforceable({"kv/+/team/*": ["read"], "kv/data/team/own/+": ["update"]}, [], rights)
    for path in ("*", "kv/*", "kv/data/team*", "+/data/team/*", "kv/data/+/a", "kv/config"):
        with pytest.raises(Forbidden, match="`grant`"):
            require_enforceable({path: ["deny"]}, [], rights)
    with pytest.raises(Forbidden, match="`write`"):
        require_enforceable({"kv/data/team/*": ["update"]}, [], rights)


@pytest.mark.parametrize("folder", ["kv/metadata/team", "kv/+/team"])
def test_a_deny_that_leaves_its_own_folder_listable_is_pointed_out(folder):
    rules = {"kv/+/*": ["list"], f"{folder}/*": ["deny"], "kv/data/other/*": ["deny"]}
    assert unhidden_folders(rules) == [folder]
    assert not unhidden_folders(rules | {folder: ["deny"]})
    assert not unhidden_folders(rules | {"kv/+/*": ["read"]})


def test_a_policy_lists_the_long_mounts_that_it_reaches_or_spells_out():
    existing = ["kv/", "team/kv/", "other/kv/"]
    assert long_mounts({"team/*": []}, existing) == ["team/kv/"]
    assert long_mounts({"+/kv/data/*": []}, existing) == ["other/kv/", "team/kv/"]
    assert long_mounts({"new/kv/data/*": [], "kv/a/data/*": []}, existing) == ["new/kv/"]
