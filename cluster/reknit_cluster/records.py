"""Which of two records of one version holds."""

from reknit_protos.shares_pb2 import Record


def supersedes(new: Record, old: Record) -> bool:
    """The later one holds, except that nothing undoes a destroy.

    An abort is not final in that way. If it is lost with a catalog, the put may yet commit.
    """
    return (_is_final(new), new.sequence) > (_is_final(old), old.sequence)


def _is_final(record: Record) -> bool:
    return record.destroyed and record.version > 0
