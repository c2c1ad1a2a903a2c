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

class Beat(_message.Message):
    __slots__ = ("address", "incarnation", "run", "shares", "cursor", "full", "damaged", "drills", "manifest_number", "revocations_digest", "certificate_expires_at", "short_of_bytes", "set_aside", "session", "free_bytes", "disk_bytes", "manifest", "manifest_digest", "now", "revocation_orders_digest", "awaits_revocations", "seal_key_shares")
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    FULL_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_FIELD_NUMBER: _ClassVar[int]
    DRILLS_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    REVOCATIONS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    SHORT_OF_BYTES_FIELD_NUMBER: _ClassVar[int]
    SET_ASIDE_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    DISK_BYTES_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_DIGEST_FIELD_NUMBER: _ClassVar[int]
    NOW_FIELD_NUMBER: _ClassVar[int]
    REVOCATION_ORDERS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    AWAITS_REVOCATIONS_FIELD_NUMBER: _ClassVar[int]
    SEAL_KEY_SHARES_FIELD_NUMBER: _ClassVar[int]
    address: str
    incarnation: str
    run: str
    shares: int
    cursor: _shares_pb2.Cursor
    full: bool
    damaged: _containers.RepeatedScalarFieldContainer[bytes]
    drills: _containers.RepeatedScalarFieldContainer[str]
    manifest_number: int
    revocations_digest: str
    certificate_expires_at: float
    short_of_bytes: int
    set_aside: _containers.RepeatedScalarFieldContainer[str]
    session: bytes
    free_bytes: int
    disk_bytes: int
    manifest: str
    manifest_digest: str
    now: float
    revocation_orders_digest: str
    awaits_revocations: bool
    seal_key_shares: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, address: _Optional[str] = ..., incarnation: _Optional[str] = ..., run: _Optional[str] = ..., shares: _Optional[int] = ..., cursor: _Optional[_Union[_shares_pb2.Cursor, _Mapping]] = ..., full: _Optional[bool] = ..., damaged: _Optional[_Iterable[bytes]] = ..., drills: _Optional[_Iterable[str]] = ..., manifest_number: _Optional[int] = ..., revocations_digest: _Optional[str] = ..., certificate_expires_at: _Optional[float] = ..., short_of_bytes: _Optional[int] = ..., set_aside: _Optional[_Iterable[str]] = ..., session: _Optional[bytes] = ..., free_bytes: _Optional[int] = ..., disk_bytes: _Optional[int] = ..., manifest: _Optional[str] = ..., manifest_digest: _Optional[str] = ..., now: _Optional[float] = ..., revocation_orders_digest: _Optional[str] = ..., awaits_revocations: _Optional[bool] = ..., seal_key_shares: _Optional[_Iterable[bytes]] = ...) -> None: ...

class BeatReply(_message.Message):
    __slots__ = ("drill_succeeded", "newer_manifest", "revoked", "revocation_orders", "addresses", "seal_key_share")
    class DrillSucceededEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bool
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bool] = ...) -> None: ...
    class AddressesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    DRILL_SUCCEEDED_FIELD_NUMBER: _ClassVar[int]
    NEWER_MANIFEST_FIELD_NUMBER: _ClassVar[int]
    REVOKED_FIELD_NUMBER: _ClassVar[int]
    REVOCATION_ORDERS_FIELD_NUMBER: _ClassVar[int]
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    SEAL_KEY_SHARE_FIELD_NUMBER: _ClassVar[int]
    drill_succeeded: _containers.ScalarMap[str, bool]
    newer_manifest: str
    revoked: _containers.RepeatedScalarFieldContainer[str]
    revocation_orders: _containers.RepeatedScalarFieldContainer[str]
    addresses: _containers.ScalarMap[str, str]
    seal_key_share: bytes
    def __init__(self, drill_succeeded: _Optional[_Mapping[str, bool]] = ..., newer_manifest: _Optional[str] = ..., revoked: _Optional[_Iterable[str]] = ..., revocation_orders: _Optional[_Iterable[str]] = ..., addresses: _Optional[_Mapping[str, str]] = ..., seal_key_share: _Optional[bytes] = ...) -> None: ...

