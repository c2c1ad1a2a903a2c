from reknit_protos import shares_pb2 as _shares_pb2
from reknit_protos import signin_pb2 as _signin_pb2
from reknit_protos import transport_pb2 as _transport_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Authorship(_message.Message):
    __slots__ = ("key", "key_hashes", "signer")
    KEY_FIELD_NUMBER: _ClassVar[int]
    KEY_HASHES_FIELD_NUMBER: _ClassVar[int]
    SIGNER_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    key_hashes: bytes
    signer: bytes
    def __init__(self, key: _Optional[bytes] = ..., key_hashes: _Optional[bytes] = ..., signer: _Optional[bytes] = ...) -> None: ...

class ShareAccess(_message.Message):
    __slots__ = ("token", "label", "slot", "authorship")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    SLOT_FIELD_NUMBER: _ClassVar[int]
    AUTHORSHIP_FIELD_NUMBER: _ClassVar[int]
    token: str
    label: _shares_pb2.Label
    slot: int
    authorship: Authorship
    def __init__(self, token: _Optional[str] = ..., label: _Optional[_Union[_shares_pb2.Label, _Mapping]] = ..., slot: _Optional[int] = ..., authorship: _Optional[_Union[Authorship, _Mapping]] = ...) -> None: ...

class PutShareRequest(_message.Message):
    __slots__ = ("access", "block")
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    access: ShareAccess
    block: bytes
    def __init__(self, access: _Optional[_Union[ShareAccess, _Mapping]] = ..., block: _Optional[bytes] = ...) -> None: ...

class WriteFrame(_message.Message):
    __slots__ = ("open", "block", "end")
    OPEN_FIELD_NUMBER: _ClassVar[int]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    open: ShareAccess
    block: bytes
    end: _transport_pb2.Empty
    def __init__(self, open: _Optional[_Union[ShareAccess, _Mapping]] = ..., block: _Optional[bytes] = ..., end: _Optional[_Union[_transport_pb2.Empty, _Mapping]] = ...) -> None: ...

class WriteReply(_message.Message):
    __slots__ = ("incarnation", "fault")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    fault: _transport_pb2.Fault
    def __init__(self, incarnation: _Optional[str] = ..., fault: _Optional[_Union[_transport_pb2.Fault, _Mapping]] = ...) -> None: ...

class ReadBlockRequest(_message.Message):
    __slots__ = ("access", "index", "readers", "displaced")
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    READERS_FIELD_NUMBER: _ClassVar[int]
    DISPLACED_FIELD_NUMBER: _ClassVar[int]
    access: ShareAccess
    index: int
    readers: _containers.RepeatedScalarFieldContainer[int]
    displaced: bool
    def __init__(self, access: _Optional[_Union[ShareAccess, _Mapping]] = ..., index: _Optional[int] = ..., readers: _Optional[_Iterable[int]] = ..., displaced: _Optional[bool] = ...) -> None: ...

class Block(_message.Message):
    __slots__ = ("data",)
    DATA_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    def __init__(self, data: _Optional[bytes] = ...) -> None: ...

class ListSharesRequest(_message.Message):
    __slots__ = ("token", "prefix", "exact", "after")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    token: str
    prefix: str
    exact: bool
    after: int
    def __init__(self, token: _Optional[str] = ..., prefix: _Optional[str] = ..., exact: _Optional[bool] = ..., after: _Optional[int] = ...) -> None: ...

class HeldShare(_message.Message):
    __slots__ = ("label", "version", "found", "surplus")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FOUND_FIELD_NUMBER: _ClassVar[int]
    SURPLUS_FIELD_NUMBER: _ClassVar[int]
    label: _shares_pb2.Label
    version: int
    found: bool
    surplus: bool
    def __init__(self, label: _Optional[_Union[_shares_pb2.Label, _Mapping]] = ..., version: _Optional[int] = ..., found: _Optional[bool] = ..., surplus: _Optional[bool] = ...) -> None: ...

