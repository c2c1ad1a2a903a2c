"""What a token that was made from a grant may do."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from reknit_cli.governing import changes
from reknit_cluster.auth import move_orders
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.grant_tokens import mint
from reknit_cluster.auth.revocations import Revocations
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Forbidden, Unauthenticated
from reknit_cluster.governance.grants import MoveTerms
from reknit_cluster.governance.signatures import Kind
from reknit_cluster.model.identity import Identity, Role
from tests.support.governance import signed

ME = Identity("c", Role.CLIENT, "gateway")
READ, WRITE = Operation.READ, Operation.WRITE


def caller(holder, token, ahead_s=0):
    return Tokens(holder, lambda: time.time() + ahead_s).authenticate(token, ME)


def test_a_token_has_the_rights_the_subject_and_the_times_of_its_grant(founding):
    token = founding.token_for(read=["café/"], write=["b"], starts_at=int(time.time()) + 1000)
    principal = caller(founding, token, 1000)
    assert (principal.subject, principal.allowed_under(READ, "")) == ("someone", ["café/"])
    assert principal.allowed_under(WRITE, "") == ["b"]
    for ahead_s, why in ((0, "starts at"), (8300, "expired at")):
        with pytest.raises(Unauthenticated, match=why):
            caller(founding, token, ahead_s)


def test_an_admin_of_every_name_reads_only_the_secrets_of_drills(founding):
    principal = caller(founding, founding.token_for(admin=[""]))
    assert principal.allowed_under(READ, "") == [".reknit/drills/", ".reknit/soaks/"]


def test_a_raised_threshold_ends_a_token_that_was_accepted_before(founding):
    holder = SimpleNamespace(manifest=founding.manifest)
    tokens, token = Tokens(holder, time.time), founding.token_for(read=[""])
    tokens.authenticate(token, ME)
    holder.manifest = changes.change_operators(founding.chain, [], [], 3).manifest
    with pytest.raises(Unauthenticated, match="not signed by enough"):
        tokens.authenticate(token, ME)


@pytest.mark.parametrize(
    ("granted", "ttl_s", "name", "passes"),
    [
        ("root/", 3600, "root/a", True),
        ("root/a", 3600, "root/a", True),
        ("root/", 3601, "root/a", False),
        ("root", 60, "root/a", False),
        ("", 60, "root/a", False),
        ("root/", 60, "root/inner/a", False),
        ("root/inner/", 60, "root/inner/a", True),
        ("", 7200, "other", True),
    ],
)
def test_rule_24_only_a_brief_grant_inside_every_guard_passes(
    founding, granted, ttl_s, name, passes
):
    manifest = replace(
        founding.manifest, governance=replace(founding.chain.rules, guards=("root/", "root/inner/"))
    )
    token = founding.token_for(read=[granted], ttl_s=ttl_s)
    narrowed = Tokens(founding, time.time).derive(token, [(READ, name)], time.time() + 60)
    for each in (token, narrowed):
        assert caller(founding, each).may_pass(manifest, READ, name) == passes


def test_rule_19_a_move_needs_a_grant_for_that_very_move(founding):
    tokens, terms = Tokens(founding, time.time), MoveTerms("group-1", "group-2", "a/", {"x": "y"})
    grant, key = founding.grant(admin=[""])
    mover = mint(signed(replace(grant, move=terms), founding.alice, founding.bob), key)
    move_orders.require_signed(move_orders.sign(tokens, mover, *terms), tokens, ME)
    for token, wanted in ((founding.token, terms), (mover, terms._replace(prefix=""))):
        with pytest.raises(Forbidden, match="the operators must agree on each move"):
            move_orders.require_signed(move_orders.sign(tokens, token, *wanted), tokens, ME)


def test_rule_19_one_operator_can_revoke_and_can_do_nothing_else(founding, tmp_path):
    tokens = Tokens(founding, time.time, revoked := Revocations(tmp_path))
    grant, key = founding.grant(admin=[""], read=[""])
    revoker = mint(signed(replace(grant, kind=Kind.REVOCATION), founding.mallory), key)
    with pytest.raises(Unauthenticated, match="can only revoke"):
        tokens.authenticate(revoker, ME)
    order = tokens.read_order(
        tokens.for_revocation(revoker, tokens.principal_of(founding.token).id)
    )
    tokens.require_standing(order)
    revoked.add(orders=[order])
    with pytest.raises(Unauthenticated, match="revoked"):
        tokens.authenticate(founding.token, ME)


@pytest.mark.parametrize("kind", [Kind.GRANT, Kind.REVOCATION])
def test_a_grant_that_nobody_signed_revokes_nothing(founding, kind):
    tokens, (grant, key) = Tokens(founding, time.time), founding.grant(admin=[""])
    forged = mint(replace(grant, kind=kind), key)
    for target in ("0" * 24, tokens.principal_of(forged).id):
        with pytest.raises(Unauthenticated, match="not signed by enough"):
            tokens.require_standing(tokens.read_order(tokens.for_revocation(forged, target)))
