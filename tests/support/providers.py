"""An identity provider on loopback: a real HTTPS server, with a CA of its own.

It serves discovery, a JWKS (also at Kubernetes' path) and the authorization code flow with PKCE.
It runs in threads, so it serves other processes and blocking clients too.
"""

import base64
import hashlib
import json
import secrets
import ssl
import tempfile
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

DISCOVERY_PATH, JWKS_PATH = "/.well-known/openid-configuration", "/openid/v1/jwks"
AUDIENCE, SUBJECT = "reknit", "alice"
_CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def base64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Key:
    """A new signing key, for one JWT algorithm."""

    def __init__(self, algorithm="ES256", rsa_bits=2048):
        self.algorithm, self.id = algorithm, secrets.token_hex(8)
        if algorithm in _CURVES:
            self.private = ec.generate_private_key(_CURVES[algorithm]())
        elif algorithm == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        else:
            self.private = rsa.generate_private_key(65537, rsa_bits)

    @property
    def pem(self):
        spki = serialization.PublicFormat.SubjectPublicKeyInfo
        return self.private.public_key().public_bytes(serialization.Encoding.PEM, spki).decode()

    @property
    def private_pem(self):
        pkcs8, plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return self.private.private_bytes(serialization.Encoding.PEM, pkcs8, plain).decode()

    @property
    def jwk(self):
        jwk = jwt.get_algorithm_by_name(self.algorithm).to_jwk(self.private.public_key(), True)
        return jwk | {"kid": self.id, "alg": self.algorithm, "use": "sig"}

    def sign(self, claims, **header):
        """Return a JWT of any claims, under any header. A None in the header is left out."""
        header = _without_none({"alg": self.algorithm, "kid": self.id} | header)
        signed = ".".join(base64url(json.dumps(part).encode()) for part in (header, claims))
        algorithm = jwt.get_algorithm_by_name(header["alg"])
        return f"{signed}.{base64url(algorithm.sign(signed.encode(), self.private))}"


