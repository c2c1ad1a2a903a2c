"""Promise 8. One party has Mallory's key, node-4, node-5, the coordinator and a gateway's files.

It holds two shares of the secret, and needs a third. Each test is one way to ask an honest node.
"""

import shutil
import time
from collections import Counter
from contextlib import aclosing
from dataclasses import replace

import pytest
from biscuit_auth import BiscuitBuilder, BlockBuilder, PrivateKey
from biscuit_auth import KeyPair as BiscuitKeys
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from reknit_cli.governing import changes, deciding
from reknit_cli.governing.operator_folder import OperatorFolder
from reknit_cluster.auth import move_orders
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.grant_tokens import mint
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.auth.trust import KeyPair
from reknit_cluster.errors import (
    Forbidden,
    Refused,
    ReknitError,
    SetupError,
    Unauthenticated,
    Unreachable,
)
from reknit_cluster.governance import certificates, signatures
from reknit_cluster.governance.certificates import Holder
from reknit_cluster.governance.chain import Chain
from reknit_cluster.governance.grants import MoveTerms
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.model.governance import fingerprint_text
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_protos.node_pb2 import (
    InventoryRequest,
    PageRequest,
    ReadBlockRequest,
    RepairOrder,
    RevocationsRequest,
    ShareAccess,
)
from reknit_protos.transport_pb2 import ManifestRequest, SignedManifest
from tests.support.clusters.governed import Governed
from tests.support.clusters.tap import Tap
from tests.support.conductor import Conductor, order_for
from tests.support.governance import edited, signed
from tests.support.waiting import eventually

HONEST = ("node-1", "node-2", "node-3")
HOSTILE = ("node-4", "node-5", "coordinator")
NAME = "root/key"


class Party:
    """What the hostile party can do."""

    def __init__(self, cluster, label):
        self.cluster, self.label, self.founding = cluster, label, cluster.founding
        self.mallory = cluster.founding.mallory

    async def share_from(self, node, token, caller="gateway"):
        """Ask a node for its share. The token is narrowed with none of a client's own checks."""
        narrowed = self.cluster.narrowed(node, token) if isinstance(token, str) else token(node)
        slot = self.cluster.manifest.members[node].slot
        access = ShareAccess(token=narrowed, label=self.label.to_wire(), slot=slot)
        link = self.cluster.link(caller, node)
        return (await link.call(methods.READ_BLOCK, ReadBlockRequest(access=access))).data

    async def reads_nothing(self, token, why):
        for node in HONEST:
            with pytest.raises((Unauthenticated, Forbidden), match=why):
                await self.share_from(node, token)

    async def gets_no_node_to_take(self, document, why):
        text = (document if isinstance(document, bytes) else document.to_bytes()).decode()
        for node in HONEST:
            before = self.cluster.held_by(node)
            with pytest.raises((SetupError, Refused), match=why):
                await self.cluster.link("gateway", node).call(
                    methods.UPDATE_NODE, SignedManifest(json=text)
                )
            assert self.cluster.held_by(node) == before

    def takeover(self):
        """Return the proposal of a manifest that would let Mallory grant anything alone."""
        return changes.change_operators(self.founding.chain, [], [], 1)


async def party_in(cluster):
    await cluster.put(NAME, b"secret")
    party = Party(cluster, (await cluster.extent(NAME)).label)
    assert await party.share_from("node-1", cluster.token)  # A true token is served in this way.
    return party


@pytest.fixture(scope="module")
async def party(tmp_path_factory):
    """For the tests that change nothing, if they pass."""
    async with Governed(tmp_path_factory.mktemp("hostile")) as cluster:
        yield await party_in(cluster)


async def test_rule_15_signing_twice_counts_once(party):
    grant, key = party.founding.grant(read=[""])
    ((signer, signature),) = signed(grant, party.mallory).signatures.items()
    twice = {signer: signature, signer.upper(): signature}
    await party.reads_nothing(mint(replace(grant, signatures=twice), key), "not signed by enough")

    def sign_again(_, document):
        found = document["manifests"][-1]["signatures"]
        found |= {key.upper(): text for key, text in found.items()}

    once = signed(party.takeover(), party.mallory)
    await party.gets_no_node_to_take(edited(once, sign_again), "still needs 1 more")


async def test_rule_15_keys_that_are_not_operators_do_not_count(party):
    stranger = OperatorFolder(party.founding.new_key("operator", "operator-1")[1])
    await party.reads_nothing(
        party.founding.token_for(party.mallory, stranger, read=[""]), "enough"
    )
    await party.gets_no_node_to_take(
        signed(party.takeover(), party.mallory, stranger), "still needs"
    )


