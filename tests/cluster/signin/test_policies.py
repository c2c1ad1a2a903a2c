"""What a policy allows. The expected values are those that Vault 2.0.1 gives."""

from itertools import combinations

import pytest

from reknit_cluster.signin.policies import Acl, Action, Pattern, Policy, path_of


def policy(rules, mounts=()):
    return Policy({path: given.split() for path, given in rules.items()}, mounts)


@pytest.mark.parametrize(
    ("pattern", "matched", "missed"),
    [
        ("kv/data/a", "kv/data/a", "kv/data/ab kv/data/a/b"),
        ("kv/data/a*", "kv/data/a kv/data/ab kv/data/a/b", "kv/data/b"),
        ("kv/data/a/*", "kv/data/a/ kv/data/a/b/c", "kv/data/a kv/data/ab"),
        ("kv/data/+", "kv/data/a kv/data/", "kv/data/a/b kv/data"),
        ("kv/+/+/b*", "kv/data/a/b kv/metadata/a/bc/d", "kv/data/b kv/data/a/a/b"),
        ("kv/data/*/b", "kv/data/*/b", "kv/data/a/b"),
        ("kv/data/+a", "kv/data/+a", "kv/data/ba kv/data/+ab"),
        ("kv/data/a+", "kv/data/a+", "kv/data/ab"),
    ],
)
def test_a_wildcard_is_a_whole_part_or_the_last_letter(pattern, matched, missed):
    assert all(map(Pattern(pattern).matches, matched.split()))
    assert not any(map(Pattern(pattern).matches, missed.split()))


@pytest.mark.parametrize(
    ("action", "name", "patterns"),
    [
        (
            Action.READ,
            "kv/a/b",
            "kv/data/a/b kv/data/a/b* kv/data/a/+ kv/data/a/* kv/data/a* kv/data/+/b kv/data/+/+ "
            "kv/data/* kv/data/+/b* kv/data/+/* kv/+/a/b kv/* kv/+/a/* +/data/a/b * +/data/*",
        ),
        (Action.READ, "kv/a/b", "kv/+/a/+ kv/+/+/b kv/+/+/+"),
        (Action.READ, "kv/+a/b", "kv/data/+a/b kv/data/+/+ kv/data/+a/* kv/data/*"),
        (
            Action.LIST,
            "kv/a/",
            "kv/metadata/a/ kv/metadata/a kv/metadata/a* kv/metadata/+ kv/metadata/* kv/+/a kv/* "
            "+/metadata/a kv/metadata/a/+ kv/metadata/a/* kv/metadata/+/ kv/metadata/+/* kv/+/a/ "
            "kv/+/a/*",
        ),
    ],
)
def test_of_two_rules_that_match_only_the_earlier_in_this_list_counts(action, name, patterns):
    for first, second in combinations(patterns.split(), 2):
        for own, other in ((action.capability, "deny"), ("sudo", action.capability)):
            rules, expected = {first: own, second: other}, own == action.capability
            assert Acl([policy(rules)]).allows(action, name) == expected, rules
            apart = [policy({path: given}) for path, given in rules.items()]
            assert Acl(apart).allows(action, name) == expected, rules


def test_a_folder_is_hidden_by_a_deny_that_matches_it_without_its_slash():
    def listed(*denied):
        acl = Acl([policy({"kv/metadata/*": "list"} | dict.fromkeys(denied, "deny"))])
        return [acl.allows(Action.LIST, folder) for folder in ("kv/a/", "kv/a/b/")]

    assert listed("kv/metadata/a/*") == [True, False]
    assert listed("kv/metadata/a/*", "kv/metadata/a") == [False, False]


def test_rules_with_one_pattern_are_merged_and_deny_wins_among_them():
    reads, updates, denies = (policy({"kv/data/*": each}) for each in ("read", "update", "deny"))
    assert Acl([reads, updates]).capabilities("data", "kv/a") == {"read", "update"}
    assert not Acl([reads, denies, updates]).capabilities("data", "kv/a")
    assert not Acl([reads, policy({"kv/data/a": ""})]).capabilities("data", "kv/a")


def test_the_route_follows_the_mount():
    assert path_of("data", "team/kv/a") == "team/data/kv/a"
    assert path_of("data", "team/kv/a", ["team/kv/"]) == "team/kv/data/a"
    assert path_of("config", "team/kv/") == "team/kv/config"
    assert path_of("data", "alone") == "data/alone"
