"""Records from nodes that disagree, in whatever order they come."""

from contextlib import aclosing
from itertools import permutations

import pytest

from reknit_cluster.runtime import Runtime
from reknit_coordinator.catalog import changes, lookups, merge
from reknit_coordinator.catalog.database import Database
from reknit_protos.coordinator_pb2 import ChangeRequest, HistoryRequest
from reknit_protos.shares_pb2 import Record


def record(put, sequence, version, **fields):
    label = {"name": "key", "version_id": put * 16, "group": "g", "scheme": "shamir:n=5,need=3"}
    return Record(sequence=sequence, version=version, block_width=1, width=1, **label, **fields)


@pytest.mark.parametrize(
    ("records", "listed"),
    [
        pytest.param(
            [record(b"a", 1, 1), record(b"a", 2, 1, deleted_at=1), record(b"a", 3, 1)],
            {"key": (1, b"a")},
            id="the latest record holds",
        ),
        pytest.param(
            [record(b"a", 1, 1), record(b"a", 2, 1, destroyed=True), record(b"a", 9, 1)],
            {},
            id="nothing undoes a destroy",
        ),
        pytest.param(
            [record(b"a", 1, 0, destroyed=True), record(b"a", 9, 1)],
            {"key": (1, b"a")},
            id="an abort that was lost does not undo the commit",
        ),
        pytest.param(
            [record(b"a", 1, 1), record(b"b", 9, 1)],
            {"key": (1, b"b"), "lost+found/key": (2, b"a")},
            id="of two puts with one number, the earlier is found",
        ),
        pytest.param(
            [record(b"a", 1, 1), record(b"b", 9, 1, found=True)],
            {"key": (1, b"a"), "lost+found/key": (2, b"b")},
            id="a found put gives way to a committed one",
        ),
        pytest.param(
            [record(b"a", 1, 1), record(b"a", 9, 1, found=True)],
            {"key": (1, b"a")},
            id="a commit that comes late takes a put out of lost+found",
        ),
    ],
)
async def test_the_order_of_merging_does_not_matter(new_storage, records, listed):
    def merged(db, order):
        for one in order:
            merge.merge(db, [one])
        return {
            name: (version, lookups.locate(db, name, 0, 0).share.extent.label.version_id[:1])
            for prefix in ("", "lost+found/")
            for name, version in lookups.live_names(db, prefix, "", 9, 0)
        }

    for order in permutations(records):
        async with aclosing(Database.alone(new_storage(), "c", Runtime())) as database:
            assert await database.write(lambda db, order=order: merged(db, order)) == listed


async def test_a_late_record_neither_undoes_a_destroy_of_its_name_nor_an_epoch(new_storage):
    def steps(db):
        merge.merge(db, [record(b"a", 9, 1)])
        merge.merge(db, [record(b"a", 2, 1, epoch=1, epoch_digest=bytes(32))])
        assert lookups.locate(db, "key", 0, 0).share.extent.label.epoch == 1
        changes.change(
            db, ChangeRequest(name="key", action=ChangeRequest.DESTROY), 0, "", False, None
        )
        merge.merge(db, [record(b"b", 3, 2)])
        return [
            (r.version, r.destroyed)
            for r in lookups.history(db, HistoryRequest(name="key"), 0, False).versions
        ]

    async with aclosing(Database.alone(new_storage(), "c", Runtime())) as database:
        assert await database.write(steps) == [(1, True), (2, True)]