class SharePage(_message.Message):
    __slots__ = ("shares", "next", "set_aside")
    SHARES_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    SET_ASIDE_FIELD_NUMBER: _ClassVar[int]
    shares: _containers.RepeatedCompositeFieldContainer[HeldShare]
    next: int
    set_aside: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, shares: _Optional[_Iterable[_Union[HeldShare, _Mapping]]] = ..., next: _Optional[int] = ..., set_aside: _Optional[_Iterable[str]] = ...) -> None: ...

class TrailQuery(_message.Message):
    __slots__ = ("token", "name", "subject", "since", "until", "limit", "before")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    SINCE_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    BEFORE_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    subject: str
    since: float
    until: float
    limit: int
    before: TrailPlace
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., subject: _Optional[str] = ..., since: _Optional[float] = ..., until: _Optional[float] = ..., limit: _Optional[int] = ..., before: _Optional[_Union[TrailPlace, _Mapping]] = ...) -> None: ...

class TrailPlace(_message.Message):
    __slots__ = ("segment", "offset")
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    segment: int
    offset: int
    def __init__(self, segment: _Optional[int] = ..., offset: _Optional[int] = ...) -> None: ...

class TrailPage(_message.Message):
    __slots__ = ("lines", "next", "whole_since")
    LINES_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    WHOLE_SINCE_FIELD_NUMBER: _ClassVar[int]
    lines: _containers.RepeatedScalarFieldContainer[bytes]
    next: TrailPlace
    whole_since: float
    def __init__(self, lines: _Optional[_Iterable[bytes]] = ..., next: _Optional[_Union[TrailPlace, _Mapping]] = ..., whole_since: _Optional[float] = ...) -> None: ...

class NewToken(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class AuditReport(_message.Message):
    __slots__ = ("events_json",)
    EVENTS_JSON_FIELD_NUMBER: _ClassVar[int]
    events_json: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, events_json: _Optional[_Iterable[str]] = ...) -> None: ...

class RevocationsRequest(_message.Message):
    __slots__ = ("digest", "node_keys_digest")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    NODE_KEYS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    digest: str
    node_keys_digest: str
    def __init__(self, digest: _Optional[str] = ..., node_keys_digest: _Optional[str] = ...) -> None: ...

class RevocationList(_message.Message):
    __slots__ = ("digest", "ids", "orders", "governed_manifest", "statements_id", "statements_sequence", "node_certificates")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    GOVERNED_MANIFEST_FIELD_NUMBER: _ClassVar[int]
    STATEMENTS_ID_FIELD_NUMBER: _ClassVar[int]
    STATEMENTS_SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    NODE_CERTIFICATES_FIELD_NUMBER: _ClassVar[int]
    digest: str
    ids: _containers.RepeatedScalarFieldContainer[str]
    orders: _containers.RepeatedScalarFieldContainer[str]
    governed_manifest: int
    statements_id: str
    statements_sequence: int
    node_certificates: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, digest: _Optional[str] = ..., ids: _Optional[_Iterable[str]] = ..., orders: _Optional[_Iterable[str]] = ..., governed_manifest: _Optional[int] = ..., statements_id: _Optional[str] = ..., statements_sequence: _Optional[int] = ..., node_certificates: _Optional[_Iterable[str]] = ...) -> None: ...

class DrillRequest(_message.Message):
    __slots__ = ("token", "drill_id", "fault", "canaries")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    DRILL_ID_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    CANARIES_FIELD_NUMBER: _ClassVar[int]
    token: str
    drill_id: str
    fault: _shares_pb2.DrillFault
    canaries: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Label]
    def __init__(self, token: _Optional[str] = ..., drill_id: _Optional[str] = ..., fault: _Optional[_Union[_shares_pb2.DrillFault, str]] = ..., canaries: _Optional[_Iterable[_Union[_shares_pb2.Label, _Mapping]]] = ...) -> None: ...

class Records(_message.Message):
    __slots__ = ("incarnation", "cursor", "records", "follows", "resets", "session")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    FOLLOWS_FIELD_NUMBER: _ClassVar[int]
    RESETS_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    cursor: _shares_pb2.Cursor
    records: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Record]
    follows: int
    resets: bool
    session: bytes
    def __init__(self, incarnation: _Optional[str] = ..., cursor: _Optional[_Union[_shares_pb2.Cursor, _Mapping]] = ..., records: _Optional[_Iterable[_Union[_shares_pb2.Record, _Mapping]]] = ..., follows: _Optional[int] = ..., resets: _Optional[bool] = ..., session: _Optional[bytes] = ...) -> None: ...

