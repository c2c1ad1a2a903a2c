"""Rules for records, the catalog's statements about a version, of which nodes keep copies.

Metadata travels as a record too, under a version id that no put can have. Like an abort, such a
record has version 0 and counts as destroyed, so nothing looks for its shares.
"""

from collections.abc import Iterable

from reknit_cluster.limits import Limits
from reknit_protos.shares_pb2 import Record

METADATA_ID = bytes(16)
MOUNT_ID = bytes(15) + b"\1"


def supersedes(new: Record, old: Record) -> bool:
    """Say whether `new` replaces `old`: the higher sequence wins, but nothing undoes a destroy.

    An abort can be superseded: a restored catalog that never saw the abort may still commit the
    put.
    """
    return (_is_final(new), new.sequence) > (_is_final(old), old.sequence)


def first_page(records: Iterable[Record], limits: Limits) -> tuple[list[Record], bool]:
    """Return the records that fit in one message, and whether they fill it."""
    page, size = list[Record](), 0
    for record in records:
        page.append(record)
        size += len(record.metadata_json.encode())
        if len(page) == limits.page_rows or size >= limits.page_bytes:
            return page, True
    return page, False


def _is_final(record: Record) -> bool:
    return record.destroyed and record.version > 0
