"""A prefix admin who floods a service with orders, through a node that lists them all."""

import asyncio
import base64
import time
from types import SimpleNamespace
from unittest import mock

import pytest
from biscuit_auth import KeyPair

from reknit_cluster import limits
from reknit_cluster.auth import revocations, tokens
from reknit_cluster.auth.access import ALL_RIGHTS, Operation
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Unauthenticated, Unavailable
from reknit_cluster.model import token_ids
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.manifest import Manifest
from reknit_cluster.rpc.revocation_sync import RevocationSync, Round
from reknit_cluster.runtime import Runtime
from reknit_protos.node_pb2 import RevocationList
from tests.support.access import with_token_key

KEYS = KeyPair()
CLUSTER = with_token_key(KEYS.public_key)
ROOT = tokens.issue(KEYS.private_key, ALL_RIGHTS)
GATEWAY = Identity("c", Role.CLIENT, "gateway")
CLIENT = Tokens(CLUSTER, time.time)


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
        Tokens(CLUSTER, time.time, revoked).authenticate(victim, GATEWAY)


def test_an_id_that_a_flood_names_is_compared_with_each_order_once(revoked, flood):
    revoked.add(orders=flood[:50])
    service = Tokens(CLUSTER, time.time, revoked)
    service.authenticate(admin_of("app/"), GATEWAY)
    revoked.update_provisional()
    service.authenticate(admin_of("app/"), GATEWAY)
    with mock.patch.object(revocations, "lie_under") as compare:
        service.authenticate(admin_of("other/"), GATEWAY)
    assert not compare.called

    revoked.update_provisional([order(admin_of(""), ROOT)])
    with pytest.raises(Unauthenticated, match="revoked"):
        service.authenticate(admin_of("app/"), GATEWAY)


def test_a_flood_ends_when_a_prefix_admin_revokes_the_flooder(revoked):
    revoked.add(orders=[order(admin_of("fl"), FLOODER)])
    revoked.update_provisional()
    assert not revoked.provisional


def test_padding_is_dropped_from_an_order():
    plain = order(admin_of("app/"), admin_of("app/x"))
    unknown_field = b"\xfa\x01\x7f" + bytes(127)
    padded = base64.urlsafe_b64encode(base64.urlsafe_b64decode(plain.text + "==") + unknown_field)
    assert CLIENT.read_order(padded.decode()) == plain


NODES = tuple(Identity("c", Role.NODE, f"node-{slot}") for slot in range(1, 6))
MANIFEST = Manifest(
    "c", 1, str(KEYS.public_key), True, {"g": NODES}, {"default": ("shamir:n=5,need=3",)}
)
HONEST, LIAR = MANIFEST.members["node-1"], MANIFEST.members["node-5"]


def sync_of(revoked):
    me = SimpleNamespace(manifest=MANIFEST, revoked=revoked, identity=MANIFEST.coordinator)
    me.statements = me.node_keys = None  # These tests fetch nothing.
    return RevocationSync(me, None, Runtime())


async def test_orders_that_cover_nothing_do_not_keep_a_true_one_from_being_stored(tmp_path, flood):
    sync = sync_of(revoked := Revocations(tmp_path))
    true = order(admin_of("app/", admin_of("a", admin_of("a"))), admin_of("app/x"))
    await sync.note(LIAR, RevocationList(digest="a", orders=[o.text for o in flood[:20]]))
    await sync.note(HONEST, RevocationList(digest="b", orders=[true.text]))
    for _ in range(2):
        await sync.judge(Round(frozenset(revoked.provisional), set(MANIFEST.members.values())))
    assert revoked.has(true)