class PageRequest(_message.Message):
    __slots__ = ("after",)
    AFTER_FIELD_NUMBER: _ClassVar[int]
    after: bytes
    def __init__(self, after: _Optional[bytes] = ...) -> None: ...

class RecordPage(_message.Message):
    __slots__ = ("records", "next", "incarnation", "revoked")
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    REVOKED_FIELD_NUMBER: _ClassVar[int]
    records: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Record]
    next: bytes
    incarnation: str
    revoked: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, records: _Optional[_Iterable[_Union[_shares_pb2.Record, _Mapping]]] = ..., next: _Optional[bytes] = ..., incarnation: _Optional[str] = ..., revoked: _Optional[_Iterable[str]] = ...) -> None: ...

class Stray(_message.Message):
    __slots__ = ("extent", "term")
    EXTENT_FIELD_NUMBER: _ClassVar[int]
    TERM_FIELD_NUMBER: _ClassVar[int]
    extent: _shares_pb2.Extent
    term: str
    def __init__(self, extent: _Optional[_Union[_shares_pb2.Extent, _Mapping]] = ..., term: _Optional[str] = ...) -> None: ...

class StrayPage(_message.Message):
    __slots__ = ("strays", "next", "incarnation", "arriving")
    STRAYS_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    ARRIVING_FIELD_NUMBER: _ClassVar[int]
    strays: _containers.RepeatedCompositeFieldContainer[Stray]
    next: bytes
    incarnation: str
    arriving: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, strays: _Optional[_Iterable[_Union[Stray, _Mapping]]] = ..., next: _Optional[bytes] = ..., incarnation: _Optional[str] = ..., arriving: _Optional[_Iterable[bytes]] = ...) -> None: ...

class InventoryRequest(_message.Message):
    __slots__ = ("shares", "session")
    SHARES_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    shares: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Extent]
    session: bytes
    def __init__(self, shares: _Optional[_Iterable[_Union[_shares_pb2.Extent, _Mapping]]] = ..., session: _Optional[bytes] = ...) -> None: ...

class InventoryReply(_message.Message):
    __slots__ = ("incarnation", "held", "displaced")
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    DISPLACED_FIELD_NUMBER: _ClassVar[int]
    incarnation: str
    held: _containers.RepeatedScalarFieldContainer[bool]
    displaced: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, incarnation: _Optional[str] = ..., held: _Optional[_Iterable[bool]] = ..., displaced: _Optional[_Iterable[int]] = ...) -> None: ...

class RepairOrder(_message.Message):
    __slots__ = ("kind", "commitment", "epoch_digest", "move", "manifest_number", "attempt", "shares", "helpers", "receivers", "targets", "addresses", "bytes_per_s", "series")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        REPAIR: _ClassVar[RepairOrder.Kind]
        CHECK: _ClassVar[RepairOrder.Kind]
        REFRESH: _ClassVar[RepairOrder.Kind]
        CHECK_REFRESH: _ClassVar[RepairOrder.Kind]
        MOVE: _ClassVar[RepairOrder.Kind]
        CHECK_MOVE: _ClassVar[RepairOrder.Kind]
    REPAIR: RepairOrder.Kind
    CHECK: RepairOrder.Kind
    REFRESH: RepairOrder.Kind
    CHECK_REFRESH: RepairOrder.Kind
    MOVE: RepairOrder.Kind
    CHECK_MOVE: RepairOrder.Kind
    class AddressesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    KIND_FIELD_NUMBER: _ClassVar[int]
    COMMITMENT_FIELD_NUMBER: _ClassVar[int]
    EPOCH_DIGEST_FIELD_NUMBER: _ClassVar[int]
    MOVE_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    HELPERS_FIELD_NUMBER: _ClassVar[int]
    RECEIVERS_FIELD_NUMBER: _ClassVar[int]
    TARGETS_FIELD_NUMBER: _ClassVar[int]
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_S_FIELD_NUMBER: _ClassVar[int]
    SERIES_FIELD_NUMBER: _ClassVar[int]
    kind: RepairOrder.Kind
    commitment: bytes
    epoch_digest: bytes
    move: _shares_pb2.MoveOrder
    manifest_number: int
    attempt: bytes
    shares: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Extent]
    helpers: _containers.RepeatedScalarFieldContainer[int]
    receivers: _containers.RepeatedScalarFieldContainer[int]
    targets: _containers.RepeatedScalarFieldContainer[int]
    addresses: _containers.ScalarMap[int, str]
    bytes_per_s: int
    series: bytes
    def __init__(self, kind: _Optional[_Union[RepairOrder.Kind, str]] = ..., commitment: _Optional[bytes] = ..., epoch_digest: _Optional[bytes] = ..., move: _Optional[_Union[_shares_pb2.MoveOrder, _Mapping]] = ..., manifest_number: _Optional[int] = ..., attempt: _Optional[bytes] = ..., shares: _Optional[_Iterable[_Union[_shares_pb2.Extent, _Mapping]]] = ..., helpers: _Optional[_Iterable[int]] = ..., receivers: _Optional[_Iterable[int]] = ..., targets: _Optional[_Iterable[int]] = ..., addresses: _Optional[_Mapping[int, str]] = ..., bytes_per_s: _Optional[int] = ..., series: _Optional[bytes] = ...) -> None: ...

