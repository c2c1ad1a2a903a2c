"""A node's stored statements and some tokens, which every later release must open.

The keys guard nothing real. The policy `app` reads `app/`, but for `app/hidden`.
"""

import hashlib
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from biscuit_auth import UnverifiedBiscuit
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Unauthenticated
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.signin import approle
from reknit_cluster.signin.policies import Action
from reknit_node.signin.logins import Logins
from reknit_protos.signin_pb2 import LoginRequest
from tests.support.clusters.embedded import ShiftedClock

STORED = Path(__file__).with_name("signin")
MADE = json.loads((STORED / "tokens.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED / "credentials", tmp_path / "credentials")


async def test_its_policies_leases_revocations_and_roles_hold_an_hour_later(folder):
    clock = ShiftedClock()
    clock.ahead_s = MADE["made_at"] + 3600 - clock.now()
    node = Credentials(folder, Role.NODE, now=clock.now)
    node.statements.is_current, tokens = True, Tokens(node, clock.now, node.revoked)

    def caller(name):
        narrowed = tokens.narrow(MADE["tokens"][name], node.identity)
        return tokens.authenticate(narrowed, node.identity)

    for name, called in {"renewed": "job", "child": "web"}.items():
        found = caller(name)
        assert found.name == called
        assert [found.can(Action.READ, n) for n in ("app/key", "app/hidden")] == [True, False]
    for name in ("self_revoked", "revoked", "cut_off", "lapsed"):
        with pytest.raises(Unauthenticated, match="lease" if name == "lapsed" else "revoked"):
            caller(name)

    logins, new = (
        Logins(node, tokens, clock, None),
        {"key": bytes(32), "starts_at": int(clock.now())},
    )
    gateway = Identity(node.manifest.cluster, Role.CLIENT, "gateway")
    by_approle = LoginRequest(method="approle", **new)
    approle.prove(by_approle, node.manifest.cluster, **MADE["approle"])
    by_jwt = LoginRequest(method="jwt", role="ci", jwt=MADE["jwt"], **new)
    subjects = [(await logins.judge(gateway, each)).grant.subject for each in (by_approle, by_jwt)]
    assert subjects == ["approle/job", "jwt/job"]


def count_signers(signatures, signed_bytes, keys):
    pieces = [signatures[at : at + 68] for at in range(0, len(signatures), 68)]
    for piece in pieces:
        der = utils.encode_dss_signature(int.from_bytes(piece[4:36]), int.from_bytes(piece[36:]))
        keys[piece[:4]].verify(der, signed_bytes, ec.ECDSA(hashes.SHA256()))
    return len({piece[:4] for piece in pieces})


def test_the_specification_is_enough_to_check_it(folder):
    cluster = json.loads((folder / "manifest.json").read_text())["manifest"]["cluster"]
    with closing(sqlite3.connect(folder / "statements.db")) as db:
        rows = db.execute("SELECT body, signatures FROM statements").fetchall()
        pems = dict(db.execute("SELECT * FROM settings"))["certificates"].split("\0")
    form = serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    public = [x509.load_pem_x509_certificate(pem.encode()).public_key() for pem in pems]
    keys = {hashlib.sha256(key.public_bytes(*form)).digest()[:4]: key for key in public}
    for body, signatures in rows:
        assert (
            count_signers(signatures, f"reknit 2 statement\0{cluster}\0".encode() + body, keys) >= 3
        )
    kinds = {json.loads(body)["kind"] for body, _ in rows}
    assert kinds == {"policy", "method", "provider", "role", "secret-id", "lease", "cutoff"}

    block = UnverifiedBiscuit.from_base64(MADE["tokens"]["revoked"]).block_source(0)
    grant, signatures = map(bytes.fromhex, re.findall("hex:([0-9a-f]*)", block))
    signed_bytes = b"\0".join([b"reknit 2 login", cluster.encode(), b"", b"0", grant])
    assert count_signers(signatures, signed_bytes, keys) == 5
    subject, *_, expires_at, _ = json.loads(grant[32:])
    assert subject == "approle/job"
    dated_id = f"{hashlib.sha256(grant).hexdigest()[:24]}{-(-expires_at // 60):08x}"
    assert dated_id in (folder / "revoked").read_text().split()
