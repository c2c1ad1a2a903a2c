import os
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit_coding.algebra import linear
from reknit_coding.analysis import galois_check
from reknit_coding.analysis.bounds import repair_bounds
from reknit_coding.protocols.audit import Auditor, Transcript
from reknit_coding.protocols.direct import naive_plan
from reknit_coding.protocols.plan import UnsafePlan
from reknit_coding.protocols.read import read_plan
from reknit_coding.protocols.repair import Roles, choose_roles, repair_plan
from reknit_coding.protocols.two_round import two_round_plan
from reknit_coding.schemes import parse_spec
from reknit_coding.schemes.scheme import Scheme
from tests.support import oracle, plans

SHAMIR = parse_spec("shamir:n=5,need=3")
EVERYONE = SHAMIR.slots
REPAIR_5 = repair_plan(SHAMIR, Roles((1, 2, 3), EVERYONE, (5,)))


@st.composite
def repairs(draw):
    n = draw(st.integers(3, 7))
    need = draw(st.integers(2, n - 1))
    scheme = parse_spec(f"ramp:n={n},need={need},hide={draw(st.integers(1, need - 1))}")
    slots = draw(st.permutations(scheme.slots))
    targets = draw(st.integers(1, n - need))
    helpers = draw(st.integers(need, n - targets))
    receivers = draw(st.permutations(scheme.slots))[: draw(st.integers(scheme.hide + 1, n))]
    return scheme, Roles(tuple(slots[:helpers]), tuple(receivers), tuple(slots[-targets:]))


@given(repairs())
def test_any_receivers_rebuild_any_targets_exactly(repair):
    scheme, roles = repair
    plan = repair_plan(scheme, roles)
    width = 37 * plan.lanes
    message = os.urandom(scheme.message * width)
    shares = scheme.encode([message], os.urandom(scheme.keys * width), width)
    rebuilt = plans.run(plan, {slot: shares[slot - 1] for slot in roles.helpers}, width)
    assert rebuilt == {slot: shares[slot - 1] for slot in roles.targets}
    assert Transcript(plan).rebuilds_exactly()
    readers = (*roles.targets, *roles.helpers)[: scheme.need]
    assert read_plan(scheme, readers).decode([shares[s - 1] for s in readers], width) == message


@given(repairs())
def test_theorem_2_a_coalition_learns_nothing_beyond_its_own_shares(repair):
    scheme, roles = repair
    auditor = Auditor(scheme, [repair_plan(scheme, roles)])
    for coalition in combinations(scheme.slots, scheme.hide):
        known, exact = auditor.knowledge(coalition)
        assert exact
        assert np.array_equal(known, linear.echelon(scheme.rows(*coalition)))
    assert auditor.worst(scheme.hide).leak == 0


def subsets(slots, smallest):
    return [s for size in range(smallest, len(slots) + 1) for s in combinations(slots, size)]


@pytest.mark.parametrize("spec", ["shamir:n=5,need=3", "ramp:n=5,need=3,hide=1"])
def test_every_repair_that_a_node_would_accept_leaks_nothing_even_all_together(spec):
    scheme = parse_spec(spec)
    lifetime = [
        repair_plan(scheme, Roles(helpers, receivers, targets))
        for helpers in subsets(scheme.slots, scheme.need)
        for targets in subsets(sorted(set(scheme.slots) - set(helpers)), 1)
        for receivers in subsets(scheme.slots, scheme.hide + 1)
    ]
    auditor = Auditor(scheme, lifetime)
    assert auditor.worst(scheme.hide).leak == 0
    assert auditor.examine(scheme.slots[: scheme.hide + 1]).leak > 0


@pytest.mark.parametrize(
    ("spec", "targets", "wire"),
    [
        ("shamir:n=5,need=3", (5,), Fraction(16, 3)),
        ("shamir:n=5,need=3", (4, 5), Fraction(10, 3)),
        ("ramp:n=5,need=3,hide=1", (5,), 4),
        ("ramp:n=9,need=6,hide=2", (9,), 8),
    ],
)
def test_traffic_counted_from_the_plan(spec, targets, wire):
    scheme = parse_spec(spec)
    holders = tuple(slot for slot in scheme.slots if slot not in targets)
    assert repair_plan(scheme, choose_roles(scheme, holders, scheme.slots, targets)).wire == wire


