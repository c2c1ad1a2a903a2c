"""Calls between services.

Start with `calls`, which has no transport, and `methods`, which lists every call and who may make
it. The `grpc_` modules carry calls over mutual TLS, and `batching` puts small ones on one stream.
"""