async def test_a_node_that_keeps_listing_new_orders_is_made_to_wait(tmp_path, flood):
    sync = sync_of(revoked := Revocations(tmp_path))
    same = [each.text for each in flood]
    for digest in range(limits.REVOCATION_ORDERS_BURST // len(same) + 2):
        await sync.note(LIAR, RevocationList(digest=str(digest), orders=same))
    junk = [str(number) for number in range(2 * limits.REVOCATION_ORDERS_BURST)]
    with pytest.raises(Unauthenticated):
        await sync.note(LIAR, RevocationList(digest="junk", orders=junk))
    victim, others = admin_of("app/"), [order(FLOODER, admin_of(str(n))).text for n in range(60)]
    listed = RevocationList(digest="more", orders=[order(ROOT, victim).text, *others])
    with pytest.raises(Unavailable, match="node-5 lists too many new revocations"):
        await sync.note(LIAR, listed)
    await sync.judge(Round())
    with pytest.raises(Unauthenticated, match="revoked"):
        Tokens(CLUSTER, time.time, revoked).authenticate(victim, GATEWAY)
    await sync.note(LIAR, RevocationList(digest="all", orders=same), is_routine=False)


async def test_a_flood_does_not_hide_a_revocation_that_too_few_nodes_list(tmp_path, flood):
    sync = sync_of(revoked := Revocations(tmp_path))
    await sync.note(LIAR, RevocationList(digest="a", orders=[each.text for each in flood]))
    await sync.note(HONEST, RevocationList(digest="b", ids=["0" * 24]))
    for _ in range(3):
        await sync.judge(Round(frozenset(revoked.provisional), set(MANIFEST.members.values())))
        assert sync.unconfirmed()["0" * 24] == ["node-1"]


async def test_an_order_that_the_nodes_confirm_applies_though_a_flood_took_its_room(
    tmp_path, flood
):
    sync = sync_of(revoked := Revocations(tmp_path))
    revoked.add(orders=flood)
    revoked.update_provisional(flood)
    victim = admin_of("flood/" + "y" * 1500)
    late = order(admin_of("flood/" + "y" * 1500, admin_of("flood/", FLOODER)), victim)
    for name in ("node-1", "node-2", "node-3"):
        await sync.note(MANIFEST.members[name], RevocationList(digest="a", orders=[late.text]))
    await sync.judge(Round())
    assert not revoked.has(late)
    with pytest.raises(Unauthenticated, match="revoked"):
        Tokens(CLUSTER, time.time, revoked).authenticate(victim, GATEWAY)


async def test_catching_up_again_and_again_does_not_parse_without_end(tmp_path):
    sync, sizes = sync_of(Revocations(tmp_path)), []
    parse, junk = sync._parse, list(map(str, range(limits.REVOCATION_ORDERS_BURST)))
    sync._parse = lambda texts: sizes.append(len(texts)) or parse(texts)
    for _ in range(6):
        with pytest.raises(Unauthenticated):
            await sync.note(LIAR, RevocationList(digest="junk", orders=junk), is_routine=False)
    assert sizes[-2:] == [limits.REVOCATION_ORDERS_PER_S] * 2


async def test_a_slow_call_does_not_erase_what_a_later_one_charged(tmp_path, flood):
    sync, may_finish = sync_of(Revocations(tmp_path)), asyncio.Event()
    parse, junk = sync._parse, list(map(str, range(2 * limits.REVOCATION_ORDERS_BURST)))

    async def parse_slowly(texts):
        if len(texts) == 1:
            await may_finish.wait()
        return await parse(texts)

    sync._parse = parse_slowly
    slow = asyncio.create_task(sync.note(LIAR, RevocationList(orders=[flood[0].text])))
    await asyncio.sleep(0)
    await sync.note(LIAR, RevocationList())
    with pytest.raises(Unauthenticated):
        await sync.note(LIAR, RevocationList(orders=junk))
    may_finish.set()
    await slow
    with pytest.raises(Unavailable, match="too many"):
        await sync.note(LIAR, RevocationList(orders=[each.text for each in flood]))


async def test_no_dated_id_is_kept_while_a_service_may_be_of_release_0_1(tmp_path):
    dated_id = token_ids.dated("0" * 24, time.time() + 60)
    sync = sync_of(revoked := Revocations(tmp_path))
    await sync.obey(CLIENT.for_revocation(ROOT, dated_id))
    await sync.keep([dated_id])
    assert revoked.ids == {token_ids.plain(dated_id)}
