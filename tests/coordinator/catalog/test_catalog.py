import os
from contextlib import aclosing
from functools import partial
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from reknit_cluster.errors import NotFound, PreconditionFailed, SetupError, Unavailable
from reknit_cluster.limits import SHIPPED
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import Member
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.runtime import Runtime
from reknit_coordinator.catalog import (
    changes,
    commits,
    lookups,
    merge,
    repair_queue,
    share_health,
    version_rows,
)
from reknit_coordinator.catalog.commits import Put
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.rows import Kind
from reknit_coordinator.storage.schema import FORMAT
from reknit_protos.coordinator_pb2 import ChangeRequest, CommitRequest, Condition, HistoryRequest

SPEC = "shamir:n=5,need=3"
EVERYWHERE = dict.fromkeys(range(1, 6), "first")


def node(slot):
    return Member(Identity("c", Role.NODE, f"node-{slot}"), "g", slot)


def extent(name="key", width=256):
    return Extent(Label(name, os.urandom(16), "g", SPEC, 1 << 20), width)


class Catalog:
    """Runs each catalog function in a transaction of its own."""

    def __init__(self, database):
        self.database = database

    async def __call__(self, function, *arguments, **options):
        return await self.database.write(lambda db: function(db, *arguments, **options))

    async def put(self, what=None, stored=EVERYWHERE, count=None, **condition):
        request = CommitRequest(stored=stored, condition=Condition(**condition))
        return (
            await self(commits.commit, Put(what or extent(), request, "", count), 1.0)
        ).reply.version

    async def change(self, action, *versions, since_erase=False, count=None):
        request = ChangeRequest(name="key", action=action, versions=versions)
        return await self(changes.change, request, 2.0, "", since_erase, count)


@pytest.fixture
async def catalog(new_storage):
    async with aclosing(Database.alone(new_storage(), "c", Runtime())) as database:
        catalog = Catalog(database)
        for slot in EVERYWHERE:
            await catalog(share_health.register, node(slot), "first")
        yield catalog


async def test_the_migrations_give_the_tables_that_the_code_uses(catalog):
    assert not await catalog(
        lambda db: compare_metadata(MigrationContext.configure(db), tables.metadata)
    )


def test_the_format_is_the_latest_migration():
    """A catalog of this format is opened without Alembic, which would skip a later migration."""
    scripts = ScriptDirectory(str(Path(tables.__file__).with_name("migrations")))
    assert scripts.get_heads() == [FORMAT]


async def test_a_commit_that_is_repeated_takes_effect_once(catalog):
    first = extent()
    assert [await catalog.put(first, absent=True), await catalog.put()] == [1, 2]
    assert await catalog.put(first, absent=True) == 1
    assert (await catalog(lookups.locate, "key", 0, 0)).version == 2


async def test_a_commit_cannot_follow_its_abort(catalog):
    aborted = extent()
    await catalog(commits.abort, aborted.label, 1.0)
    with pytest.raises(Unavailable, match="aborted"):
        await catalog.put(aborted)
    with pytest.raises(NotFound):
        await catalog(lookups.locate, "key", 0, 0)


async def test_a_failed_condition_uses_no_number_and_orders_the_shares_erased(catalog):
    await catalog.put()
    for condition in ({"absent": True}, {"one_of": [2]}, {"none_of": [1]}):
        with pytest.raises(PreconditionFailed, match="at version 1"):
            await catalog.put(**condition)
    assert await catalog.put(one_of=[1]) == 2
    records, _ = await catalog(version_rows.records_after, 0, "g", SHIPPED)
    assert [(r.version, r.destroyed) for r in records] == [(1, False), *[(0, True)] * 3, (2, False)]


def committing(name, **condition):
    request = CommitRequest(stored=EVERYWHERE, condition=Condition(**condition))
    return partial(commits.commit, put=Put(extent(name), request), now=1.0)