async def test_rule_15_a_removed_operator_does_not_count(governed):
    party, founding = await party_in(governed), governed.founding
    token = founding.token_for(founding.alice, party.mallory, read=[""])
    takeover = party.takeover()
    assert await party.share_from("node-1", token)
    await governed.decide(changes.change_operators(founding.chain, [], ["operator-3"], None))
    await party.reads_nothing(token, "not signed by enough")
    await party.gets_no_node_to_take(
        signed(party.takeover(), founding.alice, party.mallory), "needs"
    )
    await party.gets_no_node_to_take(
        signed(takeover, founding.alice, party.mallory), "does not follow"
    )


@pytest.mark.parametrize("field", ["cluster", "origin"])
async def test_rule_15_a_signature_for_another_cluster_does_not_count(party, field):
    """Alice runs another cluster with the same key. Its founder may have chosen this one's id."""
    grant, key = party.founding.grant(read=[""])
    elsewhere = replace(grant, **{field: "0" * len(getattr(grant, field))})
    elsewhere = signed(elsewhere, party.founding.alice, party.mallory)
    await party.reads_nothing(mint(elsewhere, key), "not signed by enough")
    await party.reads_nothing(mint(replace(grant, signatures=elsewhere.signatures), key), "enough")


async def test_rule_15_a_signature_of_another_kind_does_not_count(party):
    alice, (grant, key) = party.founding.alice, party.founding.grant(read=[""])
    as_manifest = signatures.sign(alice.key, signatures.statement(Kind.MANIFEST, grant.body))
    mixed = replace(grant, signatures={**signed(grant, party.mallory).signatures, **as_manifest})
    await party.reads_nothing(mint(mixed, key), "not signed by enough")
    revoker = signed(replace(grant, kind=Kind.REVOCATION), party.mallory)
    await party.reads_nothing(mint(revoker, key), "can only revoke")


