import pytest


@pytest.fixture
async def label(cluster):
    """The label of a stored secret, `app/key`."""
    await cluster.put("app/key", b"value")
    return (await cluster.extent("app/key")).label
