"""OpenTofu with the Vault provider on its defaults, which applies `main.tf` to a live cluster."""

import json
import shutil
import time
from pathlib import Path

import pytest

from tests.support.peers import program, run
from tests.support.providers import Key

pytestmark = pytest.mark.peers


@pytest.fixture
def tofu(api, tmp_path):
    """Runs `tofu`, which finds the provider where conda-forge puts it, and asks no registry."""

    def tofu(line, **variables):
        settings = {f"TF_VAR_{name}": str(value) for name, value in variables.items()}
        settings |= {"VAULT_ADDR": api.address, "VAULT_TOKEN": api.token}
        return run(tmp_path, "tofu", *line.split(), "-no-color", **settings)

    mirror = program("tofu").parents[1] / "plugins"
    assert list(mirror.glob("*/hashicorp/vault")), f"terraform-provider-vault is not in {mirror}"
    installation = f'provider_installation {{\n filesystem_mirror {{ path = "{mirror}" }}\n}}'
    (tmp_path / ".tofurc").write_text(installation)
    shutil.copy(Path(__file__).with_name("main.tf"), tmp_path)
    tofu("init")
    return tofu


def test_a_configuration_is_applied_changed_and_destroyed(api, tofu):
    key = Key()
    for password, ttl_s in (("first", 600), ("second", 900)):
        variables = {"public_key": key.pem, "password": password, "token_ttl": ttl_s}
        tofu("apply -auto-approve", **variables)
        assert "No changes." in tofu("plan -detailed-exitcode", **variables)

        claims = {"iss": "https://ci.example", "aud": "reknit", "iat": (now := int(time.time()))}
        jwt = key.sign(claims | {"exp": now + 300, "sub": "job", "repository": "team/app"})
        ids = json.loads(tofu("output -json approle"))
        for login in (
            api.call("POST auth/tofu-approle/login", **ids),
            api.call("POST auth/tofu-jwt/login", role="job", jwt=jwt),
        ):
            assert login["auth"]["lease_duration"] == ttl_s
            secret = api.call("GET tofu/data/app/db", login["auth"]["client_token"])
            assert secret["data"]["data"] == {"password": password}

        # The next run finds that the secret id is gone, as if it had expired.
        api.call("POST auth/tofu-approle/role/app/secret-id/destroy", secret_id=ids["secret_id"])

    tofu("destroy -auto-approve", **variables)
    left = [*api.call("GET sys/mounts")["data"], *api.call("GET sys/auth")["data"]]
    left += api.call("GET sys/policy")["policies"]
    assert not [name for name in left if name.startswith("tofu")]