class NodeState(_message.Message):
    __slots__ = ("name", "address", "up", "run", "shares", "shares_missing", "problem", "lying", "full", "free_bytes", "clock_ahead_s", "awaits_revocations", "disk_bytes", "certificate_expires_at", "found_damaged", "found_wrong")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    UP_FIELD_NUMBER: _ClassVar[int]
    RUN_FIELD_NUMBER: _ClassVar[int]
    SHARES_FIELD_NUMBER: _ClassVar[int]
    SHARES_MISSING_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    LYING_FIELD_NUMBER: _ClassVar[int]
    FULL_FIELD_NUMBER: _ClassVar[int]
    FREE_BYTES_FIELD_NUMBER: _ClassVar[int]
    CLOCK_AHEAD_S_FIELD_NUMBER: _ClassVar[int]
    AWAITS_REVOCATIONS_FIELD_NUMBER: _ClassVar[int]
    DISK_BYTES_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    FOUND_DAMAGED_FIELD_NUMBER: _ClassVar[int]
    FOUND_WRONG_FIELD_NUMBER: _ClassVar[int]
    name: str
    address: str
    up: bool
    run: str
    shares: int
    shares_missing: int
    problem: str
    lying: bool
    full: bool
    free_bytes: int
    clock_ahead_s: float
    awaits_revocations: bool
    disk_bytes: int
    certificate_expires_at: float
    found_damaged: int
    found_wrong: int
    def __init__(self, name: _Optional[str] = ..., address: _Optional[str] = ..., up: _Optional[bool] = ..., run: _Optional[str] = ..., shares: _Optional[int] = ..., shares_missing: _Optional[int] = ..., problem: _Optional[str] = ..., lying: _Optional[bool] = ..., full: _Optional[bool] = ..., free_bytes: _Optional[int] = ..., clock_ahead_s: _Optional[float] = ..., awaits_revocations: _Optional[bool] = ..., disk_bytes: _Optional[int] = ..., certificate_expires_at: _Optional[float] = ..., found_damaged: _Optional[int] = ..., found_wrong: _Optional[int] = ...) -> None: ...

class RosterRequest(_message.Message):
    __slots__ = ("manifest_number", "payload_format", "uptime_s", "node_keys_digest")
    MANIFEST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FORMAT_FIELD_NUMBER: _ClassVar[int]
    UPTIME_S_FIELD_NUMBER: _ClassVar[int]
    NODE_KEYS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    manifest_number: int
    payload_format: int
    uptime_s: float
    node_keys_digest: str
    def __init__(self, manifest_number: _Optional[int] = ..., payload_format: _Optional[int] = ..., uptime_s: _Optional[float] = ..., node_keys_digest: _Optional[str] = ...) -> None: ...

class Roster(_message.Message):
    __slots__ = ("nodes", "problem", "newer_manifest", "full", "now", "payload_format", "old_clients", "node_certificates")
    NODES_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    NEWER_MANIFEST_FIELD_NUMBER: _ClassVar[int]
    FULL_FIELD_NUMBER: _ClassVar[int]
    NOW_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FORMAT_FIELD_NUMBER: _ClassVar[int]
    OLD_CLIENTS_FIELD_NUMBER: _ClassVar[int]
    NODE_CERTIFICATES_FIELD_NUMBER: _ClassVar[int]
    nodes: _containers.RepeatedCompositeFieldContainer[NodeState]
    problem: str
    newer_manifest: str
    full: bool
    now: float
    payload_format: int
    old_clients: _containers.RepeatedScalarFieldContainer[str]
    node_certificates: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, nodes: _Optional[_Iterable[_Union[NodeState, _Mapping]]] = ..., problem: _Optional[str] = ..., newer_manifest: _Optional[str] = ..., full: _Optional[bool] = ..., now: _Optional[float] = ..., payload_format: _Optional[int] = ..., old_clients: _Optional[_Iterable[str]] = ..., node_certificates: _Optional[_Iterable[str]] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("present", "absent", "one_of", "none_of", "kv_version", "mount", "is_patch")
    PRESENT_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    ONE_OF_FIELD_NUMBER: _ClassVar[int]
    NONE_OF_FIELD_NUMBER: _ClassVar[int]
    KV_VERSION_FIELD_NUMBER: _ClassVar[int]
    MOUNT_FIELD_NUMBER: _ClassVar[int]
    IS_PATCH_FIELD_NUMBER: _ClassVar[int]
    present: bool
    absent: bool
    one_of: _containers.RepeatedScalarFieldContainer[int]
    none_of: _containers.RepeatedScalarFieldContainer[int]
    kv_version: int
    mount: str
    is_patch: bool
    def __init__(self, present: _Optional[bool] = ..., absent: _Optional[bool] = ..., one_of: _Optional[_Iterable[int]] = ..., none_of: _Optional[_Iterable[int]] = ..., kv_version: _Optional[int] = ..., mount: _Optional[str] = ..., is_patch: _Optional[bool] = ...) -> None: ...

