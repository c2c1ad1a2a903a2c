"""Our own parsers give their own error, or what was written. The seeds are fixed in conftest.py."""

from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reknit_cluster.auth import credentials
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import SetupError, Unauthenticated
from reknit_cluster.model.identity import Role
from reknit_cluster.model.labels import Extent, Label
from reknit_coding.schemes import FAMILIES, parse_spec
from reknit_coding.schemes.scheme import BadSpec
from reknit_node.store.share_format import ShareFormat, parse_header
from tests.support.mutation import mutated

ADMIN = Path(__file__).parents[1] / "format" / "v1" / "admin"
LABEL = Label("name", bytes(range(16)), "group-1", "shamir:n=5,need=3", 16)
BLOCKS = [b"a" * 16, b"b" * 16, b"c" * 5]
SHARE = b"".join(p for i, b in enumerate(BLOCKS) for p in ShareFormat(LABEL, 2).framed(i, b))
many = settings(max_examples=300)


@many
@given(mutated(SHARE))
def test_a_share_file(content):
    try:
        label, slot = parse_header(content)
    except ValueError:
        return
    share = ShareFormat(label, slot)
    extent = Extent(label, share.width_in(len(content)))
    for index in range(extent.blocks):
        offset, size = share.span(extent.width, index)
        if (block := share.unframed(index, content[offset : offset + size])) is not None:
            assert (label, slot, block) == (LABEL, 2, BLOCKS[index])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    authority, folder = Authority(ADMIN), tmp_path_factory.mktemp("credentials")
    authority.issue_credentials(authority.manifest.coordinator, folder)
    Credentials(folder, Role.COORDINATOR).revoked.add(["0" * 24])
    return folder


@many
@given(st.data())
def test_the_manifest_and_the_other_credentials(folder, choices):
    files = sorted(path.name for path in folder.iterdir())
    path = folder / choices.draw(st.sampled_from([credentials.MANIFEST] * 5 + files))
    manifest, valid = Credentials(folder, Role.COORDINATOR).manifest, path.read_bytes()
    # A key's bytes differ from run to run, and its length may, so the damage is drawn apart.
    shape = choices.draw(mutated(b"\1" * 600))
    path.write_bytes(
        bytes(old if new == 1 else new for old, new in zip(valid, shape, strict=False))
        + valid[600:] * (len(shape) >= 600)
    )
    try:
        with suppress(SetupError):
            loaded = Credentials(folder, Role.COORDINATOR)
            assert (loaded.manifest, len(loaded.seal_key())) == (manifest, 32)
    finally:
        path.write_bytes(valid)


@many
@given(mutated((ADMIN / "admin.token").read_bytes().strip()))
def test_a_token(content):
    tokens = Tokens(Authority(ADMIN), lambda: 0)
    with suppress(Unauthenticated):
        lineage = tokens.principal_of(content.decode("latin-1")).lineage
        assert lineage == tokens.principal_of((ADMIN / "admin.token").read_text().strip()).lineage


_NUMBERS = st.one_of(st.integers(-1, 7), st.sampled_from([255, 256, 10**30, "", "1e3", "\u0663"]))
_SETTINGS = st.dictionaries(
    st.sampled_from(["n", "need", "hide", "helpers", "together", "x"]), _NUMBERS
)
_SPECS = st.builds(
    lambda family, given: f"{family}:{','.join(f'{k}={v}' for k, v in given.items())}",
    st.sampled_from(list(FAMILIES)),
    _SETTINGS,
)


@many
@given(_SPECS | mutated(b"mbr:n=5,need=3,hide=2,helpers=4").map(lambda b: b.decode("latin-1")))
def test_a_spec(text):
    with suppress(BadSpec):
        scheme = parse_spec(text)
        assert parse_spec(scheme.spec).spec == scheme.spec
        assert 0 <= scheme.hide < scheme.need <= scheme.n
