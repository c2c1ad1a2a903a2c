"""A prefix admin who floods a service with orders, through a node that lists them all."""

import time
from unittest import mock

import pytest
from biscuit_auth import KeyPair

from reknit_cluster.auth import revocations, tokens
from reknit_cluster.auth.access import ALL_RIGHTS, Operation
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.model.identity import Identity, Role

KEYS = KeyPair()
ROOT = tokens.issue(KEYS.private_key, ALL_RIGHTS)
GATEWAY = Identity("c", Role.CLIENT, "gateway")
CLIENT = Tokens(str(KEYS.public_key), time.time)


def admin_of(prefix, issuer=ROOT):
    return CLIENT.derive(issuer, [(Operation.ADMIN, prefix), (Operation.READ, prefix)], 2**32)


def order(revoker, target):
    return CLIENT.read_order(CLIENT.for_revocation(revoker, CLIENT.principal_of(target).id))


FLOODER = admin_of("flood/")


@pytest.fixture(scope="module")
def flood():
    return [order(admin_of(f"flood/{n}/{'x' * 1500}", FLOODER), ROOT) for n in range(700)]


@pytest.fixture
def revoked(tmp_path, flood):
    revoked = Revocations(tmp_path)
    revoked.update_provisional(flood)
    return revoked


def test_one_admins_flood_leaves_room_for_anothers_provisional_order(revoked, flood):
    assert 0 < len(revoked.provisional) < len(flood)
    victim = admin_of("app/x")
    revoked.update_provisional([*flood, order(admin_of("app/"), victim), *flood])
    with pytest.raises(Unauthenticated, match="revoked"):
        Tokens(str(KEYS.public_key), time.time, revoked).authenticate(victim, GATEWAY)


def test_an_id_that_a_flood_names_is_judged_once_until_the_orders_change(revoked, flood):
    revoked.add(orders=flood[:50])
    service = Tokens(str(KEYS.public_key), time.time, revoked)
    service.authenticate(admin_of("app/"), GATEWAY)
    with mock.patch.object(revocations, "lie_under") as compare:
        service.authenticate(admin_of("other/"), GATEWAY)
        revoked.update_provisional()
    assert not compare.called

    revoked.update_provisional([order(admin_of(""), ROOT)])
    with pytest.raises(Unauthenticated, match="revoked"):
        service.authenticate(admin_of("app/"), GATEWAY)


def test_a_flood_ends_when_a_prefix_admin_revokes_the_flooder(revoked):
    revoked.add(orders=[order(admin_of("fl"), FLOODER)])
    revoked.update_provisional()
    assert not revoked.provisional