class CommitRequest(_message.Message):
    __slots__ = ("token", "extent", "stored", "condition", "request_key")
    class StoredEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    EXTENT_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    REQUEST_KEY_FIELD_NUMBER: _ClassVar[int]
    token: str
    extent: _shares_pb2.Extent
    stored: _containers.ScalarMap[int, str]
    condition: Condition
    request_key: str
    def __init__(self, token: _Optional[str] = ..., extent: _Optional[_Union[_shares_pb2.Extent, _Mapping]] = ..., stored: _Optional[_Mapping[int, str]] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ..., request_key: _Optional[str] = ...) -> None: ...

class CommitReply(_message.Message):
    __slots__ = ("version", "created_at", "expires_at", "metadata_json")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    METADATA_JSON_FIELD_NUMBER: _ClassVar[int]
    version: int
    created_at: float
    expires_at: float
    metadata_json: str
    def __init__(self, version: _Optional[int] = ..., created_at: _Optional[float] = ..., expires_at: _Optional[float] = ..., metadata_json: _Optional[str] = ...) -> None: ...

class AbortRequest(_message.Message):
    __slots__ = ("token", "label")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    token: str
    label: _shares_pb2.Label
    def __init__(self, token: _Optional[str] = ..., label: _Optional[_Union[_shares_pb2.Label, _Mapping]] = ...) -> None: ...

class LocateRequest(_message.Message):
    __slots__ = ("token", "name", "version", "payload_format")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FORMAT_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    version: int
    payload_format: int
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., version: _Optional[int] = ..., payload_format: _Optional[int] = ...) -> None: ...

class Reader(_message.Message):
    __slots__ = ("slot", "address", "ready", "unverified", "missing", "lying")
    SLOT_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    UNVERIFIED_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    LYING_FIELD_NUMBER: _ClassVar[int]
    slot: int
    address: str
    ready: bool
    unverified: bool
    missing: bool
    lying: bool
    def __init__(self, slot: _Optional[int] = ..., address: _Optional[str] = ..., ready: _Optional[bool] = ..., unverified: _Optional[bool] = ..., missing: _Optional[bool] = ..., lying: _Optional[bool] = ...) -> None: ...

class Location(_message.Message):
    __slots__ = ("version", "extent", "readers", "in_doubt", "manifest_number")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    EXTENT_FIELD_NUMBER: _ClassVar[int]
    READERS_FIELD_NUMBER: _ClassVar[int]
    IN_DOUBT_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    version: int
    extent: _shares_pb2.Extent
    readers: _containers.RepeatedCompositeFieldContainer[Reader]
    in_doubt: bool
    manifest_number: int
    def __init__(self, version: _Optional[int] = ..., extent: _Optional[_Union[_shares_pb2.Extent, _Mapping]] = ..., readers: _Optional[_Iterable[_Union[Reader, _Mapping]]] = ..., in_doubt: _Optional[bool] = ..., manifest_number: _Optional[int] = ...) -> None: ...

class ChangeRequest(_message.Message):
    __slots__ = ("token", "name", "action", "versions", "condition", "kv")
    class Action(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ACTION_UNSPECIFIED: _ClassVar[ChangeRequest.Action]
        DELETE: _ClassVar[ChangeRequest.Action]
        UNDELETE: _ClassVar[ChangeRequest.Action]
        DESTROY: _ClassVar[ChangeRequest.Action]
    ACTION_UNSPECIFIED: ChangeRequest.Action
    DELETE: ChangeRequest.Action
    UNDELETE: ChangeRequest.Action
    DESTROY: ChangeRequest.Action
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    KV_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    action: ChangeRequest.Action
    versions: _containers.RepeatedScalarFieldContainer[int]
    condition: Condition
    kv: bool
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., action: _Optional[_Union[ChangeRequest.Action, str]] = ..., versions: _Optional[_Iterable[int]] = ..., condition: _Optional[_Union[Condition, _Mapping]] = ..., kv: _Optional[bool] = ...) -> None: ...

class ChangeReply(_message.Message):
    __slots__ = ("versions",)
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    versions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, versions: _Optional[_Iterable[int]] = ...) -> None: ...

