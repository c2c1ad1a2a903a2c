"""Every kind of job finishes under steady destroys and prunes, and blames no node for them."""

from itertools import product

import pytest

from reknit_coordinator.catalog import placement
from reknit_coordinator.plans.plan_runner import PlanRunner
from tests.simulation.churn import JOBS, LARGE, SMALL, Churn
from tests.simulation.run import Failure, play

QUICK = {("refresh", SMALL, True, True)}


def cases():
    for kind, size, prunes in product((*JOBS, "move"), (SMALL, LARGE), (False, True)):
        case = kind, size, prunes, prunes == (size == SMALL)
        yield pytest.param(*case, marks=() if case in QUICK else pytest.mark.simulation)


@pytest.mark.parametrize(("kind", "size", "prunes", "in_order"), list(cases()))
def test_a_job_finishes_while_versions_are_destroyed(kind, size, prunes, in_order):
    play(lambda world: Churn(world, size=size, prunes=prunes, in_order=in_order).finishes(kind))


@pytest.mark.simulation
@pytest.mark.parametrize("kind", ["repair", "refresh"])
def test_a_job_finishes_with_a_large_batch(kind):
    play(lambda world: Churn(world, 1500, in_order=True).finishes(kind))


def orders_list_destroyed_versions(patch):
    patch(placement, "still_kept", lambda db, shares: list(shares))


def a_destroy_counts_as_a_failure(patch):
    async def never(*_):
        return False

    patch(PlanRunner, "_was_overtaken", never)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("plant", "kind"),
    [
        (orders_list_destroyed_versions, "repair"),
        (orders_list_destroyed_versions, "refresh"),
        (orders_list_destroyed_versions, "move"),
        (a_destroy_counts_as_a_failure, "refresh"),
    ],
)
def test_a_planted_stall_is_found(plant, kind, monkeypatch):
    plant(monkeypatch.setattr)
    with pytest.raises(Failure, match=r"under load|took a destroy for a fault"):
        play(lambda world: Churn(world).finishes(kind))