def test_theorem_4_bound_for_three_of_five():
    assert repair_bounds(SHAMIR, Roles((1, 2, 3), EVERYONE, (5,))) == (3, 3, Fraction(20, 3))


def test_helpers_may_contribute_sums_of_their_symbols():
    class Doubled(Scheme):
        spec = "doubled"

    generator = linear.on_lanes(linear.vandermonde(range(1, 7), 3), 2)
    scheme = Doubled(n=6, need=3, hide=2, message=2, generator=generator)
    total, first = np.array([[1, 1]], np.uint8), np.array([[1, 0]], np.uint8)
    helpers = {1: total, 2: total, 3: np.vstack([total, first]), 4: first, 5: first}
    plan = two_round_plan(scheme, helpers, (2, 3, 4, 6), (6,))
    shares = scheme.encode([os.urandom(20)], os.urandom(40), 10)
    assert plans.run(plan, dict(enumerate(shares, 1)), 10) == {6: shares[5]}
    assert Auditor(scheme, [plan]).worst(2).leak == 0


BROKEN = {
    "naive repair": [naive_plan(SHAMIR, (1, 2, 3), 5)],
    "reused keys": [plans.with_shared_keys(REPAIR_5)],
    "one key fewer": [plans.with_one_key_fewer(REPAIR_5)],
    "a dropped helper, then a retry": [plans.without_helper(REPAIR_5, 3), REPAIR_5],
}


@pytest.mark.parametrize("echelon", [linear.echelon, galois_check.echelon])
@pytest.mark.parametrize("mistake", BROKEN)
def test_the_auditor_catches(mistake, echelon):
    assert Auditor(SHAMIR, BROKEN[mistake], echelon).worst(2).leak == SHAMIR.message
    assert Auditor(SHAMIR, [REPAIR_5], echelon).worst(2).leak == 0


@pytest.mark.parametrize("plan", [REPAIR_5, *(broken[0] for broken in BROKEN.values())])
def test_findings_agree_with_the_rank_of_the_whole_view_by_galois(plan):
    transcript = Transcript(plan)
    message = range(transcript.key_columns, transcript.key_columns + plan.lanes)
    for coalition in combinations(EVERYONE, 2):
        view = transcript.view(coalition)
        leak = oracle.rank(view) - oracle.rank(np.delete(view, message, axis=1))
        finding = Auditor(SHAMIR, [plan]).examine(coalition)
        assert leak <= finding.leak * plan.lanes
        assert leak == finding.leak * plan.lanes or not finding.exact


@pytest.mark.parametrize(
    ("roles", "reason"),
    [
        (Roles((1, 2, 3), (4, 5), (5,)), "3 receivers are needed"),
        (Roles((1, 2, 3), (4, 5, 5), (5,)), "repeated among the receivers"),
        (Roles((1, 2, 2), EVERYONE, (5,)), "repeated among the helpers"),
        (Roles((1, 2, 3), EVERYONE, (5, 5)), "repeated among the targets"),
        (Roles((1, 2, 3), EVERYONE, (0,)), "targets must be slots from 1 to 5"),
        (Roles((1, 2, 3), (0, 1, 2), (5,)), "receivers must be slots from 1 to 5"),
        (Roles((1, 2, 6), EVERYONE, (5,)), "helpers must be slots from 1 to 5"),
        (Roles((1, 2), EVERYONE, (5,)), "cannot rebuild"),
        (Roles((1, 2, 3), EVERYONE, (3,)), "its own helper"),
        (Roles((1, 2, 3), EVERYONE, ()), "needs helpers and a target"),
    ],
)
def test_rule_3_unsafe_roles_get_no_plan(roles, reason):
    with pytest.raises(UnsafePlan, match=reason):
        repair_plan(SHAMIR, roles)
