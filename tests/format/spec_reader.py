"""Reads a stored cluster by docs/format.md alone. It imports nothing from Reknit."""

import base64
import hashlib
import json
import re
import struct
from typing import NamedTuple

import numpy as np
from biscuit_auth import Biscuit, PublicKey, UnverifiedBiscuit
from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from tests.support import stored
from tests.support.oracle import gf256

OVERHEAD_BYTES = {1: 70, 2: 182}


class Label(NamedTuple):
    version_id: bytes
    epoch: int
    block_width: int
    epoch_digest: bytes
    name: bytes
    group: bytes
    spec: bytes

    @property
    def format(self):
        return 2 if self.block_width % 2 else 1

    @property
    def need_and_message(self):
        settings = dict(setting.split(b"=") for setting in self.spec.split(b":")[1].split(b","))
        need = int(settings[b"need"])
        return need, need - int(settings.get(b"hide", need - 1))


class Version(NamedTuple):
    label: Label
    value: bytes
    padding: bytes
    """That of the last segment."""


def read_versions(folder):
    """Return each version that is not destroyed, by name and number."""
    records = "SELECT key, name, version, version_id, epoch FROM records WHERE NOT destroyed"
    shares_of = "SELECT key, body FROM shares WHERE substr(key, 1, 16) = ?"
    found = {}
    for prefix, name, number, version_id, epoch in stored.query(folder / "node-1/data", records):
        shares = {}
        for data in sorted(folder.glob("node-*/data")):
            ((key, body),) = stored.query(data, shares_of, prefix)
            label, slot, blocks = parse_share(
                key, body or stored.share_file(data, key).read_bytes()
            )
            assert (label.name.decode(), label.version_id, label.epoch) == (name, version_id, epoch)
            shares[slot] = blocks
        value, count = b"", len(shares[1])
        for index in range(count):
            payload = decode(label, {slot: blocks[index] for slot, blocks in shares.items()})
            data, padding = open_payload(label, index, index == count - 1, payload)
            value += data
        found[name, number] = Version(label, value, padding)
    return found


def parse_share(key, content):
    magic, share_format, slot, label_bytes = struct.unpack_from(">4sHHH", content)
    assert (magic, share_format) == (b"RKNS", 1)
    header, rest = content[: 10 + label_bytes], content[10 + label_bytes :]
    texts, tail = [], header[38:]
    while tail:
        end = 2 + int.from_bytes(tail[:2])
        texts, tail = [*texts, tail[2:end]], tail[end:]
    label = Label(*struct.unpack_from(">16sQI", header, 10), *texts)
    assert len(label.epoch_digest) == (32 if label.epoch else 0)
    assert key == blake3(label.version_id + label.name).digest(16) + blake3(header[10:]).digest(16)
    blocks = []
    while rest:
        framed, rest = rest[: label.block_width + 16], rest[label.block_width + 16 :]
        assert framed[-16:] == blake3(header + len(blocks).to_bytes(8) + framed[:-16]).digest(16)
        blocks.append(framed[:-16])
    return label, slot, blocks


def decode(label, blocks_by_slot):
    need, message = label.need_and_message
    slots = list(blocks_by_slot)[-need:]
    rows = gf256()(slots)[:, None] ** np.arange(need)
    shares = gf256()(np.array([list(blocks_by_slot[slot]) for slot in slots], np.uint8))
    coefficients = np.linalg.inv(rows) @ shares
    return bytes(coefficients[:message].ravel().tolist())


def open_payload(label, index, is_last, payload):
    """Return a segment's data and its padding."""
    key, tag = payload[:32], payload[32:64]
    place = struct.pack(">16sQ?H", label.version_id, index, is_last, len(label.name))
    place = b"reknit segment\0" + place + label.name
    assert blake3(place + payload[64:], key=key).digest() == tag
    padding_end = len(payload)
    if label.format == 2:
        padding_end -= 112
        masked, signature = struct.unpack("48s64s", payload[padding_end:])
        mask = blake3(b"reknit credential mask", key=key).digest(48)
        credential = bytes(a ^ b for a, b in zip(masked, mask, strict=True))
        slots_hash, public_key = credential[:16], credential[16:]
        signer = blake3(b"reknit signer\0" + public_key).digest()
        committed = b"reknit signed version id\0" + slots_hash + signer + label.name
        assert blake3(committed).digest(16) == label.version_id
        signed = key + blake3(place + payload[64:-64], key=key).digest()
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, signed)

    payload_format, length = struct.unpack_from(">HI", payload, 64)
    assert payload_format == label.format
    (_, message), overhead = label.need_and_message, OVERHEAD_BYTES[label.format]
    if is_last:
        assert len(payload) == _rounded_up(_rounded_up(overhead + length, 256), message)
    else:
        assert len(payload) == label.block_width * message
        assert length == (label.block_width - (label.format == 2)) * message - overhead
    return payload[70 : 70 + length], payload[70 + length : padding_end]


