import pytest

from tests.support.peers import VaultApi


@pytest.fixture(scope="session")
def api(steady):
    """Reknit's gateway, as its admin."""
    api = VaultApi(steady.address, steady.token)
    with api.http:
        yield api
