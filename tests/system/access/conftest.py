import secrets
from functools import partial

import pytest

from reknit import Client
from reknit._settings import read_client_env
from tests.support.clusters.processes import reknit
from tests.support.providers import Provider
from tests.support.signin import policy_text


@pytest.fixture
def admin(steady):
    with Client(steady.address, steady.token) as client:
        yield client


@pytest.fixture
def own(admin):
    """A name for this test's folder, auth method and policy. The policy allows the folder."""
    name = f"t{secrets.token_hex(4)}"
    rules = {f"{name}/data/*": "create read update", f"{name}/metadata/*": "read list"}
    admin.write_policy(name, policy_text(rules))
    admin.put(f"{name}/db", "hunter2")
    return name


@pytest.fixture
def provider():
    with Provider() as running:
        yield running


@pytest.fixture
def settings(steady, tmp_path):
    """The environment of a user who knows the cluster, and has no token."""
    found = read_client_env(steady.root / "client.env") | {"XDG_STATE_HOME": str(tmp_path)}
    return found | {"REKNIT_TOKEN": ""}


@pytest.fixture
def run(settings, tmp_path):
    """Runs a command, and returns its output, or its errors if it is to fail."""

    def run(*arguments, status=0, with_errors=False, **more):
        result = reknit(*arguments, cwd=tmp_path, **settings | more)
        assert result.returncode == status, result.stderr.decode()
        shown = result.stderr * bool(status or with_errors) + result.stdout
        return shown.decode().strip()

    return run


@pytest.fixture
def as_admin(run, steady):
    return partial(run, REKNIT_TOKEN=steady.token)