class Settings(_message.Message):
    __slots__ = ("max_versions", "cas_required", "delete_after_s", "description", "custom", "custom_removed", "replaces_custom")
    class CustomEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    MAX_VERSIONS_FIELD_NUMBER: _ClassVar[int]
    CAS_REQUIRED_FIELD_NUMBER: _ClassVar[int]
    DELETE_AFTER_S_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    CUSTOM_FIELD_NUMBER: _ClassVar[int]
    CUSTOM_REMOVED_FIELD_NUMBER: _ClassVar[int]
    REPLACES_CUSTOM_FIELD_NUMBER: _ClassVar[int]
    max_versions: int
    cas_required: bool
    delete_after_s: float
    description: str
    custom: _containers.ScalarMap[str, str]
    custom_removed: _containers.RepeatedScalarFieldContainer[str]
    replaces_custom: bool
    def __init__(self, max_versions: _Optional[int] = ..., cas_required: _Optional[bool] = ..., delete_after_s: _Optional[float] = ..., description: _Optional[str] = ..., custom: _Optional[_Mapping[str, str]] = ..., custom_removed: _Optional[_Iterable[str]] = ..., replaces_custom: _Optional[bool] = ...) -> None: ...

class ConfigureRequest(_message.Message):
    __slots__ = ("token", "name", "settings", "must_exist", "mount")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    MUST_EXIST_FIELD_NUMBER: _ClassVar[int]
    MOUNT_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    settings: Settings
    must_exist: bool
    mount: str
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., must_exist: _Optional[bool] = ..., mount: _Optional[str] = ...) -> None: ...

class MountRequest(_message.Message):
    __slots__ = ("token", "path", "action", "settings", "after")
    class Action(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ACTION_UNSPECIFIED: _ClassVar[MountRequest.Action]
        ADD: _ClassVar[MountRequest.Action]
        CONFIGURE: _ClassVar[MountRequest.Action]
        REMOVE: _ClassVar[MountRequest.Action]
    ACTION_UNSPECIFIED: MountRequest.Action
    ADD: MountRequest.Action
    CONFIGURE: MountRequest.Action
    REMOVE: MountRequest.Action
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    token: str
    path: str
    action: MountRequest.Action
    settings: Settings
    after: str
    def __init__(self, token: _Optional[str] = ..., path: _Optional[str] = ..., action: _Optional[_Union[MountRequest.Action, str]] = ..., settings: _Optional[_Union[Settings, _Mapping]] = ..., after: _Optional[str] = ...) -> None: ...

class MountReply(_message.Message):
    __slots__ = ("more", "after", "adopted")
    MORE_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    ADOPTED_FIELD_NUMBER: _ClassVar[int]
    more: bool
    after: str
    adopted: bool
    def __init__(self, more: _Optional[bool] = ..., after: _Optional[str] = ..., adopted: _Optional[bool] = ...) -> None: ...

class MountsRequest(_message.Message):
    __slots__ = ("token", "holding")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    HOLDING_FIELD_NUMBER: _ClassVar[int]
    token: str
    holding: str
    def __init__(self, token: _Optional[str] = ..., holding: _Optional[str] = ...) -> None: ...

class Mounts(_message.Message):
    __slots__ = ("metadata_json",)
    class MetadataJsonEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    METADATA_JSON_FIELD_NUMBER: _ClassVar[int]
    metadata_json: _containers.ScalarMap[str, str]
    def __init__(self, metadata_json: _Optional[_Mapping[str, str]] = ...) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ("token", "prefix", "after", "limit", "kv")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    KV_FIELD_NUMBER: _ClassVar[int]
    token: str
    prefix: str
    after: str
    limit: int
    kv: bool
    def __init__(self, token: _Optional[str] = ..., prefix: _Optional[str] = ..., after: _Optional[str] = ..., limit: _Optional[int] = ..., kv: _Optional[bool] = ...) -> None: ...

class Page(_message.Message):
    __slots__ = ("entries", "more")
    class Entry(_message.Message):
        __slots__ = ("name", "version", "hidden")
        NAME_FIELD_NUMBER: _ClassVar[int]
        VERSION_FIELD_NUMBER: _ClassVar[int]
        HIDDEN_FIELD_NUMBER: _ClassVar[int]
        name: str
        version: int
        hidden: bool
        def __init__(self, name: _Optional[str] = ..., version: _Optional[int] = ..., hidden: _Optional[bool] = ...) -> None: ...
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Page.Entry]
    more: bool
    def __init__(self, entries: _Optional[_Iterable[_Union[Page.Entry, _Mapping]]] = ..., more: _Optional[bool] = ...) -> None: ...

class HistoryRequest(_message.Message):
    __slots__ = ("token", "name", "after", "only", "kv")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    ONLY_FIELD_NUMBER: _ClassVar[int]
    KV_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    after: int
    only: int
    kv: bool
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., after: _Optional[int] = ..., only: _Optional[int] = ..., kv: _Optional[bool] = ...) -> None: ...

