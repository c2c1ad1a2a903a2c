import asyncio
import hmac
import json
from base64 import b64encode
from urllib.parse import parse_qsl, urlsplit

import jwt
import pytest

from reknit._core.signin import oidc
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Unavailable
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin.jwt_terms import provider_terms, role_terms
from reknit_cluster.signin.key_binding import binding_of
from reknit_node.signin.jwt_check import JwtChecker
from tests.support.providers import (
    AUDIENCE,
    DISCOVERY_PATH,
    JWKS_PATH,
    SUBJECT,
    Key,
    Provider,
    base64url,
)

NOW = 1_800_000_000
LOGIN_KEY = b"k" * 32
OURS, THEIRS = binding_of(LOGIN_KEY), binding_of(b"x" * 32)
CALLBACK = "http://localhost:8250/oidc/callback"
ROLE = {
    "role_type": "jwt",
    "user_claim": "sub",
    "bound_audiences": AUDIENCE,
    "bound_subject": SUBJECT,
}
OIDC_ROLE = {"role_type": "oidc", "bound_audiences": [], "allowed_redirect_uris": CALLBACK}
POD_ROLE = {"bound_service_account_names": "web-*,db", "bound_service_account_namespaces": "prod"}


class StoppedClock(Runtime):
    time = NOW

    def now(self):
        return self.time


@pytest.fixture
def clock(cluster_limits):
    return StoppedClock(cluster_limits)


@pytest.fixture
def provider(clock):
    with Provider(now=clock.now) as running:
        yield running


@pytest.fixture
def login(clock, provider):
    """Logs in with a JWT, under `ROLE` with any changes. The keys are static by default."""
    checker = JwtChecker(clock)

    async def login(token, config=None, method="jwt", from_gateway=True, **changes):
        terms, _ = provider_terms(method, config or provider.config("static"))
        role, _ = role_terms(method, None, (POD_ROLE if method == "kubernetes" else ROLE) | changes)
        return await checker.subject_of(
            method, terms, role, token, LOGIN_KEY, from_gateway=from_gateway
        )

    return login


def refused(reason):
    return pytest.raises(BadRequest, match=reason)


def unsigned(header, claims):
    return ".".join(base64url(json.dumps(part).encode()) for part in (header, claims))


# --- Signatures ---


@pytest.mark.parametrize("source", ["static", "jwks", "discovery"])
async def test_rule_22_only_the_provider_s_keys_sign(login, provider, source):
    config, stranger = provider.config(source), Key()
    assert await login(provider.issue() + "\n", config) == SUBJECT
    assert await login(provider.keys[0].sign(provider.claims(), kid=None), config) == SUBJECT
    for header in ({}, {"kid": provider.keys[0].id}, {"kid": None, "jwk": stranger.jwk}):
        with refused("signature"):
            await login(stranger.sign(provider.claims(), **header), config)


@pytest.mark.parametrize("algorithm", ["RS256", "PS384", "ES384", "ES512", "EdDSA"])
async def test_each_kind_of_key_signs(login, provider, algorithm):
    provider.keys.append(Key(algorithm))
    for source in ("static", "jwks"):
        assert await login(provider.issue(), provider.config(source)) == SUBJECT


@pytest.mark.parametrize("algorithm", ["none", "None", "", None, ["ES256"]])
async def test_rule_22_alg_none_is_refused(login, provider, algorithm):
    with refused("algorithm"):
        await login(unsigned({"alg": algorithm}, provider.claims()) + ".")


async def test_rule_22_a_public_key_is_no_hmac_secret(login, provider):
    signed = unsigned({"alg": "HS256"}, provider.claims())
    mac = hmac.digest(provider.keys[0].pem.encode(), signed.encode(), "sha256")
    with refused("algorithm"):
        await login(f"{signed}.{base64url(mac)}")


async def test_rule_22_the_key_fixes_the_algorithm(login, provider):
    with refused("signature"):
        await login(provider.keys[0].sign(provider.claims(), alg="ES384"))
    provider.keys = [Key("RS256")]
    swapped = provider.keys[0].sign(provider.claims(), alg="PS256")
    assert await login(swapped) == SUBJECT
    with refused("signature"):
        await login(swapped, provider.config("jwks"))
    with refused("algorithm"):
        await login(swapped, provider.config("static") | {"jwt_supported_algs": "RS256"})


