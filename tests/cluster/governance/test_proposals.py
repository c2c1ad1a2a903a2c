"""What a proposal carries beside its signed bytes, and what an operator is told of grants."""

import time
from dataclasses import replace

import pytest

from reknit_cli.governing import changes, deciding
from reknit_cli.governing.explanation import explain
from reknit_cluster.errors import SetupError
from reknit_cluster.governance import certificates, proposals
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.proposals import GrantProposal
from tests.support.governance import edited, signed


def without_mallory(founding):
    return changes.change_operators(founding.chain, [], ["operator-3"], None)


def shown_to_bob(founding, proposal, *carried):
    return "\n".join(deciding.to_be_shown(proposal, founding.bob, time.time(), carried))


def test_rule_17_an_approver_sees_the_ending_grants_that_their_own_folder_knows(founding):
    grant = founding.grant(read=["app/"])[0]
    founding.bob.sign(GrantProposal(signed(grant, founding.mallory), founding.chain))
    founding.bob.sign(GrantProposal(grant, founding.chain))  # A copy without Mallory's signature.
    shown = shown_to_bob(founding, replace(without_mallory(founding), grants=(grant,)))
    assert f"The grant {grant.id} of someone ends" in shown
    assert "no list of grants is sure to be complete" in shown


def test_a_later_copy_cannot_crowd_out_the_grants_of_an_earlier_one(founding):
    wide = [letter * 900 for letter in "abc"]
    first, *more = (
        signed(founding.grant(read=wide)[0], founding.alice, founding.mallory) for _ in range(200)
    )
    idle, removal = (
        signed(founding.grant(read=[""])[0], founding.mallory),
        without_mallory(founding),
    )
    kept, other = replace(removal, grants=(first,)), replace(removal, grants=(idle, *more))
    listed = [grant.id for grant in proposals.merged(kept, other, time.time()).grants]
    assert listed[:2] == [first.id, more[0].id]
    assert len(listed) < len(more)


def test_no_copy_takes_a_rival_or_a_certificate_from_another(founding):
    ours, theirs, stray = (changes.change_guard(founding.chain, p, remove=False) for p in "abc")
    merge = changes.merge(founding.agreed(ours), [founding.agreed(theirs)])
    removal = without_mallory(founding)
    outgoing = founding.mallory.certificate.fingerprint
    bare = Chain.parse(edited(removal, lambda _, document: document["certificates"].pop(outgoing)))
    for whole, spoilt in (
        (merge, replace(merge, rivals=())),
        (merge, replace(merge, rivals=(theirs, founding.agreed(stray)))),
        (removal, bare),
    ):
        for copies in ((whole, spoilt), (spoilt, whole)):
            joined = proposals.merged(*copies, 0)
            assert explain(joined, 0) == explain(whole, 0)
            assert joined.before_last()


def test_rule_17_a_lower_threshold_names_the_grants_that_it_brings_into_force(founding):
    half, expired, live = (
        signed(founding.grant(starts_at=starts_at, read=[""])[0], founding.mallory, *others)
        for starts_at, others in ((None, ()), (0, ()), (None, [founding.alice]))
    )
    lowering = changes.change_operators(founding.chain, [], [], 1)
    shown = shown_to_bob(founding, lowering, half, expired, live)
    assert f"{half.id} of someone COMES INTO FORCE" in shown
    assert "There may be such grants that are not listed" in shown
    assert expired.id not in shown
    assert live.id not in shown


def test_rule_17_a_key_that_returns_names_the_grants_that_it_brings_back(founding):
    ended = signed(founding.grant(read=[""])[0], founding.alice, founding.mallory)
    removed = founding.agreed(without_mallory(founding))
    guarded = founding.agreed(changes.change_guard(founding.chain, "a", remove=False))
    for proposal in (
        changes.change_operators(removed, [founding.mallory.certificate], [], None),
        changes.merge(guarded, [removed]),
    ):
        shown = shown_to_bob(founding, proposal, ended)
        assert f"{ended.id} of someone COMES INTO FORCE" in shown
        assert "There may be such grants that are not listed" in shown
    newcomer = changes.change_operators(
        removed, [founding.new_key("operator", "dave")[0]], [], None
    )
    assert "into force" not in shown_to_bob(founding, newcomer, ended).lower()