def _rounded_up(size, unit):
    return -(-size // unit) * unit


def read_manifest(path, authority):
    """Check a manifest against the authority's certificate. Returns it, and its digest."""
    envelope = json.loads(path.read_bytes())
    text = json.dumps(envelope["manifest"], sort_keys=True, separators=(",", ":"))
    signed = b"reknit manifest\0" + text.encode()
    key = x509.load_pem_x509_certificate(authority.read_bytes()).public_key()
    key.verify(base64.b64decode(envelope["signature"]), signed, ec.ECDSA(hashes.SHA256()))
    return envelope["manifest"], hashlib.sha256(signed).hexdigest()[:32]


def lineage(token, token_key):
    blocks = Biscuit.from_base64(token, PublicKey(token_key)).revocation_ids
    return [hashlib.sha256(bytes.fromhex(signature)).hexdigest()[:24] for signature in blocks]


def read_revocations(folder, token_key):
    """Return the ids that are revoked outright, and the orders."""
    header, *ids = (folder / "revoked").read_text().splitlines()
    assert header == "reknit revoked tokens 1"
    assert all(re.fullmatch("[0-9a-f]{24}", token_id) for token_id in ids)
    header, *lines = (folder / "revocation-orders").read_text().splitlines()
    assert header == "reknit revocation orders 1"
    orders = list(map(json.loads, lines))
    for order in orders:
        assert order.keys() == {"token_id", "revoker", "prefixes", "expires_at", "text"}
        assert lineage(order["text"], token_key)[:-1] == order["revoker"]
        biscuit = Biscuit.from_base64(order["text"], PublicKey(token_key))
        last_block = biscuit.block_source(biscuit.block_count() - 1)
        assert last_block.strip() == f'check if revoke("{order["token_id"]}");'
    return ids, orders


def _statement(kind, body):
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return f"reknit 2 {kind}\0{text}".encode()


def _require_threshold(governance, signatures, statement):
    keys = {operator["key"] for operator in governance["operators"].values()} & signatures.keys()
    for key in keys:
        public = Ed25519PublicKey.from_public_bytes(bytes.fromhex(key))
        public.verify(bytes.fromhex(signatures[key]), statement)
    assert len(keys) >= governance["threshold"]


def read_chain(path):
    """Check a governed cluster's manifests. Returns each with its digest, the first one first."""
    document, found = json.loads(path.read_bytes()), []
    for entry in document["manifests"]:
        manifest, statement = entry["manifest"], _statement("manifest", entry["manifest"])
        for decider in (*(earlier for earlier, _ in found[-1:]), manifest):
            _require_threshold(decider["governance"], entry["signatures"], statement)
        assert manifest["history"] == [digest for _, digest in found[-1:]]
        found.append((manifest, hashlib.sha256(statement).hexdigest()))
    for fingerprint, pem in document["certificates"].items():
        certificate = x509.load_pem_x509_certificate(pem.encode())
        assert certificate.fingerprint(hashes.SHA256()).hex() == fingerprint
    return found


def read_grant(token, chain):
    """Check the grant in a token against a chain of manifests. Returns it, and the token's id."""
    block = UnverifiedBiscuit.from_base64(token).block_source(0)
    terms, raw = map(bytes.fromhex, re.findall("hex:([0-9a-f]*)", block))
    names = ("kind", "subject", "rights", "starts_at", "expires_at", "move")
    grant = dict(zip(names, json.loads(terms), strict=True))
    grant |= {"cluster": raw[:8].hex(), "origin": raw[8:40].hex(), "key": raw[40:72].hex()}
    pairs = (raw[at : at + 96] for at in range(72, len(raw), 96))
    signatures, statement = {p[:32].hex(): p[32:].hex() for p in pairs}, _statement("grant", grant)
    _require_threshold(chain[-1][0]["governance"], signatures, statement)
    assert grant["origin"] == chain[0][1]
    Biscuit.from_base64(token, PublicKey(f"ed25519/{grant['key']}"))
    return grant, hashlib.sha256(statement).hexdigest()[:24]
