import pytest

from reknit._settings import CLIENT_ENV, find_settings
from reknit_cluster.errors import SetupError

ADDRESS = "http://127.0.0.1:9000"
PLAIN = f"REKNIT_ADDR={ADDRESS}\nREKNIT_TOKEN=t0ken==\n"


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REKNIT_ADDR", raising=False)
    monkeypatch.delenv("REKNIT_TOKEN", raising=False)
    CLIENT_ENV.parent.mkdir()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        f"# mine\n\nexport REKNIT_ADDR='{ADDRESS}/'\n REKNIT_TOKEN = \"t0ken==\" # admin".encode(),
    ],
)
def test_the_file_is_read_however_it_was_edited(content):
    CLIENT_ENV.write_bytes(content)
    assert find_settings(None, None) == (ADDRESS, "t0ken==")


def test_the_environment_wins_but_the_files_token_goes_only_to_the_files_address(monkeypatch):
    CLIENT_ENV.write_text(PLAIN)
    monkeypatch.setenv("REKNIT_ADDR", "http://127.0.0.1:9001")
    with pytest.raises(SetupError, match="so it was not sent"):
        find_settings(None, None)
    monkeypatch.setenv("REKNIT_TOKEN", "other\n")
    assert find_settings(None, None) == ("http://127.0.0.1:9001", "other")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "there is no token"),
        (b"\n\nt0ken", "line 3 of"),
        (b"REKNIT_TOKEN=t0ken\xff", "not UTF-8"),
        (b"REKNIT_TOKEN='t0ken two'", "token is malformed"),
        (b"REKNIT_TOKEN=t0ken\nREKNIT_ADDR=127.0.0.1:8200", "must be a URL"),
    ],
)
def test_a_bad_file_is_explained_without_quoting_it(content, reason):
    CLIENT_ENV.write_bytes(content)
    with pytest.raises(SetupError, match=reason) as failure:
        find_settings(None, None)
    assert "t0ken" not in str(failure.value)


def test_a_file_that_came_with_a_repository_cannot_send_anything_to_another_host():
    CLIENT_ENV.write_text("REKNIT_ADDR=https://elsewhere.invalid\n")
    CLIENT_ENV.chmod(0o644)
    with pytest.raises(SetupError, match="not private, so nothing was sent"):
        find_settings(None, "t0ken")
    CLIENT_ENV.chmod(0o600)
    assert find_settings(None, "t0ken") == ("https://elsewhere.invalid", "t0ken")