class History(_message.Message):
    __slots__ = ("versions", "more", "metadata_json")
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    METADATA_JSON_FIELD_NUMBER: _ClassVar[int]
    versions: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Record]
    more: bool
    metadata_json: str
    def __init__(self, versions: _Optional[_Iterable[_Union[_shares_pb2.Record, _Mapping]]] = ..., more: _Optional[bool] = ..., metadata_json: _Optional[str] = ...) -> None: ...

class FatesRequest(_message.Message):
    __slots__ = ("token", "labels")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    token: str
    labels: _containers.RepeatedCompositeFieldContainer[_shares_pb2.Label]
    def __init__(self, token: _Optional[str] = ..., labels: _Optional[_Iterable[_Union[_shares_pb2.Label, _Mapping]]] = ...) -> None: ...

class Fates(_message.Message):
    __slots__ = ("fates",)
    class Fate(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        UNKNOWN: _ClassVar[Fates.Fate]
        CURRENT: _ClassVar[Fates.Fate]
        DESTROYED: _ClassVar[Fates.Fate]
        SUPERSEDED: _ClassVar[Fates.Fate]
        UNFINISHED: _ClassVar[Fates.Fate]
    UNKNOWN: Fates.Fate
    CURRENT: Fates.Fate
    DESTROYED: Fates.Fate
    SUPERSEDED: Fates.Fate
    UNFINISHED: Fates.Fate
    FATES_FIELD_NUMBER: _ClassVar[int]
    fates: _containers.RepeatedScalarFieldContainer[Fates.Fate]
    def __init__(self, fates: _Optional[_Iterable[_Union[Fates.Fate, str]]] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ("token",)
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    token: str
    def __init__(self, token: _Optional[str] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("health", "writable", "shares_missing", "versions_unreadable", "nodes", "problem", "versions_disputed", "versions_unverified", "warnings", "versions_unrecoverable", "unrecoverable", "scheduler", "spare_nodes", "hide", "versions_at_risk", "upkeep", "repairs", "certificate_expires_at", "jobs_running", "now")
    class UpkeepEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Upkeep
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Upkeep, _Mapping]] = ...) -> None: ...
    class JobsRunningEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    HEALTH_FIELD_NUMBER: _ClassVar[int]
    WRITABLE_FIELD_NUMBER: _ClassVar[int]
    SHARES_MISSING_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_UNREADABLE_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_DISPUTED_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_UNVERIFIED_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_UNRECOVERABLE_FIELD_NUMBER: _ClassVar[int]
    UNRECOVERABLE_FIELD_NUMBER: _ClassVar[int]
    SCHEDULER_FIELD_NUMBER: _ClassVar[int]
    SPARE_NODES_FIELD_NUMBER: _ClassVar[int]
    HIDE_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_AT_RISK_FIELD_NUMBER: _ClassVar[int]
    UPKEEP_FIELD_NUMBER: _ClassVar[int]
    REPAIRS_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    JOBS_RUNNING_FIELD_NUMBER: _ClassVar[int]
    NOW_FIELD_NUMBER: _ClassVar[int]
    health: str
    writable: bool
    shares_missing: int
    versions_unreadable: int
    nodes: _containers.RepeatedCompositeFieldContainer[NodeState]
    problem: str
    versions_disputed: int
    versions_unverified: int
    warnings: _containers.RepeatedScalarFieldContainer[str]
    versions_unrecoverable: int
    unrecoverable: _containers.RepeatedCompositeFieldContainer[Page.Entry]
    scheduler: str
    spare_nodes: int
    hide: int
    versions_at_risk: int
    upkeep: _containers.MessageMap[str, Upkeep]
    repairs: Traffic
    certificate_expires_at: float
    jobs_running: _containers.ScalarMap[str, int]
    now: float
    def __init__(self, health: _Optional[str] = ..., writable: _Optional[bool] = ..., shares_missing: _Optional[int] = ..., versions_unreadable: _Optional[int] = ..., nodes: _Optional[_Iterable[_Union[NodeState, _Mapping]]] = ..., problem: _Optional[str] = ..., versions_disputed: _Optional[int] = ..., versions_unverified: _Optional[int] = ..., warnings: _Optional[_Iterable[str]] = ..., versions_unrecoverable: _Optional[int] = ..., unrecoverable: _Optional[_Iterable[_Union[Page.Entry, _Mapping]]] = ..., scheduler: _Optional[str] = ..., spare_nodes: _Optional[int] = ..., hide: _Optional[int] = ..., versions_at_risk: _Optional[int] = ..., upkeep: _Optional[_Mapping[str, Upkeep]] = ..., repairs: _Optional[_Union[Traffic, _Mapping]] = ..., certificate_expires_at: _Optional[float] = ..., jobs_running: _Optional[_Mapping[str, int]] = ..., now: _Optional[float] = ...) -> None: ...

