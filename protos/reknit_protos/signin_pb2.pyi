from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SignedStatement(_message.Message):
    __slots__ = ("body", "signatures")
    BODY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    body: bytes
    signatures: bytes
    def __init__(self, body: _Optional[bytes] = ..., signatures: _Optional[bytes] = ...) -> None: ...

class SigningRequest(_message.Message):
    __slots__ = ("token", "body")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    BODY_FIELD_NUMBER: _ClassVar[int]
    token: str
    body: bytes
    def __init__(self, token: _Optional[str] = ..., body: _Optional[bytes] = ...) -> None: ...

class NodeSignature(_message.Message):
    __slots__ = ("signature", "certificate", "grant", "is_last_use")
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    IS_LAST_USE_FIELD_NUMBER: _ClassVar[int]
    signature: bytes
    certificate: str
    grant: bytes
    is_last_use: bool
    def __init__(self, signature: _Optional[bytes] = ..., certificate: _Optional[str] = ..., grant: _Optional[bytes] = ..., is_last_use: _Optional[bool] = ...) -> None: ...

class StatementPage(_message.Message):
    __slots__ = ("statements", "certificates", "reached", "next")
    STATEMENTS_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATES_FIELD_NUMBER: _ClassVar[int]
    REACHED_FIELD_NUMBER: _ClassVar[int]
    NEXT_FIELD_NUMBER: _ClassVar[int]
    statements: _containers.RepeatedCompositeFieldContainer[SignedStatement]
    certificates: _containers.RepeatedScalarFieldContainer[str]
    reached: int
    next: str
    def __init__(self, statements: _Optional[_Iterable[_Union[SignedStatement, _Mapping]]] = ..., certificates: _Optional[_Iterable[str]] = ..., reached: _Optional[int] = ..., next: _Optional[str] = ...) -> None: ...

class StatementsRequest(_message.Message):
    __slots__ = ("sequence",)
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    def __init__(self, sequence: _Optional[int] = ...) -> None: ...

class StatementQuery(_message.Message):
    __slots__ = ("token", "kind", "name", "is_prefix", "after")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    IS_PREFIX_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    token: str
    kind: str
    name: str
    is_prefix: bool
    after: str
    def __init__(self, token: _Optional[str] = ..., kind: _Optional[str] = ..., name: _Optional[str] = ..., is_prefix: _Optional[bool] = ..., after: _Optional[str] = ...) -> None: ...

class LoginRequest(_message.Message):
    __slots__ = ("method", "role", "key", "starts_at", "approle", "jwt", "orphan")
    class AppRole(_message.Message):
        __slots__ = ("role_id", "public_key", "signature")
        ROLE_ID_FIELD_NUMBER: _ClassVar[int]
        PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
        SIGNATURE_FIELD_NUMBER: _ClassVar[int]
        role_id: str
        public_key: bytes
        signature: bytes
        def __init__(self, role_id: _Optional[str] = ..., public_key: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...
    class Orphan(_message.Message):
        __slots__ = ("token", "terms_json")
        TOKEN_FIELD_NUMBER: _ClassVar[int]
        TERMS_JSON_FIELD_NUMBER: _ClassVar[int]
        token: str
        terms_json: str
        def __init__(self, token: _Optional[str] = ..., terms_json: _Optional[str] = ...) -> None: ...
    METHOD_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    STARTS_AT_FIELD_NUMBER: _ClassVar[int]
    APPROLE_FIELD_NUMBER: _ClassVar[int]
    JWT_FIELD_NUMBER: _ClassVar[int]
    ORPHAN_FIELD_NUMBER: _ClassVar[int]
    method: str
    role: str
    key: bytes
    starts_at: int
    approle: LoginRequest.AppRole
    jwt: str
    orphan: LoginRequest.Orphan
    def __init__(self, method: _Optional[str] = ..., role: _Optional[str] = ..., key: _Optional[bytes] = ..., starts_at: _Optional[int] = ..., approle: _Optional[_Union[LoginRequest.AppRole, _Mapping]] = ..., jwt: _Optional[str] = ..., orphan: _Optional[_Union[LoginRequest.Orphan, _Mapping]] = ...) -> None: ...

class UseCount(_message.Message):
    __slots__ = ("uses_left",)
    USES_LEFT_FIELD_NUMBER: _ClassVar[int]
    uses_left: int
    def __init__(self, uses_left: _Optional[int] = ...) -> None: ...

class OidcRequest(_message.Message):
    __slots__ = ("method", "role")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    method: str
    role: str
    def __init__(self, method: _Optional[str] = ..., role: _Optional[str] = ...) -> None: ...

class OidcOptions(_message.Message):
    __slots__ = ("role", "discovery_url", "ca_pem", "client_id", "client_secret", "scopes", "redirect_uris")
    ROLE_FIELD_NUMBER: _ClassVar[int]
    DISCOVERY_URL_FIELD_NUMBER: _ClassVar[int]
    CA_PEM_FIELD_NUMBER: _ClassVar[int]
    CLIENT_ID_FIELD_NUMBER: _ClassVar[int]
    CLIENT_SECRET_FIELD_NUMBER: _ClassVar[int]
    SCOPES_FIELD_NUMBER: _ClassVar[int]
    REDIRECT_URIS_FIELD_NUMBER: _ClassVar[int]
    role: str
    discovery_url: str
    ca_pem: str
    client_id: str
    client_secret: str
    scopes: _containers.RepeatedScalarFieldContainer[str]
    redirect_uris: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, role: _Optional[str] = ..., discovery_url: _Optional[str] = ..., ca_pem: _Optional[str] = ..., client_id: _Optional[str] = ..., client_secret: _Optional[str] = ..., scopes: _Optional[_Iterable[str]] = ..., redirect_uris: _Optional[_Iterable[str]] = ...) -> None: ...
