"""Authenticates the records that nodes keep, so that a node can withhold one but not invent one."""

import hmac
import struct
from collections.abc import Callable

from blake3 import blake3

from reknit_protos.shares_pb2 import Cursor, Record

_SEAL_BYTES = 16
_RECORD = struct.Struct(">QQd?d?QIQ?d")


class Seals:
    """Makes and checks the keyed hash on a record or cursor. Only coordinators have the key."""

    def __init__(self, key: Callable[[], bytes]) -> None:
        self._key = key

    def seal(self, what: Record | Cursor) -> None:
        what.seal = self._of(what)

    def is_sealed(self, what: Record | Cursor) -> bool:
        return hmac.compare_digest(what.seal, self._of(what))

    def _of(self, what: Record | Cursor) -> bytes:
        if isinstance(what, Cursor):
            fields = [b"cursor", what.term.encode(), what.sequence.to_bytes(8)]
        else:
            numbers = _RECORD.pack(
                what.sequence,
                what.version,
                what.created_at,
                what.HasField("deleted_at"),
                what.deleted_at,
                what.destroyed,
                what.epoch,
                what.block_width,
                what.width,
                what.found,
                what.expires_at,
            )
            texts = (what.name, what.group, what.scheme, what.request_key, what.metadata_json)
            fields = [b"record", numbers, what.version_id, what.epoch_digest]
            fields += map(str.encode, texts)
        framed = b"".join([len(field).to_bytes(4) + field for field in fields])
        return blake3(framed, key=self._key()).digest(_SEAL_BYTES)
