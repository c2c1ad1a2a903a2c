"""Recorded links are the weak point of long-term secrecy, so the key exchange matters."""

from contextlib import closing

from reknit_cluster.model.addresses import split_address
from reknit_cluster.rpc import methods
from reknit_protos.node_pb2 import InventoryRequest
from tests.support.clusters.proxy import CountingProxy

SUPPORTED_VERSIONS, KEY_SHARE = 43, 51
TLS_1_3, X25519_MLKEM768 = b"\x03\x04", b"\x11\xec"


def extensions_of(server_hello):
    session_at = 5 + 4 + 2 + 32  # After the record and message headers, the version and the random.
    rest = server_hello[session_at + 1 + server_hello[session_at] + 3 :]
    rest, found = rest[2 : 2 + int.from_bytes(rest[:2])], {}
    while rest:
        end = 4 + int.from_bytes(rest[2:4])
        found[int.from_bytes(rest[:2])], rest = rest[4:end], rest[end:]
    return found


async def test_links_use_tls_1_3_with_a_hybrid_post_quantum_key_exchange(cluster):
    with closing(CountingProxy(split_address(cluster.addresses["node-1"])[1])) as proxy:
        cluster.addresses["node-1"] = f"127.0.0.1:{proxy.port}"
        await cluster.link("coordinator", "node-1").call(methods.INVENTORY, InventoryRequest())
    extensions = extensions_of(proxy.first_answer)
    assert extensions[SUPPORTED_VERSIONS] == TLS_1_3
    assert extensions[KEY_SHARE][:2] == X25519_MLKEM768