def issued_by(folder, holder, name):
    """Return a key and a certificate that a service has issued, under another's name."""
    issuer = certificates.parse((folder / "service.crt").read_text()).parsed
    issuer_key = serialization.load_pem_private_key((folder / "service.key").read_bytes(), None)
    key, seal = ec.generate_private_key(ec.SECP256R1()), "0" * 64 * (holder is Holder.COORDINATOR)
    builder = certificates._builder(holder, name, key.public_key(), issuer.subject, seal)
    pem = builder.sign(issuer_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    return KeyPair(certificates.key_pem(key), pem)


@pytest.mark.parametrize(
    ("holder", "name"),
    [(Holder.NODE, "node-2"), (Holder.COORDINATOR, "coordinator"), (Holder.CLIENT, "operator-1")],
)
async def test_rule_16_a_certificate_that_a_pinned_one_issued_is_nobody(party, holder, name):
    cluster = party.cluster
    credentials = cluster.credentials("node-5")
    credentials.trust.own = issued_by(cluster.folder.credentials("node-5"), holder, name)
    call = (methods.GET_MANIFEST, ManifestRequest())
    if holder is Holder.COORDINATOR:
        call = (methods.LIST_REVOCATIONS, RevocationsRequest())
    async with aclosing(GrpcNetwork(credentials)) as network:
        link = network.link(cluster.identities["node-1"], cluster.addresses["node-1"])
        with pytest.raises(Forbidden, match="not one that the manifest lists"):
            await link.call(*call)


async def test_rule_16_a_caller_trusts_only_the_one_peers_certificate(party):
    """The coordinator gives out an address at which node-5 poses as node-1."""
    cluster = party.cluster
    credentials = cluster.credentials("node-5")
    folder = cluster.folder.credentials("node-5")
    credentials.trust.server_pairs = [issued_by(folder, Holder.NODE, "node-1")]
    async with (
        cluster._serving("node-5", cluster.nodes["node-5"].service, credentials) as address,
        aclosing(GrpcNetwork(cluster.credentials("gateway"))) as network,
    ):
        link = network.link(cluster.identities["node-1"], address)
        with pytest.raises(Unreachable, match="failed the certificate check"):
            await link.call(methods.GET_MANIFEST, ManifestRequest())


async def test_rule_16_a_removed_key_is_refused_on_the_streams_that_it_had_open(governed):
    party, founding = await party_in(governed), governed.founding
    link = governed.link("gateway", "node-1")
    await link.call(methods.GET_MANIFEST, ManifestRequest())
    new, _ = founding.new_key("gateway", "gateway")
    chain = founding.agreed(changes.change_services(founding.chain, Holder.GATEWAY, [new], ()))
    await link.call(methods.UPDATE_NODE, SignedManifest(json=chain.to_bytes().decode()))
    with pytest.raises(Forbidden, match="has dropped the certificate of this gateway"):
        await party.share_from("node-1", governed.token)


async def test_rule_16_a_caller_leaves_a_stream_to_a_peer_that_was_replaced(party, tmp_path):
    cluster, founding = party.cluster, party.founding
    folder = shutil.copytree(cluster.folder.credentials("gateway"), tmp_path / "gateway")
    async with aclosing(GrpcNetwork(credentials := Credentials(folder, Role.CLIENT))) as network:
        link = network.link(cluster.identities["node-5"], cluster.addresses["node-5"])
        await link.call(methods.GET_MANIFEST, ManifestRequest())
        proposal = changes.replace_node(founding.chain, founding.new_key("node", "node-5")[0])
        credentials.adopt(founding.agreed(proposal).to_bytes().decode())
        with pytest.raises(Unreachable, match="has changed in the manifest"):
            await link.call(methods.GET_MANIFEST, ManifestRequest())


async def test_rule_18_an_old_or_a_forked_manifest_is_refused(governed):
    party, founding = await party_in(governed), governed.founding
    first = founding.chain
    # Bob signed this once, and it was dropped for the guard.
    fork = signed(changes.change_guard(first, "other/", remove=False), founding.bob, party.mallory)
    longer = signed(changes.change_guard(fork, "more/", remove=False), founding.bob, party.mallory)
    await governed.decide(changes.change_guard(first, "root/", remove=False))
    for chain in (first, fork, longer):
        await party.gets_no_node_to_take(chain, "does not follow")
    await party.reads_nothing(governed.token, "under the guard")


async def test_rule_17_a_swapped_key_in_a_proposal_is_shown_and_loses_its_signatures(party):
    founding = party.founding
    true, own = (founding.new_key("node", "node-1")[0] for _ in range(2))
    honest = signed(changes.replace_node(founding.chain, true), founding.alice)
    swapped = changes.replace_node(founding.chain, own)

    def keep_alices_signature(_, document):
        document["manifests"][-1]["signatures"] = dict(honest.signatures)

    document = edited(swapped, keep_alices_signature, party.mallory)
    await party.gets_no_node_to_take(document, "still needs 1 more")
    shown = " ".join(deciding.to_be_shown(Chain.parse(document), founding.bob, time.time()))
    assert f"node-1's slot goes to a new key, {fingerprint_text(own.fingerprint)}; check" in shown

    def swap_only_the_certificate(_, document):
        document["certificates"][true.fingerprint] = own.pem

    document = edited(honest, swap_only_the_certificate, party.mallory)
    await party.gets_no_node_to_take(document, "not the one that is listed")


async def test_rule_20_a_widened_first_block_gives_nothing(party):
    grant, key = party.founding.grant(read=["public/"])
    grant = signed(grant, party.founding.alice, party.mallory)
    body, packed = grant.packed()
    await party.reads_nothing(mint(grant, key), "no read right")
    await party.reads_nothing(mint(replace(grant, rights={"read": ("",)}), key), "enough")

    builder = BiscuitBuilder('grant({b}, {s}); right("read", "");', {"b": body, "s": packed})
    widened = builder.build(PrivateKey(f"ed25519-private/{key.private_bytes_raw().hex()}"))

    def narrowed(node):
        audience = {"audience": party.cluster.identities[node].audience}
        return widened.append(BlockBuilder("check if audience({audience});", audience)).to_base64()

    await party.reads_nothing(narrowed, "malformed")


async def test_rule_20_a_grant_that_a_node_has_seen_is_of_no_use_without_its_key(party):
    seen = Tokens(party.cluster, time.time)._parse(party.cluster.narrowed("node-5")).grant
    body, packed = seen.packed()
    own = BiscuitBuilder("grant({b}, {s});", {"b": body, "s": packed}).build(
        BiscuitKeys().private_key
    )

    def narrowed(node):
        audience = {"audience": party.cluster.identities[node].audience}
        return own.append(BlockBuilder("check if audience({audience});", audience)).to_base64()

    await party.reads_nothing(narrowed, "malformed")
    await party.reads_nothing(lambda _: party.cluster.narrowed("node-5"), "another service")


async def test_rule_20_minting_anew_does_not_outlive_a_revocation(party):
    founding, (grant, key) = party.founding, party.founding.grant(read=[""])
    token = mint(signed(grant, founding.alice, founding.bob), key)
    assert await party.share_from("node-1", token)
    async with party.cluster.connected(founding.bob) as connection:
        await connection.revoke(founding.bob, party.cluster.tokens.principal_of(token).id)
    for signers in ((founding.alice, founding.bob), (founding.alice, party.mallory)):
        await party.reads_nothing(mint(signed(grant, *signers), key), "revoked")


async def test_rule_24_an_ordinary_admins_grant_reads_nothing_under_a_guard(governed):
    party, founding = await party_in(governed), governed.founding
    await governed.decide(changes.change_guard(founding.chain, "root/", remove=False))
    derived = governed.tokens.derive(governed.token, [(Operation.READ, NAME)], time.time() + 60)
    brief_and_wide = founding.token_for(read=[""], ttl_s=60)
    long_and_narrow = founding.token_for(read=[NAME], ttl_s=3601)
    for token in (governed.token, derived, brief_and_wide, long_and_narrow):
        await party.reads_nothing(token, "under the guard")
    assert await party.share_from("node-1", founding.token_for(read=[NAME], ttl_s=3600))


async def test_promise_8_the_coordinators_key_gets_the_party_no_third_share(governed):
    """The party calls and gives orders as the coordinator, and keeps all that reaches it."""
    party, founding = await party_in(governed), governed.founding
    extent = await governed.extent(NAME)
    shares = [await party.share_from(node, governed.token) for node in HONEST]
    governed.traffic.clear()

    for node in HONEST:
        for caller in HOSTILE:  # Not even with a true token, such as one that a gateway saw.
            with pytest.raises(Forbidden):
                await party.share_from(node, governed.token, caller)
        link = governed.link("coordinator", node)
        await link.call(methods.LIST_RECORDS, PageRequest())
        await link.call(methods.LIST_STRAYS, PageRequest())
        await link.call(methods.INVENTORY, InventoryRequest(shares=[extent.to_wire()]))

    terms = MoveTerms("group-1", "group-1", "", {extent.label.spec: extent.label.spec})
    routine, key = founding.grant(admin=[""])

    def move_on(grant):
        token = mint(grant, key)
        move = move_orders.sign(governed.tokens, token, *terms)
        return {"kind": RepairOrder.MOVE, "move": move, "receivers": (), "targets": ()}

    for fields, why in (
        ({"receivers": (4, 5)}, "3 receivers are needed"),
        ({"receivers": (4, 5, 5)}, "repeated among the receivers"),
        ({"receivers": ()}, "own repair leaks"),
        (move_on(signed(replace(routine, move=terms), party.mallory)), "not signed by enough"),
        (move_on(signed(routine, party.mallory, founding.alice)), "must agree on each move"),
    ):
        for slot in (1, 2, 3):
            with Conductor(governed) as conductor, pytest.raises(Refused, match=why):
                await conductor.give(order_for(governed, extent, **fields), slot)
    assert not governed.requests(methods.ROUND_ONE)

    # These roles are allowed, but node-3's address is false: a third piece would reveal a share.
    order = order_for(governed, extent, helpers=(1, 2, 4), receivers=(3, 4, 5), targets=(3,))
    order.addresses[3] = governed.addresses["node-5"]
    with Conductor(governed) as conductor:
        await conductor.give(order)
        await conductor.start(1)
        with pytest.raises(ReknitError, match="certificate"):
            await conductor.outcome(1)
    sent = [(seen.sender, seen.receiver) for seen in governed.requests(methods.ROUND_ONE)]
    assert len(sent) == len(set(sent))

    with Conductor(governed) as conductor:
        await conductor.run(order_for(governed, extent, targets=(4, 5)))
    got = [seen for seen in governed.traffic if seen.sender in HONEST and seen.receiver in HOSTILE]
    assert any(seen.method is methods.ROUND_TWO for seen in got)
    for seen in got:
        assert not any(share in seen.message.SerializeToString() for share in shares)


async def test_promise_8_a_node_takes_no_manifest_on_the_coordinators_word(governed, monkeypatch):
    party, offered = await party_in(governed), Counter()
    takeover = signed(party.takeover(), party.mallory).to_bytes().decode()
    note_answer = Tap._note_answer

    def add_the_takeover(tap, method, peer, answer):
        if method is methods.HEARTBEAT:
            answer.newer_manifest = takeover
            offered[peer.name] += 1
        note_answer(tap, method, peer, answer)

    with monkeypatch.context() as patch:
        patch.setattr(Tap, "_note_answer", add_the_takeover)
        # A node has dealt with one answer before it gets the next.
        await eventually(lambda: all(offered[node] > 1 for node in HONEST))
    assert [len(governed.held_by(node)) for node in HONEST] == [1, 1, 1]
    await party.reads_nothing(party.founding.token_for(party.mallory, read=[""]), "enough")
