"""The real programs that Reknit must work with. Each runs on loopback, with a home of its own."""

import json
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from reknit_cli.local.local_cluster import free_port
from tests.support.waiting import PATIENCE_S, wait_for


def program(name):
    """A missing program fails the test, since a skip would let CI pass without it."""
    found = shutil.which(name)
    assert found, f"{name} is not on PATH: docs/development.md says how to install it"
    return Path(found)


def environment(home, **settings):
    """Nothing is inherited, so no program finds the user's own Vault, cluster, cloud or proxy."""
    return {"HOME": str(home), "PATH": "/usr/bin:/bin", "CHECKPOINT_DISABLE": "1"} | settings


def run(home, name, *arguments, stdin="", status=0, **settings):
    """Run a program to its end. Returns its output, or its errors if it was meant to fail."""
    result = subprocess.run(
        [program(name), *map(str, arguments)],
        cwd=home,
        env=environment(home, **settings),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE_S,
    )
    assert result.returncode == status, f"{arguments}\n{result.stdout}\n{result.stderr}"
    return result.stderr if status else result.stdout


@contextmanager
def serving(home, name, *arguments, is_ready):
    """Run a program for the length of a `with` block, which starts once `is_ready()`."""

    def has_started():
        assert process.poll() is None, log.read_text()[-4000:]
        with suppress(httpx.TransportError, FileNotFoundError):
            return is_ready()

    command, log = [program(name), *map(str, arguments)], home / f"{name}.log"
    with log.open("wb") as output:
        options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(command, cwd=home, env=environment(home), **options)
    try:
        wait_for(has_started, f"{name} to start (see {log})")
        yield log
    finally:
        process.kill()
        process.wait()


class VaultApi:
    """Vault's HTTP API, at Reknit or at the real Vault."""

    def __init__(self, address, token):
        self.address, self.token = address, token
        self.http = httpx.Client(base_url=f"{address}/v1/", trust_env=False, timeout=PATIENCE_S)

    def send(self, line, token=None, /, **fields):
        method, path = line.split()
        headers = {"X-Vault-Token": self.token if token is None else token}
        if method == "PATCH":
            headers["Content-Type"] = "application/merge-patch+json"
        body = json.dumps(fields) if method in ("POST", "PATCH") else None
        return self.http.request(method, path, content=body, headers=headers)

    def call(self, line, token=None, /, **fields):
        """Send a request that must succeed, and return its JSON."""
        response = self.send(line, token, **fields)
        assert response.is_success, f"{line} at {self.address}: {response.text}"
        return response.json() if response.content else None


@contextmanager
def real_vault(home):
    """Run `vault server -dev`, whose data is in memory."""
    address = f"127.0.0.1:{free_port()}"
    api = VaultApi(f"http://{address}", "root")
    options = "-dev", "-dev-no-store-token", "-dev-root-token-id=root", "-log-level=error"

    def is_ready():
        return api.send("GET secret/config").is_success

    listen = f"-dev-listen-address={address}"
    with api.http, serving(home, "vault", "server", *options, listen, is_ready=is_ready):
        yield api
