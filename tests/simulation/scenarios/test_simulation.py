"""A few seeds, and proof that the checks can fail. `make test-simulation` runs hundreds."""

import asyncio
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from reknit._core.write.upload import Upload
from reknit_cluster.disk import sqlite
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.dispatch import Dispatcher
from reknit_coordinator.catalog import epochs
from reknit_coordinator.failover import lease
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.recovery.strays import Strays
from reknit_node.store.draft import Draft
from reknit_node.store.rules import StoreRules
from reknit_node.store.share_format import share_key
from reknit_node.store.share_store import ShareStore
from reknit_protos.coordinator_pb2 import CommitReply
from tests.simulation.model import ABSENT, DONE, NO_VALUE, REFUSED, Operation, is_linearizable
from tests.simulation.run import Failure, simulate


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_lost(seed):
    assert simulate(seed).counts["put done"]


@pytest.mark.simulation
def test_a_seed_replays_exactly_in_another_process():
    trace = simulate(5).trace
    command = [sys.executable, "-m", "tests.simulation", "--first=5", "--count=1", "--verbose"]
    replay = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert f"trace {trace}\n" in replay.stdout.decode()
    assert simulate(6).trace != trace


def a_share_file_is_not_synced(patch):
    patch(Draft, "seal", lambda draft: asyncio.sleep(0))


def a_commit_is_not_synced(patch):
    patch(sqlite, "configure", lambda db: db.execute("PRAGMA synchronous = NORMAL"))


def a_node_acknowledges_before_it_has_stored(patch):
    keep, late = ShareStore.keep, []

    async def early(store, drafts):
        if drafts[0].file:
            return await keep(store, drafts)
        late.append(asyncio.create_task(_after_a_moment(keep, store, drafts)))
        return [None] * len(drafts)

    patch(ShareStore, "keep", early)


def a_client_acknowledges_before_the_commit(patch):
    commit = Upload._commit

    async def early(upload, stored, terms):
        upload._cluster.background.start(_after_a_moment(commit, upload, stored, terms))
        return CommitReply(version=int(asyncio.get_running_loop().time() * 1e6))

    patch(Upload, "_commit", early)


def a_delete_is_acknowledged_before_the_nodes_have_it(patch):
    patch(RecordFeed, "deliver", lambda *_: asyncio.sleep(0))


def an_old_epoch_is_erased_before_the_commit(patch):
    add = StoreRules.add

    def erasing(rules, index, drafts, term=""):
        add(rules, index, drafts, term)
        for key in (share_key(draft.label) for draft in drafts):
            rules._erase(index, key[:16], {key})

    patch(StoreRules, "add", erasing)


def a_put_that_the_catalog_does_not_know_is_erased(patch):
    patch(Strays, "_is_owed", lambda *_: False)
    patch(Strays, "_is_abandoned", lambda *_: True)


def gathered_calls_get_each_others_answers(patch):
    gather = Dispatcher._gather

    async def reversed_outcomes(*arguments):
        return (await gather(*arguments))[::-1]

    patch(Dispatcher, "_gather", reversed_outcomes)


def a_large_block_is_acknowledged_and_dropped(patch):
    serve = Dispatcher.serve_unary

    async def forgetful(dispatcher, method, peer, body):
        if method is not methods.PUT_SHARE:
            return await serve(dispatcher, method, peer, body)
        store = dispatcher.service.handlers[methods.GET_MANIFEST].__self__.store
        return method.response(incarnation=store.incarnation).SerializeToString()

    patch(Dispatcher, "serve_unary", forgetful)


def a_move_is_reported_and_not_recorded(patch):
    advance = epochs.advance

    def only_refreshes(db, renewals):
        shares = [(share, renewal.renewed) for renewal in renewals for share in renewal.shares]
        if all(new(s.extent).label.group == s.extent.label.group for s, new in shares):
            return advance(db, renewals)
        return [share.id for share, _ in shares]

    patch(epochs, "advance", only_refreshes)


def a_standby_never_takes_an_expired_lease(patch):
    take = lease.take

    def timid(db, storage, seen, holder, term):
        return seen.holder in ("", holder) and take(db, storage, seen, holder, term)

    patch(lease, "take", timid)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("plant", "first_seed"),
    [
        (a_share_file_is_not_synced, 5),
        (a_commit_is_not_synced, 3),
        (a_node_acknowledges_before_it_has_stored, 8),
        (a_client_acknowledges_before_the_commit, 0),
        (a_delete_is_acknowledged_before_the_nodes_have_it, 75),
        (an_old_epoch_is_erased_before_the_commit, 0),
        (a_put_that_the_catalog_does_not_know_is_erased, 49),
        (gathered_calls_get_each_others_answers, 0),
        (a_large_block_is_acknowledged_and_dropped, 3),
        (a_move_is_reported_and_not_recorded, 3),
        (a_standby_never_takes_an_expired_lease, 2),
    ],
)
def test_a_planted_bug_is_found(plant, first_seed, monkeypatch):
    """The first seed only saves time. When the code changes, another will find the bug."""
    plant(monkeypatch.setattr)
    for seed in range(first_seed, first_seed + 300):
        try:
            simulate(seed)
        except Failure as failure:
            assert f"--first {seed} " in str(failure)  # noqa: PT017
            monkeypatch.undo()
            simulate(seed)
            return
    pytest.fail("no seed found it")


def test_the_model_tells_a_stale_read_from_a_concurrent_one():
    first = Operation("put", "a", b"1", version=1, outcome=DONE, began=0, ended=1)
    second = Operation("put", "a", b"2", version=2, outcome=DONE, began=2, ended=4)
    read = Operation("get", "a", b"1", version=1, outcome=DONE, began=3, ended=6)
    assert is_linearizable([first, second, read])
    assert not is_linearizable([first, second, replace(read, began=5)])
    assert not is_linearizable([first, replace(read, outcome=ABSENT)])
    assert is_linearizable(
        [first, Operation("delete", "a", began=2), replace(read, outcome=ABSENT)]
    )
    assert not is_linearizable([first, replace(second, on_top_of=NO_VALUE)])
    assert not is_linearizable([first, replace(second, on_top_of=b"1", outcome=REFUSED)])


async def _after_a_moment(work, *arguments):
    await asyncio.sleep(0.05)
    await work(*arguments)
