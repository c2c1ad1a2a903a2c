"""The move and its check, on symbols."""

from dataclasses import replace

import pytest

from reknit_coding.algebra import linear
from reknit_coding.analysis.move_audit import MoveAudit, survey
from reknit_coding.protocols.moves import Move, move_check_plan, move_plan
from reknit_coding.protocols.plan import Keys, UnsafePlan
from reknit_coding.schemes import parse_spec

FIVE, SEVEN = parse_spec("shamir:n=5,need=3"), parse_spec("shamir:n=7,need=4")
GROWING = Move(FIVE, SEVEN)
EVERY_BAD_NODE = (1, 2, 6, 7, 8)


@pytest.mark.parametrize(
    ("source", "destination", "within_group"),
    [
        ("shamir:n=5,need=3", "shamir:n=7,need=4", False),
        ("shamir:n=7,need=4", "shamir:n=3,need=2", False),
        ("shamir:n=5,need=3", "shamir:n=5,need=4", True),
        ("ramp:n=5,need=3,hide=1", "mbr:n=5,need=3,hide=2,helpers=4", True),
        ("mbr:n=5,need=3,hide=2,helpers=4", "ramp:n=7,need=5,hide=3", False),
        ("mscr:n=5,need=3,hide=1,watched=1,together=2", "tandon:table=1", False),
        ("trace:n=5,need=3", "mscr-pair:n=6,watched=1", False),
    ],
)
def test_a_move_keeps_the_message_and_shows_it_to_no_coalition(source, destination, within_group):
    move = Move(parse_spec(source), parse_spec(destination), within_group)
    assert survey(move, cases_max=300)[:2] == (True, 0)


def test_the_auditor_sees_that_one_node_more_on_either_side_learns_the_secret():
    audit = MoveAudit.of(GROWING, (1, 2, 3), (1, 2, 3))
    assert [audit.leak((*EVERY_BAD_NODE, *more)) for more in ((), (4,), (9,))] == [0, 1, 1]


def with_steps(plan, change):
    return replace(plan, steps=tuple(map(change, plan.steps)))


def test_the_auditor_finds_shared_keys_a_missing_dealer_and_a_changed_message():
    def without_keys(step):
        matrix = step.matrix.copy()
        if any(isinstance(source, Keys) for source in step.inputs):
            matrix[:, -1] = 0
        return replace(step, matrix=matrix)

    def silent_if_honest(step):
        is_dealing = step.node == 3 and isinstance(step.inputs[0], Keys)
        return replace(step, matrix=linear.zeros(*step.matrix.shape)) if is_dealing else step

    moving, checking = move_plan(GROWING, (1, 2, 3)), move_check_plan(GROWING, (1, 2, 3))
    assert MoveAudit(GROWING, with_steps(moving, without_keys), checking).leak(EVERY_BAD_NODE)
    assert MoveAudit(GROWING, moving, with_steps(checking, silent_if_honest)).leak((1, 2))
    dropping = with_steps(moving, lambda s: replace(s, matrix=s.matrix * (s.node != 3)))
    assert not MoveAudit(GROWING, dropping, checking).keeps_the_message


@pytest.mark.parametrize(
    "plan",
    [
        lambda: Move(FIVE, parse_spec("ramp:n=5,need=3,hide=1")),
        lambda: Move(FIVE, SEVEN, within_group=True),
        lambda: move_plan(GROWING, (1, 2)),
        lambda: move_plan(GROWING, (1, 2, 2)),
        lambda: move_plan(GROWING, (1, 2, 6)),
        lambda: move_check_plan(GROWING, (1, 2)),
        lambda: move_check_plan(GROWING, (1, 2, 6)),
    ],
)
def test_rule_3_there_is_no_plan_for_a_move_that_would_leak_or_lose(plan):
    with pytest.raises(UnsafePlan):
        plan()
