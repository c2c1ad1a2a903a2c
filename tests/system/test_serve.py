"""The demo, and single services with the settings of real hosts."""

import ipaddress
import socket
import subprocess
from datetime import UTC, datetime, timedelta

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import reknit as sdk
from reknit._gateway.server import Listener
from reknit_cli.local.local_cluster import free_port
from reknit_cluster.errors import SetupError
from tests.support.clusters.processes import REKNIT, Hosts, reknit
from tests.support.waiting import wait_for


def self_signed(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=gateway")
    hosts = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day, pem = timedelta(days=1), serialization.Encoding.PEM
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(hosts, critical=False).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "tls.crt").write_bytes(certificate.public_bytes(pem))
    (folder / "tls.key").write_bytes(secret)
    return str(folder / "tls.crt"), str(folder / "tls.key")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("pair"), "--nodes", "2") as running:
        yield running


@pytest.mark.slow
def test_the_demo_tells_the_whole_story_and_cleans_up(tmp_path):
    result = reknit("demo", cwd=tmp_path, TMPDIR=str(tmp_path))
    assert result.returncode == 0, result.stderr
    for line in (b"wipe node-2: succeeded", b"5.33 per byte", b"correct horse battery staple"):
        assert line in result.stdout
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0"])
def test_the_gateway_wants_tls_or_a_flag_beyond_loopback(address):
    with pytest.raises(SetupError, match="--tls-cert and --tls-key, or --allow-plaintext"):
        Listener(address).bind()


def test_a_second_gateway_with_tls_and_a_size_limit(pair, tmp_path):
    (certificate, key), port = self_signed(tmp_path), free_port()
    command = [REKNIT, "gateway", "serve", "--credentials", pair.root / "gateway" / "credentials"]
    command += ["--coordinator", pair.reached_at("coordinator"), "--listen", f"127.0.0.1:{port}"]
    command += ["--tls-cert", certificate, "--tls-key", key, "--max-value-bytes", "5"]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command) as gateway:
        try:
            wait_for(listening)
            address = f"https://127.0.0.1:{port}"
            with sdk.Client(address, pair.token, ca_file=certificate) as client:
                assert client.put("key", b"value") == sdk.Secret("key", 1)
                with pytest.raises(sdk.TooLarge):
                    client.put("key", b"values")
            with (
                sdk.Client(address, pair.token) as wary,
                pytest.raises(sdk.Unavailable, match="VERIFY"),
            ):
                wary.get("key")
        finally:
            gateway.terminate()
    assert gateway.returncode == 0
    pair.assert_holds({"key": b"value"})


def test_probes(pair):
    def probe(kind, name, at):
        credentials = pair.root / name / "credentials"
        return reknit(kind, "probe", "--credentials", credentials, "--address", pair.reached_at(at))

    assert probe("node", "node-1", "node-1").returncode == 0
    assert probe("coordinator", "coordinator", "coordinator").returncode == 0
    assert b"failed the certificate check" in probe("node", "node-1", "node-2").stderr
    assert reknit("gateway", "probe", "--url", pair.address, "--all-nodes").returncode == 0


def test_a_service_that_cannot_start_says_why(pair, tmp_path):
    def error(name, data, listen="127.0.0.1:0"):
        result = reknit(
            *("node", "serve", "--credentials", pair.root / name / "credentials", "--data", data),
            *("--listen", listen, "--coordinator", pair.reached_at("coordinator")),
        )
        assert result.returncode == 1
        assert b"Traceback" not in result.stderr
        return result.stderr.decode()

    assert "holds a client's credentials, not a node's" in error("gateway", tmp_path)
    assert "another reknit process is using" in error("node-1", pair.data("node-1"))
    assert "the port is taken" in error("node-1", tmp_path, pair.reached_at("node-1"))


@pytest.mark.parametrize("service", ["node-1", "coordinator", "gateway"])
def test_no_service_loads_galois(pair, service):
    try:
        maps = psutil.Process(pair.processes[service].pid).memory_maps()
    except psutil.AccessDenied:
        pytest.skip("only root may look into a process that cannot dump core")
    libraries = " ".join(m.path for m in maps)
    assert "cygrpc" in libraries
    assert "llvmlite" not in libraries  # galois would bring it.
