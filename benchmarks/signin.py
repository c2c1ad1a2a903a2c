"""What many policies and many live tokens cost a small get."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
import sqlalchemy as sa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf import json_format

from benchmarks.figure import Comparison, Figure, Result, in_turns
from benchmarks.governance import ms_each
from benchmarks.measuring import in_parallel, peak_memory, wait_until_idle
from benchmarks.peers.wrk import Wrk
from reknit_cli.local.cluster_folder import COORDINATOR, ClusterFolder
from reknit_cluster.auth import grant_tokens
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.parsed_token import parse
from reknit_cluster.auth.token_info import info_of
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.model.identity import Role
from reknit_cluster.signin.login_grants import LoginGrant
from reknit_coordinator.storage import tables
from reknit_coordinator.storage.engine import EmbeddedStorage
from tests.support.clusters.processes import NODES, Up

_POLICIES, _TOKENS, _LOGINS, _NAMES = 1000, 100_000, 1000, 1000
_RULES = 10  # In each policy.
_ROUNDS = 30  # Many short rounds: the difference is smaller than the noise in one.
_PEER = "no policy"


def small_gets(root: Path) -> Iterator[Result]:
    """Gets of 1 KiB with 1,000 policies and 100,000 live tokens, beside a cluster with neither"""
    with Up(root) as cluster:
        yield from _write_policies_and_log_in(cluster)
        login = _log_in(cluster, _role_ids(cluster))
    tokens = _more_logins(root, login)
    with Up(root) as cluster, Up(root.with_name("plain")) as plain:
        ours, theirs = (Wrk("reknit", each.address, each.token) for each in (cluster, plain))
        for store in (ours, theirs):
            store.fill(_NAMES)
        plain_tokens = _derived(plain, 10_000)
        for count, connections, target in (
            (1, 64, 1.1),
            (1, 1, 1.1),
            (100, 64, 1.1),
            (10_000, 64, None),
        ):
            ours.tokens, theirs.tokens = tokens[:count], plain_tokens[:count]
            times = in_turns(_ROUNDS, *(partial(ms_each, s, connections) for s in (ours, theirs)))
            what = f"a get, {connections} at once, {count:,} tokens in turn"
            yield Comparison(what, times[0], times[1], "ms", _PEER, target)
        yield from peak_memory(cluster)
        for each in (cluster, plain):
            wait_until_idle(each)
        sizes = [
            psutil.Process(each.pid(NODES[0])).memory_info().rss / 1e6 for each in (cluster, plain)
        ]
        yield Comparison("a node's memory after that load", sizes[0], sizes[1], "MB", _PEER)


def _write_policies_and_log_in(cluster: Up) -> Iterator[Figure]:
    def write_policy(number: str) -> None:
        paths = [f"team-{number}/data/part-{rule}/*" for rule in range(_RULES - 1)]
        paths.append("bench/data/*" if number == "0" else f"bench/+/team-{number}/*")
        text = json.dumps({"path": {path: {"capabilities": ["read"]} for path in paths}})
        _post(cluster, f"sys/policies/acl/team-{number}", policy=text)

    def log_in_and_renew(_: str) -> None:
        headers = {"X-Vault-Token": _log_in(cluster, ids)}
        cluster.http.post("/v1/auth/token/renew-self", headers=headers).raise_for_status()

    seconds = in_parallel(write_policy, map(str, range(_POLICIES)), 8)
    yield Figure("policies written, 8 at once", _POLICIES / seconds, "/s")
    _post(cluster, "sys/auth/approle", type="approle")
    _post(cluster, "auth/approle/role/bench", policies=["team-0", "team-1", "team-2"], ttl="12h")
    ids = _role_ids(cluster)
    seconds = in_parallel(log_in_and_renew, [""] * _LOGINS, 8)
    yield Figure("AppRole logins with a renewal, 8 at once", _LOGINS / seconds, "/s")


def _more_logins(root: Path, login: str) -> list[str]:
    """Make tokens as the nodes of the stopped cluster would, and list them in its catalog."""
    folder = ClusterFolder(root)
    nodes = [Credentials(folder.credentials(name), Role.NODE) for name in NODES]
    manifest, tokens, rows = nodes[0].manifest, [], []
    model = parse(login, manifest.token_key).grant
    assert isinstance(model, LoginGrant)
    for _ in range(_TOKENS - _LOGINS):
        key = Ed25519PrivateKey.from_private_bytes(os.urandom(32))
        grant = replace(model, key=key.public_key().public_bytes_raw())
        signatures = b"".join(node.sign(grant.signed_bytes(manifest)) for node in nodes)
        tokens.append(grant_tokens.mint(replace(grant, signatures=signatures), key))
        info = info_of(parse(tokens[-1], manifest.token_key).principal, 0)
        text, ends_at = json_format.MessageToJson(info), info.created_at + info.lease_s
        rows.append({"id": info.id, "expires_at": ends_at, "info": text})
    with (
        closing(EmbeddedStorage(Disk(folder.data(COORDINATOR)))) as storage,
        storage.transaction(writes=True) as db,
    ):
        db.execute(sa.insert(tables.tokens), rows)
    return tokens


def _derived(cluster: Up, count: int) -> list[str]:
    """Return tokens with a right on a prefix, which a program would have without logins."""
    gateway = Credentials(ClusterFolder(cluster.root).credentials("gateway"), Role.CLIENT)
    derive, rights = Tokens(gateway, time.time).derive, [(Operation.READ, "bench/")]
    return [derive(cluster.token, rights, time.time() + 86_400) for _ in range(count)]


def _role_ids(cluster: Up) -> dict[str, str]:
    path = "auth/approle/role/bench"
    role_id = cluster.http.get(f"/v1/{path}/role-id").json()["data"]["role_id"]
    secret_id = cluster.http.post(f"/v1/{path}/secret-id").json()["data"]["secret_id"]
    return {"role_id": role_id, "secret_id": secret_id}


def _log_in(cluster: Up, ids: dict[str, str]) -> str:
    answer = cluster.http.post("/v1/auth/approle/login", json=ids).raise_for_status()
    return str(answer.json()["auth"]["client_token"])


def _post(cluster: Up, path: str, **fields: object) -> None:
    cluster.http.post(f"/v1/{path}", json=fields).raise_for_status()