@pytest.mark.parametrize(
    "write",
    [
        committing("b"),
        lambda db: db.execute(tables.names.delete()),
        lambda db: db.execute(tables.names.update(), [{"live": False}] * 2),
    ],
    ids=["put", "one statement", "many at once"],
)
async def test_work_that_writes_and_then_raises_leaves_nothing_in_the_catalog(catalog, write):
    def regrets(db):
        write(db)
        raise NotFound("too late")

    outcomes = await catalog.database.write_each([committing("a"), regrets, committing("c")])
    assert list(map(type, outcomes)) == [commits.Committed, NotFound, commits.Committed]
    assert await catalog(lookups.live_names, "", "", 9, 0) == [("a", 1), ("c", 1)]


async def test_refusals_share_one_transaction_with_the_writes_around_them(catalog):
    delete = ChangeRequest(name="a", action=ChangeRequest.DELETE, condition=Condition(one_of=[9]))
    refused = [
        committing("a", absent=True),
        partial(changes.change, request=delete, now=1.0, by="", since_erase=False, count=None),
        partial(lookups.locate, name="absent", version=0, now=1.0),
    ]
    before = catalog.database.writes_done
    outcomes = await catalog.database.write_each([committing("a"), *refused, committing("b")])
    assert list(map(type, outcomes[1:-1])) == [PreconditionFailed, PreconditionFailed, NotFound]
    assert catalog.database.writes_done == before + 1


async def test_every_kind_of_row_but_a_version_is_stored_as_a_destroyed_version_0(catalog):
    await catalog.put()
    refused = CommitRequest(stored=EVERYWHERE, condition=Condition(absent=True))
    returned = await catalog(lambda db: type(commits.commit(db, Put(extent(), refused), 1.0)))
    assert returned is PreconditionFailed
    for name, kind in (("key", Kind.METADATA), ("kv/", Kind.MOUNT)):
        await catalog(version_rows.set_metadata, name, Metadata(created_at=1), kind)
    rows = await catalog(version_rows.select, tables.versions.select().order_by("id"))
    assert [(row.kind, row.version, row.destroyed) for row in rows] == [
        (Kind.VERSION, 1, False),
        *((kind, 0, True) for kind in (Kind.ABORT, Kind.METADATA, Kind.MOUNT)),
    ]


async def test_versions_are_deleted_undeleted_and_destroyed_one_by_one(catalog):
    for _ in range(3):
        await catalog.put()
    await catalog.change(ChangeRequest.DELETE)
    with pytest.raises(NotFound, match="version 3 of 'key' was deleted"):
        await catalog(lookups.locate, "key", 0, 0)
    assert await catalog(lookups.live_names, "", "", 9, 0) == []
    await catalog.change(ChangeRequest.DESTROY, 1)
    for impossible, reason in ((1, "was destroyed"), (99, "no version 99")):
        with pytest.raises(NotFound, match=reason):
            await catalog.change(ChangeRequest.UNDELETE, 3, impossible)
    assert await catalog(lookups.live_names, "", "", 9, 0) == []
    await catalog.change(ChangeRequest.UNDELETE, 1, 3, 99, since_erase=True)
    assert await catalog(lookups.live_names, "", "", 9, 0) == [("key", 3)]
    history = (await catalog(lookups.history, HistoryRequest(name="key"), 0, False)).versions
    assert [(r.destroyed, r.HasField("deleted_at")) for r in history] == [
        (True, False),
        (False, False),
        (False, False),
    ]


async def test_no_version_number_is_used_twice(catalog):
    await catalog.put()
    await catalog.change(ChangeRequest.DESTROY)
    with pytest.raises(PreconditionFailed, match="no current version"):
        await catalog.put(one_of=[1])
    assert await catalog.put(absent=True) == 2


async def test_versions_can_be_counted_from_the_last_erase(catalog):
    assert [await catalog.put(count=0), await catalog.put(count=1)] == [1, 2]
    await catalog.change(ChangeRequest.DESTROY)
    with pytest.raises(PreconditionFailed, match="at version 0"):
        await catalog.put(count=2)
    assert await catalog.put(count=0) == 3
    with pytest.raises(PreconditionFailed, match="at version 1"):
        await catalog.change(ChangeRequest.DELETE, count=3)
    assert await catalog.change(ChangeRequest.DELETE, 1, since_erase=True, count=1) == [3]
    assert await catalog.put(count=1) == 4
    history = await catalog(lookups.history, HistoryRequest(name="key", only=2), 0, True)
    assert [record.version for record in history.versions] == [4]


