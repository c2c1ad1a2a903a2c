import pytest

from tests.support.governance import Founding


@pytest.fixture(scope="module")
def founding(tmp_path_factory):
    return Founding(tmp_path_factory.mktemp("founding"))
