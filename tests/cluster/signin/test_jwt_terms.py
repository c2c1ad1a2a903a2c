import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from reknit_cluster.errors import BadRequest
from reknit_cluster.signin.jwt_terms import provider_terms, role_terms, shown_provider
from tests.support.providers import Key, Provider

KEY = Key()
URL = "https://id.example"
STATIC = {"jwt_validation_pubkeys": KEY.pem, "bound_issuer": URL}
DISCOVERY = {"oidc_discovery_url": URL}
CLIENT = DISCOVERY | {"oidc_client_id": "reknit", "oidc_client_secret": "hunter2"}
CLUSTER = {"kubernetes_host": URL}
JWT_ROLE = {"role_type": "jwt", "user_claim": "sub", "bound_audiences": "a,b", "bound_subject": "s"}
OIDC_ROLE = {"user_claim": "email", "allowed_redirect_uris": URL, "bound_claims": {"hd": "example"}}
POD_ROLE = {"bound_service_account_names": "*", "bound_service_account_namespaces": "prod"}
ONLY_GLOBS = {"bound_subject": "", "bound_claims_type": "glob"}


@pytest.mark.parametrize(
    ("method", "given"),
    [
        ("jwt", STATIC | {"jwt_supported_algs": "ES256", "default_role": "CI"}),
        ("jwt", {"jwks_url": URL + "/keys?v=2", "bound_issuer": URL}),
        ("oidc", CLIENT | {"oidc_response_mode": "query", "oidc_response_types": ["code"]}),
        ("oidc", DISCOVERY | {"namespace_in_state": True, "provider_config": {}, "jwks_pairs": []}),
        ("kubernetes", CLUSTER | {"disable_local_ca_jwt": False, "token_reviewer_jwt": ""}),
        ("kubernetes", {"pem_keys": [KEY.pem + Key("EdDSA").pem], "issuer": "kubernetes"}),
    ],
)
def test_a_config_reads_back_unchanged(method, given):
    terms, _ = provider_terms(method, given)
    assert provider_terms(method, json.loads(json.dumps(terms)))[0] == terms


@pytest.mark.parametrize(
    ("method", "given"),
    [
        ("jwt", JWT_ROLE | {"policies": "b,a", "ttl": "1h", "clock_skew_leeway": "-1"}),
        ("jwt", JWT_ROLE | {"bound_claims": {"/a/0": [1, "x"], "verified": True}}),
        ("jwt", JWT_ROLE | {"groups_claim": "", "claim_mappings": {}, "token_bound_cidrs": []}),
        ("oidc", OIDC_ROLE | {"verbose_oidc_logging": False, "max_age": 0, "oidc_scopes": "email"}),
        ("kubernetes", POD_ROLE | {"alias_name_source": "serviceaccount_uid", "audience": "x"}),
    ],
)
def test_a_role_reads_back_unchanged(method, given):
    terms, _ = role_terms(method, None, given)
    assert role_terms(method, None, json.loads(json.dumps(terms)))[0] == terms


def test_a_certificate_serves_as_a_key_or_as_a_ca():
    with Provider() as provider:
        provider_terms("kubernetes", {"pem_keys": provider.ca_pem, "issuer": URL})
        assert provider_terms("jwt", provider.config())[0]["oidc_discovery_ca_pem"]