class Upkeep(_message.Message):
    __slots__ = ("finished_at", "due_at")
    FINISHED_AT_FIELD_NUMBER: _ClassVar[int]
    DUE_AT_FIELD_NUMBER: _ClassVar[int]
    finished_at: float
    due_at: float
    def __init__(self, finished_at: _Optional[float] = ..., due_at: _Optional[float] = ...) -> None: ...

class Traffic(_message.Message):
    __slots__ = ("round_one_bytes", "round_two_bytes", "repaired_bytes")
    ROUND_ONE_BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUND_TWO_BYTES_FIELD_NUMBER: _ClassVar[int]
    REPAIRED_BYTES_FIELD_NUMBER: _ClassVar[int]
    round_one_bytes: int
    round_two_bytes: int
    repaired_bytes: int
    def __init__(self, round_one_bytes: _Optional[int] = ..., round_two_bytes: _Optional[int] = ..., repaired_bytes: _Optional[int] = ...) -> None: ...

class Flow(_message.Message):
    __slots__ = ("round", "sender", "receiver", "bytes")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    SENDER_FIELD_NUMBER: _ClassVar[int]
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    round: int
    sender: str
    receiver: str
    bytes: int
    def __init__(self, round: _Optional[int] = ..., sender: _Optional[str] = ..., receiver: _Optional[str] = ..., bytes: _Optional[int] = ...) -> None: ...