async def test_rule_22_changed_claims_are_refused(login, provider):
    header, _, signature = provider.issue(sub="mallory").split(".")
    with refused("signature"):
        await login(f"{header}.{provider.issue().split('.')[1]}.{signature}")


async def test_rule_22_unfit_keys_in_a_jwks_are_skipped(login, provider):
    weak, leaked, encrypting = Key("RS256", 1024), Key(), Key()
    private = jwt.get_algorithm_by_name("ES256").to_jwk(leaked.private, as_dict=True)
    junk = [7, {"kty": "RSA"}, {"kty": "EC", "crv": [], "x": 1}, {"kty": "oct", "k": "AAAA"}]
    keys = [*junk, weak.jwk, private, encrypting.jwk | {"use": "enc"}, provider.keys[0].jwk]
    provider.answers[JWKS_PATH] = 200, {"keys": keys}, {}
    assert await login(provider.issue(), provider.config("jwks")) == SUBJECT
    for key in (weak, leaked, encrypting):
        with refused("signature"):
            await login(key.sign(provider.claims()), provider.config("jwks"))


async def test_a_malformed_jwt_is_refused(login, provider):
    key, deep = provider.keys[0], base64url(b"[" * 20_000)
    texts = ["", "a.b", "a.b.c", "\ud800.b.c", f"{deep}.e30.", "a" * (limits.JWT_BYTES_MAX + 1)]
    signed = [key.sign([]), key.sign({}, kid=7), key.sign(provider.claims(), crit=["x"], x=1)]
    for token in texts + signed:
        with refused("malformed|at most|crit"):
            await login(token)


# --- Claims ---


@pytest.mark.parametrize(
    ("claims", "reason"),
    [
        ({"iss": "https://other.example"}, "issuer"),
        ({"iss": None}, "issuer"),
        ({"aud": "other"}, "audience"),
        ({"aud": AUDIENCE + "#other"}, "audience"),
        ({"aud": f"other#{OURS}"}, "audience"),
        ({"aud": None}, "audience"),
        ({"aud": [{}]}, "audience"),
        ({"sub": "mallory"}, "subject"),
        ({"sub": None}, "subject"),
        ({"exp": None}, "no expiry"),
        ({"exp": NOW - 60}, "expired"),
        ({"exp": float("nan")}, "not a time"),
        ({"exp": float("inf")}, "not a time"),
        ({"exp": str(NOW + 60)}, "not a time"),
        ({"nbf": NOW + 61}, "not valid yet"),
        ({"iat": NOW + 61, "nbf": NOW}, "not valid yet"),
        ({"iat": None}, "not_before_leeway"),
    ],
)
async def test_rule_22_a_wrong_issuer_audience_subject_or_time(login, provider, claims, reason):
    with refused(reason) as refusal:
        await login(provider.issue(**claims))
    for value in (provider.issuer, AUDIENCE, SUBJECT, "mallory", "other.example"):
        assert value not in str(refusal.value)


async def test_leeways(login, provider):
    assert await login(provider.issue(exp=NOW - 59, nbf=NOW + 60))
    assert await login(provider.issue(exp=NOW - 100), clock_skew_leeway="2m")
    assert await login(provider.issue(iat=None), not_before_leeway=300)
    with refused("expired"):
        await login(provider.issue(exp=NOW), clock_skew_leeway=-1)


async def test_rule_22_github_actions_claims(login, provider):
    subject = "repo:acme/shop:ref:refs/heads/release/1.2"
    job = {"sub": subject, "repository": "acme/shop", "aud": f"{AUDIENCE}#{OURS}"}
    bound = {"repository": "acme/shop", "sub": "repo:acme/*:ref:refs/heads/release/*"}
    role = {"bound_subject": "", "bound_claims": bound, "bound_claims_type": "glob"}
    assert await login(provider.issue(**job), **role) == subject
    for change in ({"repository": "acme/shop2"}, {"sub": "repo:acme/shop:pull_request"}):
        with refused("bound_claims"):
            await login(provider.issue(**job | change), **role)


