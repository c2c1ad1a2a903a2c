"""A person signs in through oidc-provider-mock in Chromium: to the console, and for commands."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from threading import Thread
from urllib.parse import urlsplit

import pytest

from reknit_cli.local.local_cluster import free_port
from tests.support.clusters.processes import REKNIT, clean_environment
from tests.support.providers import _new_tls
from tests.support.signin import policy_text
from tests.support.waiting import PATIENCE_S, wait_for

sync_api = pytest.importorskip("playwright.sync_api")
provider_mock = pytest.importorskip("oidc_provider_mock")
serving = pytest.importorskip("werkzeug.serving")
expect = sync_api.expect
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:authlib.*")


@pytest.fixture
def person(steady, admin, own, as_admin, tmp_path):
    """A name whom a mock provider knows, and whom the auth method `own` lets in."""
    ca_pem, tls = _new_tls()
    server = serving.make_server("127.0.0.1", 0, provider_mock.app(), True, ssl_context=tls)
    Thread(target=server.serve_forever, daemon=True).start()
    (tmp_path / "ca.pem").write_text(ca_pem)
    config = [
        f"oidc_discovery_url=https://127.0.0.1:{server.port}",
        "oidc_discovery_ca_pem=@ca.pem",
    ]
    config += ["oidc_client_id=reknit", "oidc_client_secret=-", "default_role=staff"]
    name = f"{own}@example.com"
    role = "--policy", own, "--subject", name, "--redirect-uri", f"{steady.address}/"
    try:
        admin.enable_auth("oidc", path=own)
        as_admin("auth", "config", own, *config, stdin=b"s3cret\n")
        as_admin("role", "write", f"{own}/staff", *role)
        yield name
    finally:
        server.shutdown()


@pytest.fixture
def page():
    """A tab that reaches only loopback: the mock's page names a style sheet on the internet."""
    expect.set_options(timeout=60_000)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")
        tab, errors = browser.new_context(ignore_https_errors=True).new_page(), []
        tab.route(lambda url: urlsplit(url).hostname not in ("127.0.0.1", "localhost"), _abort)
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("console", lambda m: "Content Security" in m.text and errors.append(m.text))
        yield tab
        assert errors == []


def _abort(route):
    route.abort()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def authorize(page, name):
    page.get_by_placeholder("sub").fill(name)
    press(page, "Authorize")


def look(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), caret="initial")


@contextmanager
def started(command, log, **settings):
    with log.open("wb") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(command, env=clean_environment(**settings), **streams)
    try:
        yield
        assert process.wait(PATIENCE_S) == 0, log.read_text()
    finally:
        process.kill()


def address_in(file):
    def found():
        return file.exists() and re.search(r"(https://\S+)\n", file.read_text())

    return wait_for(found, "the provider's address")[1]


@pytest.mark.browser
def test_a_person_signs_in(steady, admin, own, person, page, settings, run, tmp_path):
    (opener := tmp_path / "browser").write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/opened\n')
    opener.chmod(0o755)
    command = [REKNIT, "login", "--path", own, "--port", "0"]
    with started(command, tmp_path / "log", BROWSER=str(opener), **settings):
        page.goto(address_in(tmp_path / "opened"))
        authorize(page, person)
        expect(page.get_by_text("Go back to your terminal.")).to_be_visible()
    assert run("get", f"{own}/db") == "hunter2"
    run("logout")

    page.goto(f"{steady.address}/?code=a&state=of-another-tab")
    expect(page.get_by_text("This tab did not begin that login")).to_be_visible()
    page.goto(f"{steady.address}/#/secrets/{own}%2F")
    page.reload()
    look(page, "oidc-sign-in")
    admin.write_role(own, "staff", token_ttl=6)
    for name in ("mallory", person):
        page.get_by_label("Auth method").fill(own)
        press(page, "Sign in with your provider")
        authorize(page, name)
        expect(page.locator(".who" if name == person else ".notice.bad")).to_be_visible()
    expect(page.locator(".who")).to_contain_text(person)
    assert "code" not in page.url
    page.wait_for_timeout(7000)  # The first lease ends meanwhile.
    page.get_by_role("link", name="db", exact=True).click()
    press(page, "Reveal")
    expect(page.get_by_text("hunter2")).to_be_visible()
    look(page, "oidc-signed-in")

    admin.write_policy(own, policy_text({f"{own}/data/db": "read"}))
    page.get_by_role("link", name="Secrets", exact=True).click()
    expect(page.get_by_text("Your policies do not allow listing these names.")).to_be_visible()
    page.get_by_label("Names that start with").fill(f"{own}/db")
    press(page, "Search")
    page.get_by_role("link", name=f"Open {own}/db").click()
    press(page, "Reveal")
    expect(page.get_by_text("hunter2")).to_be_visible()
    look(page, "oidc-read-only")
    with page.expect_response("**/revoke-self") as revocation:
        press(page, "Sign out")
    assert revocation.value.ok


@pytest.mark.peers
@pytest.mark.skipif(not shutil.which("vault"), reason="needs the vault command")
def test_a_person_signs_in_with_the_vault_command(steady, own, person, page, run, tmp_path):
    command = ["vault", "login", "-method=oidc", f"-path={own}", "-no-print"]
    command += ["skip_browser=true", f"port={free_port()}"]
    with started(command, tmp_path / "log", VAULT_ADDR=steady.address, HOME=str(tmp_path)):
        page.goto(address_in(tmp_path / "log"))
        authorize(page, person)
    token = (tmp_path / ".vault-token").read_text()
    assert run("get", f"{own}/db", REKNIT_TOKEN=token) == "hunter2"
