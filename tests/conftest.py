import pytest
from hypothesis import settings

from tests.support.embedded import Embedded

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
async def cluster(tmp_path):
    """A healthy 3-of-5 cluster in this process, which also has the profile `ramp`."""
    async with Embedded(tmp_path, ["ramp=ramp:n=5,need=3,hide=1"]) as running:
        yield running