async def test_rule_22_gitlab_claims(login, provider):
    job = {"project_id": "22", "ref": "main", "ref_protected": "true", "user_email": "a@example"}
    bound = {"project_id": ["21", "22"], "ref": "main", "ref_protected": "true"}
    role = {"bound_subject": "", "bound_claims": bound, "user_claim": "user_email"}
    assert await login(provider.issue(**job), **role) == "a@example"
    for change in ({"project_id": "2"}, {"ref_protected": "false"}, {"ref": None}):
        with refused("bound_claims"):
            await login(provider.issue(**job | change), **role)


@pytest.mark.parametrize(
    ("kind", "bound", "value", "matches"),
    [
        ("string", "ops", ["dev", "ops"], True),
        ("string", 7, 7, True),
        ("string", True, True, True),
        ("string", True, 1, False),
        ("string", "true", True, False),
        ("string", "a*", "ab", False),
        ("glob", "a*b*c", "abc", True),
        ("glob", "a*b*b", "ab", False),
        ("glob", "ab*ba", "aba", False),
        ("glob", "a?[b]", "axb", False),
        ("glob", "*", None, False),
    ],
)
async def test_how_a_bound_claim_matches(login, provider, kind, bound, value, matches):
    attempt = login(provider.issue(x=value), bound_claims={"x": bound}, bound_claims_type=kind)
    if matches:
        assert await attempt
    else:
        with refused("bound_claims"):
            await attempt


async def test_json_pointers_name_nested_claims(login, provider):
    token = provider.issue(**{"a/b": {"teams": [{"name": "ops"}], "user": "bob"}})
    role = {"user_claim": "/a~1b/user", "user_claim_json_pointer": True}
    assert await login(token, bound_claims={"/a~1b/teams/0/name": "ops"}, **role) == "bob"
    with refused("bound_claims"):
        await login(token, bound_claims={"/a~1b/teams/1/name/x": "ops"})


@pytest.mark.parametrize("user", [None, 7, "", "a\nb", "\ud800", "x" * 257], ids=range(6))
async def test_the_user_must_be_fit_for_a_log(login, provider, user):
    with refused("user"):
        await login(provider.issue(user=user), user_claim="user")


# --- Binding to a key ---


@pytest.mark.parametrize("claims", [{"nonce": OURS}, {"aud": ["other", f"{AUDIENCE}#{OURS}"]}])
async def test_rule_22_a_bound_jwt_needs_no_gateway(login, provider, claims):
    assert await login(provider.issue(**claims), from_gateway=False, allow_bearer_jwt=False)


@pytest.mark.parametrize(
    "claims",
    [
        {"nonce": THEIRS},
        {"aud": f"{AUDIENCE}#{THEIRS}"},
        {"aud": [AUDIENCE, f"other#{THEIRS}"]},
        {"nonce": OURS, "aud": f"{AUDIENCE}#{THEIRS}"},
    ],
)
async def test_rule_22_a_jwt_bound_to_another_key_is_no_bearer_jwt(login, provider, claims):
    with refused("bound to a key other"):
        await login(provider.issue(**claims))


async def test_rule_22_a_bearer_jwt_needs_the_role_s_consent_and_a_gateway(login, provider):
    token = provider.issue(nonce="the provider's own")
    assert await login(token)
    with refused("only through a gateway"):
        await login(token, from_gateway=False)
    with refused("allow_bearer_jwt"):
        await login(token, allow_bearer_jwt=False)


# --- Kubernetes ---


