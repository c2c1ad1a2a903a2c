"""Remote calls between services.

Start with `calls`, which defines links and services with no transport, and `methods`, which lists
every call and the role that may make it. A small call passes through `batching`, which packs many
onto one stream, then `grpc_client` and `grpc_server` (mutual TLS), then `dispatch`, which runs the
handler. `coordinators` fails over between coordinators, and `revocation_sync` spreads revocations.
"""
