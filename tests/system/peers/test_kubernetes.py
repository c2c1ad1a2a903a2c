"""Logins by the tokens that a real kube-apiserver gives to service accounts."""

import secrets
import ssl
from contextlib import ExitStack

import httpx
import pytest

from reknit_cli.local.local_cluster import free_port
from tests.support.peers import serving
from tests.support.providers import Key
from tests.support.signin import policy_text
from tests.support.waiting import PATIENCE_S, wait_for

pytestmark = pytest.mark.peers

ISSUER = "https://kubernetes.default.svc.cluster.local"  # As kubeadm sets it.
RBAC = "rbac.authorization.k8s.io"


class Kubernetes:
    """An API server with its etcd, and no controller, scheduler or node."""

    def __init__(self, home, stack):
        self._home, self._stack, self._admin = home, stack, secrets.token_hex()
        self.key, self._http = Key("RS256"), None
        ports = []
        for _ in range(3):
            ports.append(free_port(*ports))
        self.url = f"https://127.0.0.1:{ports[0]}"
        self._start_api_server(ports[0], self._start_etcd(*ports[1:]))

    @property
    def ca_pem(self):
        return (self._home / "apiserver.crt").read_text()

    def create(self, path, **fields):
        response = self._http.post(path, json=fields)
        assert response.is_success, response.text
        return response.json()

    def token_of(self, namespace, account, *audiences):
        path = f"/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token"
        return self.create(path, spec={"audiences": audiences})["status"]["token"]

    def publish_keys(self):
        """Let callers with no credential read the discovery document and the JWKS."""
        self.create(
            f"/apis/{RBAC}/v1/clusterrolebindings",
            metadata={"name": "public-keys"},
            roleRef={"kind": "ClusterRole", "name": "system:service-account-issuer-discovery"},
            subjects=[{"kind": "Group", "name": "system:unauthenticated"}],
        )
        anonymous = {"Authorization": ""}
        wait_for(lambda: self._http.get("/openid/v1/jwks", headers=anonymous).is_success)

    def _start_etcd(self, *ports):
        clients, peers = (f"http://127.0.0.1:{port}" for port in ports)
        self._serve(
            "etcd",
            lambda: httpx.get(f"{clients}/health", trust_env=False).is_success,
            listen_client_urls=clients,
            advertise_client_urls=clients,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
        )
        return clients

    def _start_api_server(self, port, etcd):
        (self._home / "accounts.key").write_text(self.key.private_pem)
        (self._home / "accounts.pub").write_text(self.key.pem)
        (self._home / "users.csv").write_text(f"{self._admin},admin,1,system:masters\n")
        self._serve(
            "kube-apiserver",
            self._is_ready,
            etcd_servers=etcd,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=port,
            endpoint_reconciler_type="none",  # The usual one refuses a loopback address.
            cert_dir=self._home,
            authorization_mode="RBAC",
            token_auth_file="users.csv",
            service_cluster_ip_range="10.0.0.0/24",
            service_account_issuer=ISSUER,
            service_account_key_file="accounts.pub",
            service_account_signing_key_file="accounts.key",
        )

    def _serve(self, name, is_ready, **flags):
        options = [f"--{flag.replace('_', '-')}={value}" for flag, value in flags.items()]
        self._stack.enter_context(serving(self._home, name, *options, is_ready=is_ready))

    def _is_ready(self):
        # The server writes its key after its certificate, which is then whole.
        if not self._http and (self._home / "apiserver.key").exists():
            http = httpx.Client(
                base_url=self.url,
                headers={"Authorization": f"Bearer {self._admin}"},
                verify=ssl.create_default_context(cadata=self.ca_pem),
                trust_env=False,
                timeout=PATIENCE_S,
            )
            self._http = self._stack.enter_context(http)
        return self._http and self._http.get("/readyz").is_success


@pytest.fixture(scope="module")
def kubernetes(api, tmp_path_factory):
    api.call("POST secret/data/pods/db", data={"password": "hunter2"})
    api.call("POST sys/policy/pods", policy=policy_text({"secret/data/pods/*": "read"}))
    with ExitStack() as stack:
        cluster = Kubernetes(tmp_path_factory.mktemp("kubernetes"), stack)
        for namespace in ("team", "other"):
            cluster.create("/api/v1/namespaces", metadata={"name": namespace})
            for name in ("app", "default"):
                accounts = f"/api/v1/namespaces/{namespace}/serviceaccounts"
                cluster.create(accounts, metadata={"name": name})
        yield cluster


def enable(api, mount, **config):
    api.call(f"POST sys/auth/{mount}", type="kubernetes")
    api.call(f"POST auth/{mount}/config", **config)
    role = {"bound_service_account_names": "app", "bound_service_account_namespaces": "team"}
    api.call(f"POST auth/{mount}/role/app", policies="pods", **role)
    api.call(f"POST auth/{mount}/role/projected", policies="pods", audience="reknit", **role)


def assert_only_the_bound_account_logs_in(api, kubernetes, mount):
    for role, audiences in (("app", []), ("projected", ["reknit"])):
        jwt = kubernetes.token_of("team", "app", *audiences)
        token = api.call(f"POST auth/{mount}/login", role=role, jwt=jwt)["auth"]["client_token"]
        assert api.call("GET secret/data/pods/db", token)["data"]["data"] == {"password": "hunter2"}
    for reason, account in (
        ("namespace", ("other", "app")),
        ("name", ("team", "default")),
        ("audience", ("team", "app", "another-service")),
    ):
        jwt = kubernetes.token_of(*account)
        response = api.send(f"POST auth/{mount}/login", role="app", jwt=jwt)
        assert response.status_code in (400, 403)
        assert reason in response.text


def test_a_service_account_logs_in_by_pem_keys(api, kubernetes):
    enable(api, "pods-by-pem", pem_keys=kubernetes.key.pem, issuer=ISSUER)
    assert_only_the_bound_account_logs_in(api, kubernetes, "pods-by-pem")


def test_a_service_account_logs_in_by_the_servers_jwks_once_that_is_public(api, kubernetes):
    config = {"kubernetes_host": kubernetes.url, "kubernetes_ca_cert": kubernetes.ca_pem}
    enable(api, "pods-by-jwks", **config)
    login = {"role": "app", "jwt": kubernetes.token_of("team", "app")}
    assert "status 403" in api.send("POST auth/pods-by-jwks/login", **login).text
    kubernetes.publish_keys()
    wait_for(lambda: api.send("POST auth/pods-by-jwks/login", **login).is_success, "a login")
    assert_only_the_bound_account_logs_in(api, kubernetes, "pods-by-jwks")
