"""What real services refuse to do: speak TLS below 1.3, and give their memory to a core dump."""

import socket
import ssl
import subprocess
import sys

import pytest

from reknit_cli.local.local_cluster import free_port
from reknit_cluster.model.addresses import split_address
from tests.support.clusters.processes import REKNIT, Hosts, clean_environment
from tests.support.waiting import PATIENCE_S, wait_for
from tests.system.test_serve import self_signed

IS_DUMPABLE = "import ctypes; print(ctypes.CDLL(None).prctl(3))"  # PR_GET_DUMPABLE.


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """The services listen without each other, and a handshake needs no more."""
    hosts = Hosts(root := tmp_path_factory.mktemp("hardened"), "--nodes", "2")
    certificate, key = self_signed(root)
    gateways = {"gateway": ["--require-tls-1-3"], "usual gateway": []}
    hosts.https = {name: f"127.0.0.1:{free_port()}" for name in gateways}
    command = [REKNIT, "gateway", "serve", "--credentials", root / "gateway" / "credentials"]
    command += ["--coordinator", hosts.reached_at("coordinator")]
    command += ["--tls-cert", certificate, "--tls-key", key]
    try:
        for name, options in gateways.items():
            hosts.processes[name] = subprocess.Popen(
                [*command, "--listen", hosts.https[name], *options], env=clean_environment()
            )
        hosts.start("coordinator", "node-1")
        yield hosts
    finally:
        hosts.__exit__()


def handshake(hosts, service, highest):
    """Return the version agreed with a client that has credentials and offers every suite."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode, tls.maximum_version = False, ssl.CERT_NONE, highest
    tls.set_ciphers("ALL")
    tls.set_alpn_protocols(["h2", "http/1.1"])
    folder = hosts.root / "gateway" / "credentials"
    tls.load_cert_chain(folder / "identity.crt", folder / "identity.key")
    address = split_address(hosts.https.get(service) or hosts.reached_at(service))

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    wait_for(is_listening)
    with tls.wrap_socket(socket.create_connection(address, PATIENCE_S)) as connection:
        return connection.version()


@pytest.mark.parametrize("service", ["node-1", "coordinator", "gateway"])
def test_a_service_speaks_tls_1_3_and_nothing_older(hosts, service):
    assert handshake(hosts, service, ssl.TLSVersion.TLSv1_3) == "TLSv1.3"
    with pytest.raises((ssl.SSLError, ConnectionError)):
        handshake(hosts, service, ssl.TLSVersion.TLSv1_2)


def test_a_gateway_takes_tls_1_2_unless_it_is_told_not_to(hosts):
    """Programs that worked with release 0.1 may have nothing newer."""
    assert handshake(hosts, "usual gateway", ssl.TLSVersion.TLSv1_2) == "TLSv1.2"


@pytest.mark.skipif(sys.platform != "linux", reason="prctl is Linux's")
def test_no_command_can_dump_core():
    """The process reports its own flag as the command ends."""
    program = (
        f"import atexit; atexit.register(exec, {IS_DUMPABLE!r}, {{}})\n"
        "from reknit_cli.__main__ import main; main()"
    )
    output = subprocess.check_output([sys.executable, "-c", program, "--version"])
    assert output.split()[-1] == b"0"