class JobEvent(_message.Message):
    __slots__ = ("seconds", "kind", "text")
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    seconds: float
    kind: str
    text: str
    def __init__(self, seconds: _Optional[float] = ..., kind: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class Job(_message.Message):
    __slots__ = ("id", "kind", "state", "done", "total", "repaired_bytes", "round_one_bytes", "round_two_bytes", "plain_bytes", "lower_bound_bytes", "upper_bound_bytes", "started_at", "seconds", "error", "report_json", "seconds_left", "flows", "events")
    ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    REPAIRED_BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUND_ONE_BYTES_FIELD_NUMBER: _ClassVar[int]
    ROUND_TWO_BYTES_FIELD_NUMBER: _ClassVar[int]
    PLAIN_BYTES_FIELD_NUMBER: _ClassVar[int]
    LOWER_BOUND_BYTES_FIELD_NUMBER: _ClassVar[int]
    UPPER_BOUND_BYTES_FIELD_NUMBER: _ClassVar[int]
    STARTED_AT_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    REPORT_JSON_FIELD_NUMBER: _ClassVar[int]
    SECONDS_LEFT_FIELD_NUMBER: _ClassVar[int]
    FLOWS_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    id: str
    kind: str
    state: str
    done: int
    total: int
    repaired_bytes: int
    round_one_bytes: int
    round_two_bytes: int
    plain_bytes: int
    lower_bound_bytes: int
    upper_bound_bytes: int
    started_at: float
    seconds: float
    error: str
    report_json: str
    seconds_left: float
    flows: _containers.RepeatedCompositeFieldContainer[Flow]
    events: _containers.RepeatedCompositeFieldContainer[JobEvent]
    def __init__(self, id: _Optional[str] = ..., kind: _Optional[str] = ..., state: _Optional[str] = ..., done: _Optional[int] = ..., total: _Optional[int] = ..., repaired_bytes: _Optional[int] = ..., round_one_bytes: _Optional[int] = ..., round_two_bytes: _Optional[int] = ..., plain_bytes: _Optional[int] = ..., lower_bound_bytes: _Optional[int] = ..., upper_bound_bytes: _Optional[int] = ..., started_at: _Optional[float] = ..., seconds: _Optional[float] = ..., error: _Optional[str] = ..., report_json: _Optional[str] = ..., seconds_left: _Optional[float] = ..., flows: _Optional[_Iterable[_Union[Flow, _Mapping]]] = ..., events: _Optional[_Iterable[_Union[JobEvent, _Mapping]]] = ...) -> None: ...

class JobsRequest(_message.Message):
    __slots__ = ("token", "id")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    token: str
    id: str
    def __init__(self, token: _Optional[str] = ..., id: _Optional[str] = ...) -> None: ...

class Jobs(_message.Message):
    __slots__ = ("jobs",)
    JOBS_FIELD_NUMBER: _ClassVar[int]
    jobs: _containers.RepeatedCompositeFieldContainer[Job]
    def __init__(self, jobs: _Optional[_Iterable[_Union[Job, _Mapping]]] = ...) -> None: ...

class BeginDrillRequest(_message.Message):
    __slots__ = ("token", "nodes", "fault")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    FAULT_FIELD_NUMBER: _ClassVar[int]
    token: str
    nodes: _containers.RepeatedScalarFieldContainer[str]
    fault: _shares_pb2.DrillFault
    def __init__(self, token: _Optional[str] = ..., nodes: _Optional[_Iterable[str]] = ..., fault: _Optional[_Union[_shares_pb2.DrillFault, str]] = ...) -> None: ...

class UpdateDrillRequest(_message.Message):
    __slots__ = ("token", "id", "state", "error", "report_json", "phase")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    REPORT_JSON_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    token: str
    id: str
    state: str
    error: str
    report_json: str
    phase: str
    def __init__(self, token: _Optional[str] = ..., id: _Optional[str] = ..., state: _Optional[str] = ..., error: _Optional[str] = ..., report_json: _Optional[str] = ..., phase: _Optional[str] = ...) -> None: ...

class ReadReport(_message.Message):
    __slots__ = ("token", "label", "right", "wrong", "displaced_dropped")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    RIGHT_FIELD_NUMBER: _ClassVar[int]
    WRONG_FIELD_NUMBER: _ClassVar[int]
    DISPLACED_DROPPED_FIELD_NUMBER: _ClassVar[int]
    token: str
    label: _shares_pb2.Label
    right: _containers.RepeatedScalarFieldContainer[int]
    wrong: _containers.RepeatedScalarFieldContainer[int]
    displaced_dropped: bool
    def __init__(self, token: _Optional[str] = ..., label: _Optional[_Union[_shares_pb2.Label, _Mapping]] = ..., right: _Optional[_Iterable[int]] = ..., wrong: _Optional[_Iterable[int]] = ..., displaced_dropped: _Optional[bool] = ...) -> None: ...

class UpkeepRequest(_message.Message):
    __slots__ = ("token", "kind", "prefix")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    token: str
    kind: str
    prefix: str
    def __init__(self, token: _Optional[str] = ..., kind: _Optional[str] = ..., prefix: _Optional[str] = ...) -> None: ...

class BeginMoveRequest(_message.Message):
    __slots__ = ("token", "order", "manifest_number", "profile_spec")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    MANIFEST_NUMBER_FIELD_NUMBER: _ClassVar[int]
    PROFILE_SPEC_FIELD_NUMBER: _ClassVar[int]
    token: str
    order: _shares_pb2.MoveOrder
    manifest_number: int
    profile_spec: str
    def __init__(self, token: _Optional[str] = ..., order: _Optional[_Union[_shares_pb2.MoveOrder, _Mapping]] = ..., manifest_number: _Optional[int] = ..., profile_spec: _Optional[str] = ...) -> None: ...

class TokenInfo(_message.Message):
    __slots__ = ("id", "issued_by", "read", "write", "admin", "created_at", "expires_at", "revoked", "subject", "name", "login", "policies", "grant", "dated_id", "lease_s", "lease_ends_at", "is_periodic", "is_governed", "login_at", "method_since")
    ID_FIELD_NUMBER: _ClassVar[int]
    ISSUED_BY_FIELD_NUMBER: _ClassVar[int]
    READ_FIELD_NUMBER: _ClassVar[int]
    WRITE_FIELD_NUMBER: _ClassVar[int]
    ADMIN_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_FIELD_NUMBER: _ClassVar[int]
    REVOKED_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    LOGIN_FIELD_NUMBER: _ClassVar[int]
    POLICIES_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    DATED_ID_FIELD_NUMBER: _ClassVar[int]
    LEASE_S_FIELD_NUMBER: _ClassVar[int]
    LEASE_ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    IS_PERIODIC_FIELD_NUMBER: _ClassVar[int]
    IS_GOVERNED_FIELD_NUMBER: _ClassVar[int]
    LOGIN_AT_FIELD_NUMBER: _ClassVar[int]
    METHOD_SINCE_FIELD_NUMBER: _ClassVar[int]
    id: str
    issued_by: _containers.RepeatedScalarFieldContainer[str]
    read: _containers.RepeatedScalarFieldContainer[str]
    write: _containers.RepeatedScalarFieldContainer[str]
    admin: _containers.RepeatedScalarFieldContainer[str]
    created_at: float
    expires_at: float
    revoked: bool
    subject: str
    name: str
    login: str
    policies: _containers.RepeatedScalarFieldContainer[str]
    grant: _containers.RepeatedScalarFieldContainer[str]
    dated_id: str
    lease_s: int
    lease_ends_at: float
    is_periodic: bool
    is_governed: bool
    login_at: float
    method_since: int
    def __init__(self, id: _Optional[str] = ..., issued_by: _Optional[_Iterable[str]] = ..., read: _Optional[_Iterable[str]] = ..., write: _Optional[_Iterable[str]] = ..., admin: _Optional[_Iterable[str]] = ..., created_at: _Optional[float] = ..., expires_at: _Optional[float] = ..., revoked: _Optional[bool] = ..., subject: _Optional[str] = ..., name: _Optional[str] = ..., login: _Optional[str] = ..., policies: _Optional[_Iterable[str]] = ..., grant: _Optional[_Iterable[str]] = ..., dated_id: _Optional[str] = ..., lease_s: _Optional[int] = ..., lease_ends_at: _Optional[float] = ..., is_periodic: _Optional[bool] = ..., is_governed: _Optional[bool] = ..., login_at: _Optional[float] = ..., method_since: _Optional[int] = ...) -> None: ...

class TokenCheck(_message.Message):
    __slots__ = ("token", "places")
    class Place(_message.Message):
        __slots__ = ("route", "name")
        ROUTE_FIELD_NUMBER: _ClassVar[int]
        NAME_FIELD_NUMBER: _ClassVar[int]
        route: str
        name: str
        def __init__(self, route: _Optional[str] = ..., name: _Optional[str] = ...) -> None: ...
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    PLACES_FIELD_NUMBER: _ClassVar[int]
    token: str
    places: _containers.RepeatedCompositeFieldContainer[TokenCheck.Place]
    def __init__(self, token: _Optional[str] = ..., places: _Optional[_Iterable[_Union[TokenCheck.Place, _Mapping]]] = ...) -> None: ...

class TokenStanding(_message.Message):
    __slots__ = ("info", "capabilities")
    INFO_FIELD_NUMBER: _ClassVar[int]
    CAPABILITIES_FIELD_NUMBER: _ClassVar[int]
    info: TokenInfo
    capabilities: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, info: _Optional[_Union[TokenInfo, _Mapping]] = ..., capabilities: _Optional[_Iterable[str]] = ...) -> None: ...

