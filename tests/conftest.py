import pytest
from hypothesis import settings

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.limits import Limits
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_coordinator.storage.postgres import PostgresStorage
from tests.support.clusters.embedded import PROFILES, Embedded, ShiftedClock
from tests.support.clusters.postgres import Postgres

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def cluster_limits(request):
    """The shipped limits, but for any that a mark such as `limits(page_rows=2)` gives."""
    marks = reversed(list(request.node.iter_markers("limits")))
    return Limits(**{name: value for mark in marks for name, value in mark.kwargs.items()})


@pytest.fixture
async def cluster(tmp_path, cluster_limits):
    """A healthy 3-of-5 cluster in this process, which also has the profile `ramp`."""
    async with Embedded(tmp_path, PROFILES, runtime=ShiftedClock(cluster_limits)) as running:
        yield running


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def new_storage(request, tmp_path):
    """Makes an empty place for a catalog, under each engine in turn."""

    def new():
        if request.param == "postgres":
            made.append(PostgresStorage(request.getfixturevalue("postgres").new_database()))
        else:
            made.append(EmbeddedStorage(Disk(tmp_path / str(len(made)))))
        return made[-1]

    made = []
    yield new
    for storage in made:
        storage.close()
