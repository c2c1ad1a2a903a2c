"""The blind check and the refresh, proved by rank for every scheme."""

import os
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from reknit_coding.algebra import linear
from reknit_coding.protocols import checks
from reknit_coding.protocols.audit import Auditor, Transcript, without
from reknit_coding.protocols.plan import Fold, UnsafePlan
from reknit_coding.schemes import FAMILIES, parse_spec
from tests.support import plans

SHAMIR = parse_spec("shamir:n=5,need=3")
SPECS = [
    f"{name}:{example}" for name, family in FAMILIES.items() for example in family.examples
] + [
    "mbr:n=5,need=3,hide=1,helpers=4,keys=rows",
    "mbcr:n=4,need=2,hide=1,helpers=2,together=2,precode=gabidulin",
    "mscr:n=5,need=3,hide=1,watched=1,together=2,precode=gabidulin",
]
every_scheme = pytest.mark.parametrize("scheme", list(map(parse_spec, SPECS)), ids=SPECS)


def coalitions(scheme):
    return list(combinations(scheme.slots, scheme.hide))


def results(scheme, wrong=()):
    shares = scheme.encode([os.urandom(20 * scheme.message)], os.urandom(20 * scheme.keys), 20)
    return {s: os.urandom(len(share)) if s in wrong else share for s, share in enumerate(shares, 1)}


@every_scheme
def test_a_check_shows_the_coordinator_and_hide_nodes_nothing_but_their_own_shares(scheme):
    auditor = Auditor(
        scheme, [checks.check_plan(scheme, scheme.slots[: scheme.hide + 1], scheme.slots)]
    )
    for coalition in coalitions(scheme):
        assert np.array_equal(
            auditor.knowledge(coalition)[0], linear.echelon(scheme.rows(*coalition))
        )


@every_scheme
def test_the_check_of_a_refresh_shows_nothing_of_what_was_dealt(scheme):
    refresh = Transcript(checks.refresh_plan(scheme, scheme.slots[: scheme.hide + 1]))
    plan = checks.refresh_check_plan(scheme, scheme.slots[-scheme.hide - 1 :], scheme.slots)
    check = Transcript(plan, refresh)
    masks = check.key_columns - refresh.key_columns
    for coalition in coalitions(scheme):
        known = without(masks, check.view(coalition), linear.echelon)
        assert np.array_equal(known, linear.echelon(refresh.view(coalition)))


def with_folds(plan, change):
    steps = (change(step) if isinstance(step, Fold) else step for step in plan.steps)
    return replace(plan, steps=tuple(steps))


@pytest.mark.parametrize("weight", [0, 2])
def test_the_auditor_catches_a_node_whose_fold_drops_or_scales_its_share(weight):
    def skewed(fold):
        return replace(fold, matrix=linear.row(weight)) if fold.node == 3 else fold

    plan = checks.check_plan(SHAMIR, (1, 2, 3), SHAMIR.slots)
    assert Auditor(SHAMIR, [plan]).examine((1, 2)).leak == 0
    assert Auditor(SHAMIR, [with_folds(plan, skewed)]).examine((1, 2)).leak == 1


@pytest.mark.parametrize("epochs", [(1, 0), (0, 1)])
def test_the_auditor_catches_a_refreshs_check_that_folds_a_share_and_not_the_difference(epochs):
    refresh = Transcript(checks.refresh_plan(SHAMIR, (1, 2, 3)))
    plan = checks.refresh_check_plan(SHAMIR, (1, 2, 3), SHAMIR.slots)
    leaky = with_folds(plan, lambda fold: replace(fold, matrix=linear.row(*epochs)))
    assert Transcript(plan, refresh).leak((1, 2)) == 0
    assert Transcript(leaky, refresh).leak(()) == 1  # The coordinator alone learns the secret.


@every_scheme
def test_hide_shares_from_before_a_refresh_and_hide_from_after_leak_nothing(scheme):
    transcript = Transcript(checks.refresh_plan(scheme, scheme.slots[: scheme.hide + 1]))
    message = range(transcript.key_columns, transcript.key_columns + scheme.message)

    def leak(*rows):
        view = np.vstack(rows)
        return linear.rank(view) - linear.rank(np.delete(view, message, axis=1))

    sets = coalitions(scheme)
    for before, after in zip(sets[:10], sets[::-1], strict=False):
        assert (
            leak(*map(transcript.share, before), *(transcript.rebuilt[slot] for slot in after)) == 0
        )
        assert leak(transcript.view(before)) == 0  # Watched throughout.
    assert (
        leak(*(transcript.rebuilt[slot] for slot in scheme.slots[: scheme.need])) == scheme.message
    )


def test_with_only_hide_dealers_a_check_would_leak_so_no_node_runs_it():
    with pytest.raises(UnsafePlan, match="3 dealers are needed"):
        checks.check_plan(SHAMIR, (1, 2), SHAMIR.slots)
    plan = checks.check_plan(SHAMIR, (1, 2, 3), SHAMIR.slots)
    assert Auditor(SHAMIR, [plans.without_helper(plan, 3)]).examine((1, 2)).leak == 1


@every_scheme
def test_folds_of_right_shares_agree_and_one_wrong_bit_shows(scheme):
    width, challenge = 3 * checks.fold_width(scheme), os.urandom(32)
    shares = scheme.encode(
        [os.urandom(width * scheme.message)], os.urandom(width * scheme.keys), width
    )
    plan = checks.check_plan(scheme, scheme.slots, scheme.slots)
    nothing = bytes(scheme.alpha * checks.FOLDS * checks.fold_width(scheme))

    def folds():
        return {
            step.node: step.add_chunk(nothing, challenge, 0, [shares[step.node - 1]])
            for step in plan.steps
            if isinstance(step, Fold)
        }

    assert checks.agree(scheme, folds())
    assert not checks.agree(scheme, folds(), of_zero=True)
    shares[0] = shares[0][:-1] + bytes([shares[0][-1] ^ 1])
    assert not checks.agree(scheme, folds())


def test_it_takes_need_plus_two_to_locate_an_error():
    assert checks.outvoted(SHAMIR, results(SHAMIR), ()) == ()
    assert checks.outvoted(SHAMIR, results(SHAMIR, [4]), ()) == (4,)
    assert checks.outvoted(SHAMIR, results(SHAMIR, [2, 4]), ()) is None
    assert checks.outvoted(SHAMIR, dict(list(results(SHAMIR, [4]).items())[:4]), ()) is None


def test_rule_11_an_unverified_share_can_be_outvoted_but_cannot_outvote():
    assert checks.outvoted(SHAMIR, results(SHAMIR, [4]), [5]) is None
    assert checks.outvoted(SHAMIR, results(SHAMIR, [5]), [4, 5]) == (5,)
    assert checks.outvoted(SHAMIR, results(SHAMIR, [4, 5]), (), fresh=(4, 5)) == (4, 5)


def test_rule_11_need_shares_with_a_wrong_one_among_them_cannot_disown_a_right_one():
    four = {slot: result for slot, result in results(SHAMIR, [1]).items() if slot != 4}
    assert checks.outvoted(SHAMIR, four, [5]) is None
