"""The table of calls, against the .proto files."""

from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Method, Streaming
from reknit_cluster.rpc.grpc_options import BATCHED
from reknit_protos import coordinator_pb2, node_pb2

METHODS = [value for value in vars(methods).values() if isinstance(value, Method)]


def byte_fields(message):
    for field in message.fields:
        if field.message_type:
            yield from byte_fields(field.message_type)
        elif field.type == field.TYPE_BYTES:
            yield field.name


def test_the_table_has_exactly_the_calls_of_the_proto_files():
    declared = {
        (
            service.full_name,
            m.name,
            m.input_type,
            m.output_type,
            m.client_streaming,
            m.server_streaming,
        )
        for module in (node_pb2, coordinator_pb2)
        for service in module.DESCRIPTOR.services_by_name.values()
        for m in service.methods
        if m.name != BATCHED
    }
    assert declared == {
        (
            m.service,
            m.name,
            m.request.DESCRIPTOR,
            m.response.DESCRIPTOR,
            *[isinstance(m, Streaming)] * 2,
        )
        for m in METHODS
    }


def test_rule_1_no_message_to_or_from_the_coordinator_has_room_for_a_share_or_a_piece():
    fields = {
        name
        for method in METHODS
        if method.service == methods.COORDINATOR or method.caller is Role.COORDINATOR
        for message in (method.request, method.response)
        for name in byte_fields(message.DESCRIPTOR)
    }
    ids = {
        "version_id",
        "arriving",
        "damaged",
        "attempt",
        "session",
        "series",
        "epoch_digest",
        "plan_digest",
    }
    ids |= {"after", "next", "seal"}  # Hashes of a name and a version id, and of a record.
    ids |= {"document", "documents"}  # Proposals.
    ids |= {"body", "signatures", "signature", "public_key", "key"}  # Statements and logins.
    ids |= {"seal_key_share", "seal_key_shares"}  # Of the coordinators' own key, and no secret.
    assert fields == ids | {"challenge", "commitment", "masked_folds"}  # The last is audited.