def with_group(founding, chain, *names):
    nodes = [founding.new_key("node", name)[0] for name in names]
    return founding.agreed(changes.add_group(chain, nodes, {}))


def with_guards(founding, chain, prefixes):
    for prefix in prefixes:
        chain = founding.agreed(changes.change_guard(chain, prefix, remove=False))
    return chain


def test_rule_18_a_merge_carries_the_groups_that_only_a_shorter_rival_has(founding):
    longer = with_guards(founding, founding.chain, "abcdef")
    rival = with_group(founding, with_group(founding, founding.chain, *"ghi"), *"jkl")
    for change in (changes.drain_group, changes.retire_group):
        rival = founding.agreed(change(rival, "group-2"))
    rival = founding.agreed(changes.drain_group(rival, "group-3"))
    with pytest.raises(SetupError, match="is the longer"):
        changes.merge(rival, [longer])

    merge = changes.merge(longer, [rival])
    shown = " ".join(explain(merge, 0))
    assert "j takes slot 1 of group-3" in shown
    assert "LOST" not in shown
    merged = founding.agreed(merge)
    assert merged.manifest.extends(rival.manifest)
    assert merged.manifest.groups == rival.manifest.groups
    assert merged.manifest.draining == {"group-3"}
    assert "group-4" in with_group(founding, merged, *"mno").manifest.groups


def test_rule_18_a_group_whose_nodes_name_is_taken_does_not_block_a_merge(founding):
    ours = with_guards(founding, with_group(founding, founding.chain, *"jkl"), "a")
    rival = with_group(founding, with_group(founding, founding.chain, *"ghi"), *"jmn")
    assert "Their group-3 is dropped" in " ".join(explain(changes.merge(ours, [rival]), 0))


def test_rule_18_a_merge_brings_back_no_group_that_the_rivals_line_retired(founding):
    longer = founding.chain
    for prefix in "abcd":
        longer = founding.agreed(changes.change_guard(longer, prefix, remove=False))
    nodes = [founding.new_key("node", name)[0] for name in "xyz"]
    early = founding.agreed(changes.add_group(founding.chain, nodes, {}))
    draining = founding.agreed(changes.drain_group(early, "group-2"))
    late = founding.agreed(changes.retire_group(draining, "group-2"))
    assert list(changes.merge(longer, [early, late]).manifest.groups) == ["group-1"]


def test_rule_17_a_group_that_outgrows_the_signers_is_said_to_end_every_policy(founding):
    def said(size):
        nodes = [founding.new_key("node", f"far-{number}")[0] for number in range(size)]
        return " ".join(explain(changes.add_group(founding.chain, nodes, {}), time.time()))

    assert "role and login ENDS" in said(11)
    assert "ENDS" not in said(9)


def test_the_era_rises_when_the_present_signers_are_outgrown_and_never_falls(founding):
    def grown(chain, prefix, size):
        nodes = [founding.new_key("node", f"{prefix}-{number}")[0] for number in range(size)]
        return changes.add_group(chain, nodes, {})

    small = founding.agreed(grown(founding.chain, "small", 3))
    for change in (changes.drain_group, changes.retire_group):
        small = founding.agreed(change(small, "group-1"))
    outgrown = grown(small, "large", 7)
    assert (small.manifest.era, outgrown.manifest.era) == (0, 1)
    pinned = map(certificates.parse, outgrown.rules.certificates.values())
    unraised = small.proposing(replace(outgrown.manifest, era=0), pinned)
    with pytest.raises(SetupError, match="wrong era"):
        explain(unraised, time.time())

    rival = founding.agreed(grown(founding.chain, "rival", 11))
    assert (rival.manifest.era, changes.merge(small, [rival]).manifest.era) == (1, 2)
