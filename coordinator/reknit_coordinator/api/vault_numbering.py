"""Translates the requests' fields for the Vault API into the catalog's terms.

The catalog never uses a version number twice. Vault counts a key's versions from 1 again after the
key is erased, so a version's number in Vault is its *count since the erase*. The gateway works that
out for every reply. It cannot do so for a request, because the name could be erased between its
look-up and the write, and a check-and-set would then pass for the wrong version. Gateways of
release 0.1 send these fields too. So a request carries Vault's number, and the catalog is asked for
a count since the erase, which it resolves in the request's own transaction:

- `kv` on a change or a history request is passed on as it is, as the catalog's `since_erase`.
- `kv_version` in a condition becomes the catalog's `Count`, through `expected_count`.
"""

from reknit_protos.coordinator_pb2 import Condition


def expected_count(condition: Condition) -> int | None:
    """Return how many versions a writer expects the name to have had since its erase, or None."""
    return condition.kv_version if condition.HasField("kv_version") else None
