from reknit_coding.protocols.repair import Roles
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.nodes import triage

ALL = (1, 2, 3, 4, 5)


def gap(*missing, need=3):
    return Gap("g", f"shamir:n=5,need={need}", missing)


def test_danger_counts_the_scheme_and_the_nodes_that_are_down():
    gaps = [gap(1, need=2), gap(1, 5, need=2), gap(1), gap(5), gap(1, 2)]
    assert triage.repairable(gaps, {"g": (1, 2, 3, 4)}) == [
        gap(1),
        gap(1, 5, need=2),
        gap(1, need=2),
    ]


def test_every_node_that_is_up_receives_and_helpers_take_turns():
    assert triage.assign_roles(gap(5), ALL, (), 0) == Roles((1, 2, 3), ALL, (5,))
    assert triage.assign_roles(gap(5), ALL, (), 1) == Roles((2, 3, 4), ALL, (5,))


def test_failures_that_blame_nobody_leave_out_each_node_in_turn():
    tried = [set(triage.left_out(ALL, (), failures)) for failures in range(12)]
    assert tried[:2] == [set(), set()]
    assert all({slot} in tried for slot in ALL)


def test_a_suspect_is_left_out_only_where_it_can_be_spared():
    assert triage.assign_roles(gap(5), ALL, {1}, 0) == Roles((2, 3, 4), (2, 3, 4, 5), (5,))
    assert triage.assign_roles(gap(4, 5), ALL, {1, 4}, 0) == Roles((1, 2, 3), (2, 3, 5), (5,))
    assert triage.assign_roles(gap(5), ALL, {1, 2, 5}, 0) == Roles((1, 3, 4), (3, 4, 5), (5,))
    assert triage.assign_roles(gap(5), ALL, {1, 2, 3}, 0) == Roles((1, 2, 4), ALL, (5,))