@pytest.mark.parametrize(
    ("method", "given", "reason"),
    [
        ("jwt", STATIC | {"bound_issuer": ""}, "bound_issuer is required"),
        ("jwt", {"jwks_url": URL}, "bound_issuer is required"),
        ("jwt", {"jwks_url": "http://id.example", "bound_issuer": URL}, "https"),
        ("jwt", {"oidc_discovery_url": "http://127.0.0.1"}, "https"),
        ("jwt", STATIC | {"jwt_supported_algs": "HS256"}, "can name only"),
        ("jwt", STATIC | {"jwt_supported_algs": "none"}, "can name only"),
        ("jwt", STATIC | {"jwt_validation_pubkeys": Key("RS256", 1024).pem}, "2048 bits"),
        ("kubernetes", {"pem_keys": KEY.pem}, "issuer is required"),
        ("kubernetes", {"kubernetes_host": "http://id.example"}, "https"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_rule_22_a_config_needs_an_issuer_https_and_strong_keys(method, given, reason):
    with pytest.raises(BadRequest, match=reason):
        provider_terms(method, given)


@pytest.mark.parametrize(
    ("method", "given", "reason"),
    [
        ("jwt", {}, "exactly one"),
        ("jwt", STATIC | DISCOVERY, "exactly one"),
        ("jwt", STATIC | {"oidc_client_id": "x"}, "needs oidc_discovery_url"),
        ("jwt", STATIC | {"jwt_validation_pubkeys": "nonsense"}, "in PEM"),
        ("jwt", STATIC | {"jwt_validation_pubkeys": KEY.private_pem}, "private key"),
        ("jwt", DISCOVERY | {"oidc_discovery_ca_pem": KEY.pem}, "certificates"),
        ("jwt", DISCOVERY | {"oidc_client_secret": "x"}, "needs oidc_client_id"),
        ("jwt", DISCOVERY | {"oidc_response_types": "id_token"}, "must be code"),
        ("jwt", DISCOVERY | {"oidc_response_mode": "form_post"}, "must be query"),
        ("jwt", DISCOVERY | {"provider_config": {"provider": "gsuite"}}, "provider_config"),
        ("jwt", {"oidc_discovery_url": URL + "/.well-known/openid-configuration"}, "base URL"),
        ("jwt", {"oidc_discovery_url": "https://me:secret@id.example"}, "no password"),
        ("jwt", {"oidc_discovery_url": "https://id.example:port"}, "https"),
        ("kubernetes", {}, "give kubernetes_host"),
        ("kubernetes", CLUSTER | {"token_reviewer_jwt": "x"}, "no TokenReview.*every node"),
        ("approle", {}, "does not take JWTs"),
    ],
)
def test_a_config_that_cannot_work_is_refused(method, given, reason):
    with pytest.raises(BadRequest, match=reason):
        provider_terms(method, given)


@pytest.mark.parametrize(
    ("method", "given", "reason"),
    [
        ("jwt", JWT_ROLE | {"bound_audiences": []}, "bound_audiences is required"),
        ("jwt", JWT_ROLE | {"bound_subject": ""}, "bound_subject"),
        ("jwt", JWT_ROLE | ONLY_GLOBS | {"bound_claims": {"sub": ["a", "**"]}}, "bound_subject"),
        ("oidc", OIDC_ROLE | {"bound_claims": {}}, "bound_subject"),
        ("kubernetes", POD_ROLE | {"bound_service_account_namespaces": "a,*"}, "both be"),
        ("kubernetes", {"bound_service_account_names": "web"}, "cannot be empty"),
    ],
)
def test_rule_22_a_role_needs_an_audience_and_a_bound_subject_or_claim(method, given, reason):
    with pytest.raises(BadRequest, match=reason):
        role_terms(method, None, given)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"role_type": None}, "allowed_redirect_uris"),
        ({"user_claim": ""}, "user_claim is required"),
        ({"user_claim_json_pointer": True}, "start with /"),
        ({"groups_claim": "groups"}, "no identity engine"),
        ({"claim_mappings": {"a": "b"}}, "no identity engine"),
        ({"bound_claim": {"a": "b"}}, "does not know"),
        ({"bound_claims": {"a": []}}, "at least one value"),
        ({"bound_claims": {"a": {"b": "c"}}}, "single value"),
        ({"bound_claims": {"a": None}}, "single value"),
        ({"bound_claims": {"a": 1}, "bound_claims_type": "glob"}, "must be text"),
        ({"token_bound_cidrs": ["10.0.0.0/8"]}, "cannot enforce"),
        ({"max_age": 60}, "cannot enforce"),
        ({"token_ttl": "2h", "token_max_ttl": "1h"}, "greater than"),
    ],
)
def test_a_role_that_cannot_be_enforced_is_refused(change, reason):
    with pytest.raises(BadRequest, match=reason):
        role_terms("jwt", None, JWT_ROLE | change)


def test_an_edit_keeps_the_rest_of_a_role():
    old, _ = role_terms("jwt", None, JWT_ROLE | {"allow_bearer_jwt": "false"})
    assert role_terms("jwt", old, {"token_ttl": "1m"}) == (old | {"token_ttl": 60}, [])


def test_a_number_from_the_gateway_s_parser_stays_a_number():
    given = JWT_ROLE | {"bound_claims": {"id": SimpleNamespace(encoded_json="7")}}
    assert role_terms("jwt", None, given)[0]["bound_claims"] == {"id": 7}


@pytest.mark.parametrize(("method", "given"), [("jwt", JWT_ROLE), ("kubernetes", POD_ROLE)])
def test_bearer_jwts_are_on_by_default_with_a_warning(method, given):
    terms, [warning] = role_terms(method, None, given)
    assert terms["allow_bearer_jwt"]
    assert "allow_bearer_jwt=false" in warning


def test_an_oidc_role_never_takes_bearer_jwts():
    terms, warnings = role_terms("jwt", None, OIDC_ROLE)
    assert (terms["role_type"], terms["allow_bearer_jwt"], warnings) == ("oidc", False, [])
    asked, [warning] = role_terms("jwt", terms, {"allow_bearer_jwt": True})
    assert asked == terms
    assert "stays false" in warning


def test_the_client_secret_gets_a_warning_and_is_never_shown():
    terms, [warning] = provider_terms("oidc", CLIENT)
    assert "can read oidc_client_secret" in warning
    assert "hunter2" not in json.dumps(shown_provider(terms))
    assert terms["oidc_client_secret"] == "hunter2"


def test_a_kubernetes_config_warns_of_deleted_pods():
    terms, warnings = provider_terms("kubernetes", CLUSTER)
    assert "deleted pod" in warnings[0]
    assert shown_provider(terms)["token_reviewer_jwt_set"] is False


def test_neither_pyjwt_nor_httpx_is_loaded_before_a_login():
    imports = "import sys, reknit_cluster.signin.jwt_terms, reknit_node.signin.jwt_check"
    check = f"{imports}; sys.exit(bool({{'jwt', 'httpx'}} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", check], check=True)