@pytest.mark.parametrize("source", ["kubernetes", "kubernetes-static"])
async def test_rule_22_kubernetes_service_accounts(login, provider, source):
    provider.issuer = "https://kubernetes.default.svc"
    cluster, issue = (provider.config(source), "kubernetes"), provider.issue_to_pod
    assert await login(issue("prod", "web-1"), *cluster) == "system:serviceaccount:prod:web-1"
    assert await login(issue("prod", "db", aud=f"x#{OURS}"), *cluster, False, audience="x")
    for token, reason in [
        (issue("dev", "db"), "namespace"),
        (issue("prod", "db2"), "name is"),
        (issue("prod", "web-1:x"), "not a Kubernetes"),
        (issue("prod", "db", aud="other"), "audience"),
        (issue("prod", "db", iss=provider.url), "issuer"),
        (issue("prod", "db", exp=None), "no expiry"),
    ]:
        with refused(reason):
            await login(token, *cluster)


# --- OIDC ---


@pytest.fixture
def options(provider):
    return oidc.OidcOptions(provider.url, provider.ca_pem, "app", "", ["email"], [CALLBACK])


async def sign_in(provider, options, verifier="v" * 43):
    url = await oidc.authorization_url(options, CALLBACK, "state", OURS, "v" * 43)
    code = dict(parse_qsl(urlsplit(provider.sign_in(url)).query))["code"]
    return await oidc.id_token(options, code, CALLBACK, verifier)


async def test_rule_22_an_id_token_needs_the_nonce_and_the_client(login, provider, options):
    config = provider.config() | {"oidc_client_id": "app"}
    assert await login(await sign_in(provider, options), config, "oidc", **OIDC_ROLE) == SUBJECT
    for claims, reason in [
        ({"aud": "app"}, "not bound"),
        ({"aud": f"app#{OURS}"}, "nonce"),
        ({"aud": "other", "nonce": OURS}, "audience"),
        ({"aud": ["app", "other"], "azp": "other", "nonce": OURS}, "azp"),
    ]:
        with refused(reason):
            await login(provider.issue(**claims), config, "oidc", **OIDC_ROLE)
    with refused("no oidc_client_id"):
        await login(provider.issue(aud="", nonce=OURS), **OIDC_ROLE)


async def test_a_code_is_useless_without_its_verifier(provider, options):
    with refused("sign in again"):
        await sign_in(provider, options, verifier="w" * 43)


async def test_the_client_secret_is_sent_as_the_provider_asks(provider, options):
    options = options._replace(client_secret="a:b")
    await sign_in(provider, options)
    assert provider.token_requests[-1][1] == "Basic " + b64encode(b"app:a%3Ab").decode()
    methods = {"token_endpoint_auth_methods_supported": ["client_secret_post"]}
    provider.answers[DISCOVERY_PATH] = 200, provider.discovery() | methods, {}
    await sign_in(provider, options)
    assert provider.token_requests[-1][0]["client_secret"] == "a:b"


async def test_only_a_loopback_redirect_may_change_its_port(options):
    options = options._replace(redirect_uris=[CALLBACK, "https://app.example/in"])
    for uri in ("http://localhost:1/oidc/callback", "https://app.example/in"):
        assert "scope=openid+email" in await oidc.authorization_url(options, uri, "s", "n", "v")
    for uri in (
        "https://app.example:444/in",
        "http://localhost:8250/other",
        "http://localhost:8250@other.example/oidc/callback",
        CALLBACK + "?next=x",
    ):
        with refused("allowed_redirect_uris"):
            await oidc.authorization_url(options, uri, "s", "n", "v")


# --- Fetching keys ---


async def test_rule_22_keys_come_only_over_trusted_https(login, provider):
    with Provider() as other:
        for ca_pem in (other.ca_pem, ""):
            with pytest.raises(Unavailable, match="not trusted"):
                await login(provider.issue(), provider.config("jwks") | {"jwks_ca_pem": ca_pem})


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"issuer": "https://other.example"}, "issuer"), ({"jwks_uri": "http://127.0.0.1"}, "https")],
)
async def test_rule_22_discovery_must_name_its_issuer_and_https(login, provider, change, reason):
    provider.answers[DISCOVERY_PATH] = 200, provider.discovery() | change, {}
    with pytest.raises(Unavailable, match=reason):
        await login(provider.issue(), provider.config())


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        ((302, {}, {"Location": DISCOVERY_PATH}), "redirects are not followed"),
        ((503, b"busy", {}), "status 503"),
        ((200, b"[" * 100_000, {}), "JSON object"),
        ((200, {}, {}), "JWKS"),
        ((200, b" " * (limits.PROVIDER_ANSWER_BYTES_MAX + 1), {}), "more than"),
    ],
)
async def test_a_bad_answer_names_the_provider(login, provider, answer, reason):
    provider.answers[JWKS_PATH] = answer
    with pytest.raises(Unavailable, match=rf"127\.0\.0\.1.*{reason}"):
        await login(provider.issue(), provider.config("jwks"))


