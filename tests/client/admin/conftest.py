import pytest

from tests.support.access import stored_label


@pytest.fixture
async def label(cluster):
    return await stored_label(cluster)
