import pytest

from reknit_cluster.runtime import Runtime
from tests.support.clusters.governed import Governed


@pytest.fixture
async def governed(tmp_path, cluster_limits):
    async with Governed(tmp_path / "cluster", runtime=Runtime(cluster_limits)) as running:
        yield running