async def test_proxy_variables_are_ignored(login, provider, monkeypatch):
    monkeypatch.setenv("https_proxy", provider.url)
    monkeypatch.setenv("no_proxy", "")
    assert await login(provider.issue(), provider.config("jwks"))


async def test_rule_22_rotation_costs_one_fetch_and_ends_the_old_key(login, provider, clock):
    config, old = provider.config("jwks"), provider.issue()
    await asyncio.gather(*(login(old, config) for _ in range(5)))
    provider.rotate()
    with refused("signature"):
        await login(provider.issue(), config)
    assert len(provider.requests) == 1
    clock.time += clock.limits.provider_refetch_s
    await asyncio.gather(*(login(provider.issue(), config) for _ in range(5)))
    with refused("signature"):
        await login(old, config)
    assert len(provider.requests) == 2


@pytest.mark.limits(provider_refetch_s=60)
async def test_rule_22_a_withdrawn_key_ends_once_it_is_stale(login, provider, clock):
    config, old = provider.config("jwks"), provider.issue(exp=NOW + 9999)
    await login(old, config)
    provider.keys = []
    clock.time += limits.PROVIDER_KEYS_FRESH_S
    with refused("signature"):
        await login(old, config)


async def test_rule_22_stale_keys_outlast_a_dead_provider_for_a_while(login, provider, clock):
    config = provider.config()
    await login(provider.issue(), config)
    provider.go_down()
    clock.time += limits.PROVIDER_KEYS_FRESH_S
    assert await login(provider.issue(), config)
    with pytest.raises(Unavailable, match="could not be reached"):
        await login(Key().sign(provider.claims()), config)
    clock.time = NOW + limits.PROVIDER_KEYS_STALE_S
    with pytest.raises(Unavailable, match="could not be reached"):
        await login(provider.issue(), config)
    provider.recover()
    clock.time += clock.limits.provider_refetch_s
    assert await login(provider.issue(), config)


@pytest.mark.limits(provider_timeout_s=200)
async def test_rule_22_a_slow_provider_stalls_nothing_else(login, provider, clock):
    provider.hang()
    config = provider.config("jwks")
    waiting = [asyncio.create_task(login(provider.issue(), config)) for _ in range(40)]
    with Provider(now=clock.now) as other:
        assert await login(other.issue(), other.config())
    assert not any(task.done() for task in waiting)
    waiting.pop(0).cancel()
    provider.recover()
    assert set(await asyncio.gather(*waiting)) == {SUBJECT}
    assert len(provider.requests) == 1


@pytest.mark.limits(provider_timeout_s=1000, provider_refetch_s=0.01)
async def test_stale_keys_serve_while_a_provider_hangs(login, provider, clock):
    config = provider.config("jwks")
    await login(provider.issue(), config)
    provider.hang()
    clock.time += limits.PROVIDER_KEYS_FRESH_S
    assert await login(provider.issue(), config)
    provider.rotate()
    provider.recover()
    assert await login(provider.issue(), config)


@pytest.mark.limits(provider_timeout_s=0.1)
async def test_a_fetch_ends_by_its_timeout(login, provider):
    provider.hang()
    with pytest.raises(Unavailable, match="did not answer"):
        await login(provider.issue(), provider.config())


@pytest.mark.limits(providers_cached=2)
async def test_the_cache_drops_the_least_recently_used_provider(login, provider):
    for name, fetches in zip("abacab", (1, 2, 2, 3, 3, 4), strict=True):
        config = provider.config("jwks") | {"jwks_url": f"{provider.jwks_url}?{name}"}
        await login(provider.issue(), config)
        assert len(provider.requests) == fetches
