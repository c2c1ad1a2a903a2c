from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DrillFault(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DRILL_FAULT_UNSPECIFIED: _ClassVar[DrillFault]
    KILL: _ClassVar[DrillFault]
    WIPE: _ClassVar[DrillFault]
    CORRUPT: _ClassVar[DrillFault]
DRILL_FAULT_UNSPECIFIED: DrillFault
KILL: DrillFault
WIPE: DrillFault
CORRUPT: DrillFault

class Label(_message.Message):
    __slots__ = ("name", "version_id", "group", "scheme", "epoch", "epoch_digest", "block_width")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    EPOCH_DIGEST_FIELD_NUMBER: _ClassVar[int]
    BLOCK_WIDTH_FIELD_NUMBER: _ClassVar[int]
    name: str
    version_id: bytes
    group: str
    scheme: str
    epoch: int
    epoch_digest: bytes
    block_width: int
    def __init__(self, name: _Optional[str] = ..., version_id: _Optional[bytes] = ..., group: _Optional[str] = ..., scheme: _Optional[str] = ..., epoch: _Optional[int] = ..., epoch_digest: _Optional[bytes] = ..., block_width: _Optional[int] = ...) -> None: ...

class Extent(_message.Message):
    __slots__ = ("label", "width")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    label: Label
    width: int
    def __init__(self, label: _Optional[_Union[Label, _Mapping]] = ..., width: _Optional[int] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("sequence", "name", "version_id", "version", "created_at", "deleted_at", "destroyed", "epoch", "epoch_digest", "changed_by", "group", "scheme", "block_width", "width", "found", "seal", "expires_at", "request_key", "metadata_json")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_ID_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    DELETED_AT_FIELD_NUMBER: _ClassVar[int]
    DESTROYED_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    EPOCH_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CHANGED_BY_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    SCHEME_FIELD_NUMBER: _ClassVar[int]
    BLOCK_WIDTH_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    FOUND_FIELD_NUMBER: _ClassVar[int]
    SEAL_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    REQUEST_KEY_FIELD_NUMBER: _ClassVar[int]
    METADATA_JSON_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    name: str
    version_id: bytes
    version: int
    created_at: float
    deleted_at: float
    destroyed: bool
    epoch: int
    epoch_digest: bytes
    changed_by: str
    group: str
    scheme: str
    block_width: int
    width: int
    found: bool
    seal: bytes
    expires_at: float
    request_key: str
    metadata_json: str
    def __init__(self, sequence: _Optional[int] = ..., name: _Optional[str] = ..., version_id: _Optional[bytes] = ..., version: _Optional[int] = ..., created_at: _Optional[float] = ..., deleted_at: _Optional[float] = ..., destroyed: _Optional[bool] = ..., epoch: _Optional[int] = ..., epoch_digest: _Optional[bytes] = ..., changed_by: _Optional[str] = ..., group: _Optional[str] = ..., scheme: _Optional[str] = ..., block_width: _Optional[int] = ..., width: _Optional[int] = ..., found: _Optional[bool] = ..., seal: _Optional[bytes] = ..., expires_at: _Optional[float] = ..., request_key: _Optional[str] = ..., metadata_json: _Optional[str] = ...) -> None: ...

class Cursor(_message.Message):
    __slots__ = ("term", "sequence", "seal")
    TERM_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    SEAL_FIELD_NUMBER: _ClassVar[int]
    term: str
    sequence: int
    seal: bytes
    def __init__(self, term: _Optional[str] = ..., sequence: _Optional[int] = ..., seal: _Optional[bytes] = ...) -> None: ...

class MoveOrder(_message.Message):
    __slots__ = ("source", "destination", "prefix", "schemes", "token")
    class SchemesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    DESTINATION_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    SCHEMES_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    source: str
    destination: str
    prefix: str
    schemes: _containers.ScalarMap[str, str]
    token: str
    def __init__(self, source: _Optional[str] = ..., destination: _Optional[str] = ..., prefix: _Optional[str] = ..., schemes: _Optional[_Mapping[str, str]] = ..., token: _Optional[str] = ...) -> None: ...
