"""The gRPC settings that both ends must agree on."""

from reknit_cluster.limits import KEEPALIVE_S, MESSAGE_BYTES_MAX, STREAM_WINDOW_BYTES

FAULT_TRAILER = "reknit-fault-bin"
"""The trailer in which a failed call returns its error, as a serialized `Fault`."""
BATCHED = "Batched"
"""The name of the streaming method that carries batches of small calls."""

ONLY_TLS_1_3 = {"GRPC_SSL_CIPHER_SUITES": "ECDHE-PSK-CHACHA20-POLY1305"}
"""Environment variables that rule out TLS 1.2. Set them before gRPC is first used, and only in
Reknit's own processes, since they apply to every gRPC connection of the process.

grpcio has no setting for the lowest version of TLS. The cipher list applies only to versions below
1.3, and its one suite needs a pre-shared key, which gRPC never has. So older handshakes fail.
"""

_SHARED = (
    ("grpc.enable_channelz", 0),  # Nothing reads channelz's statistics.
    ("grpc.max_receive_message_length", MESSAGE_BYTES_MAX),
    ("grpc.http2.bdp_probe", 0),  # Probing would grow stream windows, and memory, without limit.
    ("grpc.http2.lookahead_bytes", STREAM_WINDOW_BYTES),
    ("grpc.keepalive_time_ms", KEEPALIVE_S * 1000),
    ("grpc.keepalive_timeout_ms", KEEPALIVE_S * 1000),
    ("grpc.http2.ping_timeout_ms", KEEPALIVE_S * 1000),
    ("grpc.http2.max_pings_without_data", 0),
)
CLIENT_OPTIONS = (
    *_SHARED,
    ("grpc.enable_http_proxy", 0),  # Proxy variables would apply even to loopback.
    ("grpc.enable_retries", 0),  # gRPC's retries would buffer a copy of every share sent.
    ("grpc.use_local_subchannel_pool", 1),  # A new channel must not inherit an old back-off.
    ("grpc.service_config_disable_resolution", 1),
)
SERVER_OPTIONS = (
    *_SHARED,
    ("grpc.so_reuseport", 0),  # With reuse, two servers could silently share one port.
    ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_S * 500),
)
