import pytest

from tests.support.signin import Access


@pytest.fixture
async def access(cluster):
    return await Access(cluster).ready()
