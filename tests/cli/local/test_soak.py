"""The soak's checks can fail. tests/system/test_up.py runs it on real processes."""

from contextlib import suppress

import pytest

from reknit import Secret
from reknit_cli.local.soak import Writer
from reknit_cluster.errors import NotFound, Unavailable


class Store:
    """Keeps what it is given, until a fault is injected."""

    def __init__(self):
        self.values, self.fault = [], None

    def put(self, name, value, if_version):
        if self.fault != "acknowledges what it has not stored":
            self.values.append(value)
        if self.fault == "stores and does not answer":
            raise Unavailable("injected")
        return Secret(name, len(self.values) + (self.fault is not None))

    def delete(self, name, destroy):
        if self.fault is None:
            self.values.append(None)

    def get(self, name):
        if not self.values or self.values[-1] is None:
            raise NotFound(name)
        return self.values[-1]


@pytest.mark.parametrize(
    ("fault", "action", "is_found"),
    [
        (None, "put", False),
        (None, "remove", False),
        ("stores and does not answer", "put", False),
        ("acknowledges what it has not stored", "put", True),
        ("forgets a delete", "remove", True),
    ],
)
def test_a_writer_notices_a_wrong_answer(fault, action, is_found):
    writer = Writer(store := Store(), "prefix/", sizes=(32,))
    writer.put(name := writer.names[0])
    store.fault = fault
    with suppress(Unavailable):
        getattr(writer, action)(name)
    writer.get(name)
    assert bool(writer.violations) == is_found
