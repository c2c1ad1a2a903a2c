import pytest

from tests.support.clusters.governed import Governed


@pytest.fixture
async def governed(tmp_path):
    async with Governed(tmp_path / "cluster") as running:
        yield running