class TokensRequest(_message.Message):
    __slots__ = ("token", "after", "limit", "subject", "id", "issued_by")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    ISSUED_BY_FIELD_NUMBER: _ClassVar[int]
    token: str
    after: str
    limit: int
    subject: str
    id: str
    issued_by: str
    def __init__(self, token: _Optional[str] = ..., after: _Optional[str] = ..., limit: _Optional[int] = ..., subject: _Optional[str] = ..., id: _Optional[str] = ..., issued_by: _Optional[str] = ...) -> None: ...

class PostedProposal(_message.Message):
    __slots__ = ("document",)
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    document: bytes
    def __init__(self, document: _Optional[bytes] = ...) -> None: ...

class ProposalsRequest(_message.Message):
    __slots__ = ("after",)
    AFTER_FIELD_NUMBER: _ClassVar[int]
    after: str
    def __init__(self, after: _Optional[str] = ...) -> None: ...

class Proposals(_message.Message):
    __slots__ = ("documents", "next")
    DOCUMENTS_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    documents: _containers.RepeatedScalarFieldContainer[bytes]
    next: str
    def __init__(self, documents: _Optional[_Iterable[bytes]] = ..., next: _Optional[str] = ...) -> None: ...

class NoteTokenRequest(_message.Message):
    __slots__ = ("token", "info")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    INFO_FIELD_NUMBER: _ClassVar[int]
    token: str
    info: TokenInfo
    def __init__(self, token: _Optional[str] = ..., info: _Optional[_Union[TokenInfo, _Mapping]] = ...) -> None: ...

class RevocationReply(_message.Message):
    __slots__ = ("listed", "descendants")
    LISTED_FIELD_NUMBER: _ClassVar[int]
    DESCENDANTS_FIELD_NUMBER: _ClassVar[int]
    listed: bool
    descendants: int
    def __init__(self, listed: _Optional[bool] = ..., descendants: _Optional[int] = ...) -> None: ...

class TokenList(_message.Message):
    __slots__ = ("tokens", "next")
    TOKENS_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    tokens: _containers.RepeatedCompositeFieldContainer[TokenInfo]
    next: str
    def __init__(self, tokens: _Optional[_Iterable[_Union[TokenInfo, _Mapping]]] = ..., next: _Optional[str] = ...) -> None: ...