async def test_a_repeated_delete_makes_no_new_record(catalog):
    await catalog.put()
    await catalog.change(ChangeRequest.DELETE)
    sequence = await catalog(version_rows.last_sequence)
    assert await catalog.change(ChangeRequest.DELETE) == [1]
    assert await catalog(version_rows.last_sequence) == sequence


async def test_names_are_listed_in_the_order_of_their_code_points(catalog):
    names = ["A", "a", "a%", "a/b", "a_", "ab", "a\uffff", "a\U0010ffff", "b"]
    for name in reversed(names):
        await catalog.put(extent(name))

    async def listed(prefix, after):
        return [name for name, _ in await catalog(lookups.live_names, prefix, after, 99, 0)]

    assert await listed("", "") == names
    assert await listed("a", "") == await listed("a", "A") == names[1:-1]
    assert await listed("a", "a") == names[2:-1]
    assert await listed("a%", "") == ["a%"]


async def test_an_acknowledgement_from_before_a_wipe_does_not_count(catalog):
    await catalog(share_health.register, node(2), "second")
    await catalog.put()
    assert await catalog(repair_queue.gaps) == {Gap("g", SPEC, (2,)): 1}
    batch = await catalog(repair_queue.next_batch, Gap("g", SPEC, (2,)))
    assert await catalog(share_health.mark, node(2), "first", batch, held=True) == 0
    assert await catalog(share_health.mark, node(2), "second", batch, held=True) == 1
    assert await catalog(repair_queue.gaps) == {}

    await catalog(share_health.register, node(3), "second")
    with pytest.raises(Unavailable, match="too few hold it"):
        await catalog.put()


async def test_a_wipe_widens_every_gap_but_revives_nothing(catalog):
    await catalog.put()
    await catalog.change(ChangeRequest.DESTROY)
    await catalog.put(extent("whole"))
    for slot in (1, 4):
        await catalog.put(extent(f"without {slot}"), EVERYWHERE | {slot: ""})
    assert not await catalog(share_health.register, node(1), "first")
    assert await catalog(share_health.register, node(1), "second")
    assert await catalog(repair_queue.gaps) == {Gap("g", SPEC, (1,)): 2, Gap("g", SPEC, (1, 4)): 1}


async def test_small_shares_do_not_wait_for_a_large_one(catalog):
    for width in (1 << 30, 512, 256):
        await catalog.put(extent(width=width), EVERYWHERE | {1: ""})
    batch = await catalog(repair_queue.next_batch, Gap("g", SPEC, (1,)))
    assert [share.extent.width for share in batch] == [256, 512]


async def test_a_catalog_of_another_cluster_or_a_later_release_is_refused(new_storage):
    Database.alone(storage := new_storage(), "one", Runtime())
    with pytest.raises(SetupError, match="another cluster"):
        Database.alone(storage, "another", Runtime())
    with storage.transaction(writes=True) as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '999'")
    with pytest.raises(SetupError, match="needs a newer reknit"):
        Database.alone(storage, "one", Runtime())


async def test_a_coordinator_whose_term_has_ended_can_neither_write_nor_read(catalog):
    await catalog.put()
    successor = Catalog(Database.alone(catalog.database.storage, "c", Runtime()))
    for fenced in (catalog.put(), catalog.database.read(version_rows.last_sequence)):
        with pytest.raises(Unavailable):
            await fenced
    assert (await successor.database.read(partial(lookups.latest, name="key"))).version == 1


async def test_a_found_put_commits_only_under_a_number_that_no_other_can_have_had(catalog):
    alone, first, second = extent("alone"), extent(), extent()
    for found in (alone, first, second):
        assert await catalog(merge.keep_found, found, [""], set(EVERYWHERE), 0.0)
    assert await catalog.put(alone) == 1
    for found in (second, first):
        with pytest.raises(Unavailable, match="must be sent again"):
            await catalog.put(found)
    assert await catalog.put() == 3