class Provider:
    """A provider, which serves inside a `with` block.

    `keys` are the published keys, of which the last signs. `requests` lists the paths asked for,
    and `answers` maps a path to a (status, body, headers) that replaces its usual answer.
    """

    def __init__(self, algorithm="ES256", issuer=None, now=time.time):
        self.keys, self.now = [Key(algorithm)], now
        self.requests, self.answers, self.token_requests = [], {}, []
        self._codes, self._is_down, self._answering = {}, False, threading.Event()
        self._answering.set()
        self.ca_pem, context = _new_tls()
        self._server = _Server(self, context)
        self.url = f"https://127.0.0.1:{self._server.server_port}"
        self.issuer, self.jwks_url = issuer or self.url, self.url + JWKS_PATH

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._answering.set()
        self._server.shutdown()
        self._server.server_close()

    def config(self, source="discovery"):
        """Return the fields of `auth/MOUNT/config` for one source of this provider's keys."""
        bound, pems = {"bound_issuer": self.issuer}, [key.pem for key in self.keys]
        return {
            "discovery": {"oidc_discovery_url": self.url, "oidc_discovery_ca_pem": self.ca_pem},
            "jwks": {"jwks_url": self.jwks_url, "jwks_ca_pem": self.ca_pem} | bound,
            "static": {"jwt_validation_pubkeys": pems} | bound,
            "kubernetes": {"kubernetes_host": self.url, "kubernetes_ca_cert": self.ca_pem},
            "kubernetes-static": {"pem_keys": pems, "issuer": self.issuer},
        }[source]

    def claims(self, **claims):
        """Return claims that are valid for five minutes, with changes. None leaves a claim out."""
        now = int(self.now())
        usual = {"iss": self.issuer, "aud": AUDIENCE, "sub": SUBJECT, "iat": now, "exp": now + 300}
        return _without_none(usual | claims)

    def issue(self, **claims):
        return self.keys[-1].sign(self.claims(**claims))

    def issue_to_pod(self, namespace, name, **claims):
        account = {"namespace": namespace, "serviceaccount": {"name": name, "uid": "1-2-3"}}
        subject = f"system:serviceaccount:{namespace}:{name}"
        usual = {"sub": subject, "aud": [self.issuer], "kubernetes.io": account}
        return self.issue(**usual | claims)

    def sign_in(self, authorization_url, **claims):
        """Act as a person at the provider's page. Return the URL that it redirects to."""
        asked, code = dict(parse_qsl(urlsplit(authorization_url).query)), secrets.token_hex(8)
        self._codes[code] = asked, {"aud": asked["client_id"], "nonce": asked["nonce"]} | claims
        return f"{asked['redirect_uri']}?{urlencode({'code': code, 'state': asked['state']})}"

    def rotate(self, keep_old=False):
        self.keys = [*(self.keys if keep_old else []), Key(self.keys[-1].algorithm)]

    def hang(self):
        """Take requests, but answer none until `recover`."""
        self._answering.clear()

    def go_down(self):
        """Close every connection unanswered until `recover`. The port stays reserved."""
        self._is_down = True

    def recover(self):
        self._is_down = False
        self._answering.set()

    def discovery(self):
        return {
            "issuer": self.issuer,
            "jwks_uri": self.jwks_url,
            "authorization_endpoint": self.url + "/authorize",
            "token_endpoint": self.url + "/token",
        }

    def _answer(self, target, form, headers):
        self.requests.append(path := urlsplit(target).path)
        self._answering.wait()
        if self._is_down:
            raise ConnectionAbortedError
        if path in self.answers:
            return self.answers[path]
        if path == DISCOVERY_PATH:
            return 200, self.discovery(), {}
        if path == JWKS_PATH:
            return 200, {"keys": [key.jwk for key in self.keys]}, {}
        if path == "/authorize":
            return 302, {}, {"Location": self.sign_in(target)}
        return self._redeem(form, headers) if path == "/token" else (404, {}, {})

    def _redeem(self, form, headers):
        self.token_requests.append((form, headers.get("Authorization")))
        asked, claims = self._codes.pop(form.get("code"), ({}, {}))
        challenge = base64url(hashlib.sha256(form.get("code_verifier", "").encode()).digest())
        given = {"code_challenge": challenge, "redirect_uri": form.get("redirect_uri")}
        if not given.items() <= asked.items():
            return 400, {"error": "invalid_grant"}, {}
        return 200, {"id_token": self.issue(**claims), "token_type": "Bearer"}, {}


class _Server(ThreadingHTTPServer):
    def __init__(self, provider, context):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.provider, self._context = provider, context

    def finish_request(self, request, address):
        """Shake hands in the request's own thread. A client may hang up at any point."""
        with suppress(OSError), self._context.wrap_socket(request, server_side=True) as secured:
            super().finish_request(secured, address)


class _Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()))
        status, body, headers = self.server.provider._answer(self.path, form, self.headers)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        usual = {"Content-Type": "application/json", "Content-Length": len(body)}
        for name, value in (usual | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


def _without_none(fields):
    return {name: value for name, value in fields.items() if value is not None}


def _new_tls():
    """Return a new CA in PEM, and a server's context with its certificate for 127.0.0.1."""
    ca, server = Key(), Key()
    ca_pem = _certificate_pem(ca, ca, x509.BasicConstraints(ca=True, path_length=0))
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "server.pem")
        path.write_text(server.private_pem + _certificate_pem(server, ca, names))
        context.load_cert_chain(path)
    return ca_pem, context


def _certificate_pem(key, ca, extension):
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string(f"CN={ca.id}"),
        subject_name=x509.Name.from_rfc4514_string(f"CN={key.id}"),
        public_key=key.private.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=1),
        not_valid_after=now + timedelta(days=1),
    )
    certificate = builder.add_extension(extension, critical=True).sign(ca.private, hashes.SHA256())
    return certificate.public_bytes(serialization.Encoding.PEM).decode()
