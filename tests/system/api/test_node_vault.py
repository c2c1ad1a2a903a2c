"""A Vault client in another language, unmodified."""

import subprocess
from pathlib import Path

import pytest

from tests.support.clusters.processes import clean_environment

pytestmark = pytest.mark.npm


def test_node_vault(steady, tmp_path):
    install = ["npm", "install", "--prefix", tmp_path, "--ignore-scripts", "--no-audit"]
    subprocess.run([*install, "node-vault@0.12.0"], check=True)
    settings = {"VAULT_ADDR": steady.address, "VAULT_TOKEN": steady.token, "NO_PROXY": "*"}
    environment = clean_environment(NODE_PATH=str(tmp_path / "node_modules"), **settings)
    script = Path(__file__).with_name("node_vault.js")
    result = subprocess.run(["node", script], env=environment, capture_output=True, text=True)
    assert result.stdout == "done\n", result.stderr