class RepairCommand(_message.Message):
    __slots__ = ("order", "start", "challenge", "session")
    ORDER_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    order: RepairOrder
    start: _transport_pb2.Empty
    challenge: bytes
    session: bytes
    def __init__(self, order: _Optional[_Union[RepairOrder, _Mapping]] = ..., start: _Optional[_Union[_transport_pb2.Empty, _Mapping]] = ..., challenge: _Optional[bytes] = ..., session: _Optional[bytes] = ...) -> None: ...

class RepairProgress(_message.Message):
    __slots__ = ("finished", "unusable", "round_one_bytes", "round_two_bytes", "rebuilt_bytes", "incarnation", "wants_challenge", "folded_bytes", "masked_folds", "plan_digest")
    class RoundOneBytesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class RoundTwoBytesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    FINISHED_FIELD_NUMBER: _ClassVar[int]
    UNUSABLE_FIELD_NUMBER: _ClassVar[int]
    ROUND_ONE_BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUND_TWO_BYTES_FIELD_NUMBER: _ClassVar[int]
    REBUILT_BYTES_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    WANTS_CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    FOLDED_BYTES_FIELD_NUMBER: _ClassVar[int]
    MASKED_FOLDS_FIELD_NUMBER: _ClassVar[int]
    PLAN_DIGEST_FIELD_NUMBER: _ClassVar[int]
    finished: bool
    unusable: _containers.RepeatedScalarFieldContainer[int]
    round_one_bytes: _containers.ScalarMap[int, int]
    round_two_bytes: _containers.ScalarMap[int, int]
    rebuilt_bytes: int
    incarnation: str
    wants_challenge: bool
    folded_bytes: int
    masked_folds: bytes
    plan_digest: bytes
    def __init__(self, finished: _Optional[bool] = ..., unusable: _Optional[_Iterable[int]] = ..., round_one_bytes: _Optional[_Mapping[int, int]] = ..., round_two_bytes: _Optional[_Mapping[int, int]] = ..., rebuilt_bytes: _Optional[int] = ..., incarnation: _Optional[str] = ..., wants_challenge: _Optional[bool] = ..., folded_bytes: _Optional[int] = ..., masked_folds: _Optional[bytes] = ..., plan_digest: _Optional[bytes] = ...) -> None: ...

class RoundOnePiece(_message.Message):
    __slots__ = ("plan_digest", "chunk", "data")
    PLAN_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    plan_digest: bytes
    chunk: int
    data: bytes
    def __init__(self, plan_digest: _Optional[bytes] = ..., chunk: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class RoundTwoPiece(_message.Message):
    __slots__ = ("plan_digest", "chunk", "data")
    PLAN_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    plan_digest: bytes
    chunk: int
    data: bytes
    def __init__(self, plan_digest: _Optional[bytes] = ..., chunk: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...
